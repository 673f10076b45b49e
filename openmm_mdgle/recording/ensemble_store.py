"""The folder in which an ensemble keeps its finished replicas, so that it can resume."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..core.results import Result, result
from ..core.units import to_count
from ..io import hdf5
from ..io.saving import load, save
from ..series import Series
from .digests import Digests


@result("EnsembleRecord")
class EnsembleRecord(Result):
    """The seed of an ensemble, and a digest of each of its settings."""

    seed: str
    settings: tuple[tuple[str, str], ...]


@result("ChainState")
class ChainState(Result):
    """An OpenMM State, as XML."""

    xml: str


class EnsembleStore:
    """Finished replicas and the chains' latest states, in a folder or in memory alone."""

    def __init__(
        self, folder: hdf5.PathLike | None, digests: Digests, seed: int | None, stem: str
    ) -> None:
        given = None if seed is None else to_count(seed, "seed", 0)
        record = EnsembleRecord(str(np.random.SeedSequence(given).entropy), digests.settings)
        self.stem = stem
        self.replicas: dict[int, Series] = {}
        self.states: dict[int, str] = {}
        self.seed, self._folder = int(record.seed), None if folder is None else Path(folder)
        if self._folder is None:
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / "ensemble.h5"
        if not path.exists():
            if any(self._folder.glob(f"{stem}-*.h5")):
                raise FileExistsError(
                    f"{folder} holds {stem}s of an unknown ensemble. Use another."
                )
            save(record, path)
        stored = load(path)
        changed = {name for name, _ in set(record.settings) ^ set(stored.settings)}
        changed -= {name for name, _ in set(digests.earlier) & set(stored.settings)}
        if seed is not None and stored.seed != record.seed:
            changed.add("seed")
        if changed:
            raise ValueError(
                f"{folder} holds an ensemble with a different {' and '.join(sorted(changed))}. It "
                "is left as it is. Use the same settings to resume it, or another folder."
            )
        self.seed = int(stored.seed)
        self.replicas = {_number(p): load(p) for p in self._folder.glob(f"{stem}-*.h5")}
        self.states = {_number(p): load(p).xml for p in self._folder.glob("chain-*.h5")}

    def keep(self, index: int, chain: int, state: str, series: Series | None) -> None:
        """Record a task's outcome."""
        self.states[chain] = state
        if series is not None:
            self.replicas[index] = series
        if self._folder is not None:
            # The state goes first: a replica without it would give the next one the same start.
            if state:
                save(ChainState(state), self._folder / f"chain-{chain}.h5")
            if series is not None:
                save(series, self._folder / f"{self.stem}-{index:06d}.h5")


def _number(path: Path) -> int:
    return int(path.stem.split("-")[1])
