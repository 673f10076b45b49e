"""Walkers that start where the transients did, feel their biases, and stop where they stopped.

Runs are cut into pieces in which their bias is about constant. Walkers set out from each piece's
first frame, and count for as much as the frames that the runs spent in it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..core import periodic
from ..core.units import Array
from ..core.workers import Workers
from ..data.dataset import Dataset
from ..data.tilting import tilted
from ..data.transients import Transient
from ..data.windows import same_bias
from ..diagnostics.stops import Stops
from ..integrators.step_size import rough_step
from ..models.gle_model import GLEModel
from .walkers import N_WALKERS, advanced

MOST_BIASES, STAGES, MOMENTS = 40, 6, 4
"""Runs with a bias of their own that are replayed; the pieces of one; and the times in a piece over
which a growing bias is averaged."""
LONGER, MOST_FRAMES, MOST_STEPS = 10, 2**22, 2**27
"""Walkers run for up to the first times as long as the data, within the others for one model."""
RELAXATIONS = 25
"""In a usual piece, at the pace of its steps, if the runs are to keep up with their biases."""
FEWEST_FRAMES, MOST_STARTS = 128, 512
"""Of a walker in a long piece; and of many short runs, the starts that are taken in any case."""


class Batch(NamedTuple):
    """(frames, d) pieces under one bias, of the data or of walkers."""

    pieces: Sequence[Array]
    stopped: Array
    """Whether each ends at a stop."""
    weight: float = 1.0

    @property
    def n_steps(self) -> int:
        """In all pieces."""
        return sum(len(piece) - 1 for piece in self.pieces)


class _Bias(NamedTuple):
    """That of a run, between two times."""

    run: Transient
    times: Array
    has_stop: bool


class Replay:
    """Of a dataset's transients. Frames are one of their steps apart."""

    def __init__(self, dataset: Dataset) -> None:
        runs, self.interval = dataset.transients, dataset.stride * dataset.c.dt
        self._stops, self._biases, self.data = Stops(runs), list[_Bias](), list[Batch]()
        groups = _by_bias(runs)
        picks = np.linspace(0, len(groups) - 1, min(len(groups), MOST_BIASES)).round().astype(int)
        for members in (groups[k] for k in picks):
            self._add([runs[k] for k in members], self._stops.stopped[members], dataset.stride)

    def _add(self, runs: Sequence[Transient], stopped: Array, stride: int) -> None:
        paths = [run.path(stride) for run in runs]
        # A run that went through the others' stop was not bound by it.
        has_stop = bool(self._stops.stopped.any()) and all(
            own or self._stops.lengths(path[None])[0] >= len(path)
            for own, path in zip(stopped, paths)
        )
        times, n = runs[0].times[runs[0].every(stride)], STAGES if len(runs) < STAGES else 1
        for stage in range(n):
            cuts = [[(len(path) - 1) * k // n for k in (stage, stage + 1)] for path in paths]
            pieces = [path[start : end + 1] for path, (start, end) in zip(paths, cuts)]
            if (batch := Batch(pieces, stopped & (stage == n - 1))).n_steps:
                self.data.append(batch)
                self._biases.append(_Bias(runs[0], times[cuts[0]], has_stop))

    @property
    def is_faithful(self) -> bool:
        """Whether the biases grow so slowly that walkers under their means stop as the runs did.

        A run that fills its well as it goes is pushed by its own hills, and the walkers are not.
        """
        grown = [data.pieces[0] for data, bias in zip(self.data, self._biases) if bias.run.grows]
        if not grown:
            return True
        periods = self._biases[0].run.stretch.periods
        widths = np.array(list(map(periodic.spread, np.concatenate(grown).T, periods)))
        moves = (periodic.shortest(np.diff(x, axis=0), periods) / widths for x in grown)
        return bool(np.median([np.sum(x**2, axis=0).min() / 2 for x in moves]) > RELAXATIONS)

    def walkers(self, model: GLEModel, seed: Sequence[int], workers: Workers) -> Iterator[Batch]:
        """One batch for each of the data's."""
        total = sum(batch.n_steps for batch in self.data)
        pairs = zip(self._biases, (data.pieces[0] for data in self.data))
        models = list(workers.map(lambda pair: _under_bias(model, *pair), pairs))
        # A run's last bias is its steepest, and sets the step.
        last = {bias.run: own for bias, own in zip(self._biases, models)}
        steps = {run: rough_step(own) for run, own in last.items()}

        def batch(k: int) -> Batch:
            data, bias = self.data[k], self._biases[k]
            biased, step = models[k], steps[bias.run]
            budget = min(MOST_FRAMES, MOST_STEPS * step / self.interval) * data.n_steps / total
            starts, limits = _starts(data, budget)
            sequence = np.random.SeedSequence([*seed, k])
            seeds = sequence, np.random.default_rng(sequence)
            values, _ = advanced(biased, starts, seeds, limits.max() - 1, self.interval, step)
            values = np.concatenate([starts[:, None], values], axis=1)
            ends = self._stops.lengths(values) if bias.has_stop else limits + 1
            own = Batch([x[:n] for x, n in zip(values, np.minimum(ends, limits))], ends <= limits)
            return own._replace(weight=data.n_steps / max(own.n_steps, 1))

        return workers.map(batch, reversed(range(len(self.data))))


def _by_bias(runs: Sequence[Transient]) -> list[list[int]]:
    """The indices of the runs that share one. A bias that grows is its own run's."""
    groups: list[list[int]] = []
    for k, run in enumerate(runs):
        alike = (x for x in groups[:MOST_BIASES] if same_bias(runs[x[0]].terms, run.terms))
        if run.grows or (group := next(alike, None)) is None:
            groups.append(group := [])
        group.append(k)
    return groups


def _starts(data: Batch, budget: float) -> tuple[Array, Array]:
    """Of the walkers, with the most frames of each, for about so many frames in all."""
    lengths, n_pieces = np.array(list(map(len, data.pieces))), len(data.pieces)
    # How long a piece that stopped would have gone on is not known, so it gets the longest's time.
    lengths = np.where(data.stopped, lengths.max(), lengths)
    wanted = np.clip(budget / lengths.max(), min(n_pieces, MOST_STARTS), LONGER * n_pieces)
    n_walkers = int(np.ceil(wanted / N_WALKERS)) * N_WALKERS
    picks = np.arange(n_walkers) * n_pieces // n_walkers
    # A long piece waits in its well, so a part of it stands for the whole.
    most = max(LONGER * budget / n_walkers if n_pieces > 1 else budget / n_walkers, FEWEST_FRAMES)
    return np.array([piece[0] for piece in data.pieces])[picks], np.minimum(
        lengths[picks], int(most)
    )


def _under_bias(model: GLEModel, bias: _Bias, frames: Array) -> GLEModel:
    """Of one that grows, the mean of its Boltzmann factors, each normalised where the run was."""
    if not bias.run.terms:
        return model
    n, seen = MOMENTS if bias.run.grows else 1, frames[:: len(frames) // 64 + 1]
    moments = np.interp((np.arange(n) + 0.5) / n, [0, 1], bias.times)

    def energy(points: Array) -> Array:
        flat = np.concatenate([seen, points.reshape(-1, model.n_cvs)])
        logs = np.array([-bias.run.bias_at(flat, np.full(len(flat), t)) for t in moments])
        of_seen, logs = np.split(logs / model.kt, [len(seen)], axis=1)
        logs -= scipy.special.logsumexp(of_seen - of_seen.mean(axis=0), axis=1, keepdims=True)
        return -model.kt * scipy.special.logsumexp(logs, axis=0).reshape(points.shape[:-1])

    return dataclasses.replace(model, potential=tilted(model.potential, energy, model.kt))
