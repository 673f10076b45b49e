"""`suggest_cvs`: which of a run's other CVs tell where the modelled ones go next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.findings import Finding, Traceable, note
from ..core.results import result
from ..core.spelling import spelled
from ..core.text import Display, Table, duration, quoted, with_error
from ..core.units import Array
from ..data.stretches import Data, indices_of, to_stretches
from ..data.windows import to_windows
from .prediction import FEWEST_BLOCKS, Forecast, Frames, Gain, count_blocks, frames_of

SHORTEST_LAG, LAG_STEP = 1 / 16, 3
"""As a share of the CVs' relaxation time. What is forgotten sooner is memory, as any GLE has."""
FALSE_ALARMS, LEAST_GAIN = 0.01, 5e-4
"""Over all candidates and lags. A long run also shows real gains that are too small to matter."""
MOST_NEEDED, MOST_SHOWN = 3, 10


@result("Suggestion")
class Suggestion(Traceable):
    """What `suggest_cvs` finds.

    Attributes:
        cvs: The CVs that are modelled.
        names: The other CVs that those need, best first. Each tells something that the ones before
            it do not. It is empty if none does.
        candidates: All other CVs, with those first, and then by their scores.
        scores: For each candidate, the share of the CVs' variance a `lag` ahead that it explains,
            beyond what their own present and past do. Shares of half a percent can matter.
        errors: The standard error of each score.
        lag: In ps. It is the longest at which any candidate clearly gains.
        notes: Its own findings.
        inherited: The findings of the data.
    """

    cvs: tuple[str, ...]
    names: tuple[str, ...]
    candidates: tuple[str, ...]
    scores: Array
    errors: Array
    lag: float
    notes: Sequence[Finding] = ()

    def display(self) -> Display:
        head = f"No candidate tells more of {quoted(self.cvs)} than the past does"
        if self.names:
            head = f"A model of {quoted(self.cvs)} needs {quoted(self.names)}"
        rows = [["candidate", f"explains, {duration(self.lag)} ahead", ""]]
        for name, score, error in zip(self.candidates[:MOST_SHOWN], self.scores, self.errors):
            figure = f"{with_error(100 * score, 100 * error)}%"
            rows.append([name, figure, "needed" if name in self.names else ""])
        more = len(self.candidates) - MOST_SHOWN
        return [
            Table(rows, head),
            *([f"{more} more score lower."] if more > 0 else []),
            *self.notes,
        ]


def suggest_cvs(data: Data, cvs: Any) -> Suggestion:
    """Rank the data's other CVs by what they tell of the future of `cvs`, and name those needed.

    A candidate scores if it says where the CVs will be, at lags near their slow relaxation, beyond
    what they and their past say. So slow noise does not score, nor does a function of the CVs.

    Args:
        data: A path, a `Series` or a list of either, with the candidates among its CVs. Biased runs
            will do.
        cvs: The names or indices of the CVs that are modelled.

    Returns:
        A `Suggestion`, with `.names`, and each candidate's score and error.

    Examples:
        >>> slow = mdgle.simulate(mdgle.double_well(), 200_000, 0.01, stride=10, seed=0).values[0]
        >>> noise = np.random.default_rng(0).normal(size=(len(slow), 2))
        >>> columns = np.hstack([slow + noise[:, :1], slow, noise[:, 1:]])
        >>> mdgle.suggest_cvs(mdgle.Series(columns, 0.1, names=["seen", "x", "z"]), "seen").names
        ('x',)
    """
    windows = to_windows(to_stretches(data))
    described = windows[0].cvs
    if len(wanted := indices_of(cvs, described)) == described.n_cvs:
        raise ValueError(
            f"The data has no other CV to suggest than {quoted(described.names)}. Record or read "
            f"the candidates too, and name the modelled ones alone in {spelled('cvs=')}."
        )
    frames, dt = frames_of(windows)
    if (found := rank(frames, wanted)) is None:
        raise ValueError(f"{CANNOT_TELL} Run for longer, and leave out CVs that diffuse freely.")
    order = sorted(found.gains, key=lambda i: -found.gains[i].value)
    order = [*found.needed, *(i for i in order if i not in found.needed)]
    scores, variances = np.array([found.gains[i][:2] for i in order]).T
    own, needed, others = (
        tuple(described.names[i] for i in indices) for indices in (wanted, found.needed, order)
    )
    text = (
        "A candidate that never changed within a run cannot be judged, since nothing shows what it "
        "would do."
    )
    notes = [] if needed else [note("none-needed", text)]
    return Suggestion(
        own,
        needed,
        others,
        scores,
        np.sqrt(variances),
        found.lag * dt,
        notes,
        inherited=described.findings,
    )


CANNOT_TELL = "The runs hold too few relaxation times of the CVs to tell what else acts on them."


class Ranking(NamedTuple):
    """The columns that are needed, and each candidate's own gain at one lag, in frames."""

    needed: list[int]
    gains: dict[int, Gain]
    lag: int


def rank(windows: Sequence[Frames], wanted: Sequence[int]) -> Ranking | None:
    """Pick candidates one by one, from the longest lag down. None if the runs are too short."""
    candidates = [i for i in range(windows[0].values.shape[1]) if i not in wanted]
    relaxation = np.median([max(map(frames.relaxation, wanted)) for frames in windows])
    lags, lag = list[int](), max(round(SHORTEST_LAG * relaxation), 1)
    while _shares(windows, lag).sum() > 0.5:
        lags, lag = [lag, *lags], lag * LAG_STEP
    if not lags:
        return None
    chance, needed, shown = FALSE_ALARMS / len(candidates) / len(lags), list[int](), None
    for lag in lags:
        gains = _gains(
            windows, wanted, needed, [i for i in candidates if i not in needed], lag, chance
        )
        clear = {i: x for i, x in gains.items() if _is_clear(x, chance)}
        if shown is None and (clear or lag == lags[-1]):
            shown = gains, lag
        while clear and len(needed) < MOST_NEEDED:
            needed.append(max(clear, key=lambda i: clear[i].value))
            rest = _gains(
                windows, wanted, needed, [i for i in clear if i not in needed], lag, chance
            )
            clear = {i: x for i, x in rest.items() if _is_clear(x, chance)}
        if len(needed) == MOST_NEEDED:
            break
    assert shown is not None
    return Ranking(needed, *shown)


def _is_clear(gain: Gain, chance: float) -> bool:
    return gain.value > LEAST_GAIN and gain.chance < chance


def _shares(windows: Sequence[Frames], lag: int) -> Array:
    """Each window's share of the frames, or zero if it is too short for this lag."""
    sizes = np.array([len(frames.values) for frames in windows])
    return sizes / sizes.sum() * [count_blocks(x, lag) >= FEWEST_BLOCKS for x in windows]


def _gains(
    windows: Sequence[Frames],
    wanted: Sequence[int],
    added: Sequence[int],
    candidates: Sequence[int],
    lag: int,
    chance: float,
) -> dict[int, Gain]:
    """Over all windows. What a twin clearly gains too does not count."""
    shares = _shares(windows, lag)

    def of(columns: Sequence[int], *, of_twin: bool) -> dict[int, Gain]:
        rows = []
        for frames in (x for x, share in zip(windows, shares) if share and columns):
            forecast = Forecast(frames, wanted, [*wanted, *added], lag)
            rows.append([forecast.gain(i, of_twin=of_twin) for i in columns])
        used = shares[shares > 0] / shares.sum()
        return {i: Gain.mean(own, used) for i, own in zip(columns, zip(*rows))}

    gains = of(candidates, of_twin=False)
    twins = of([i for i, x in gains.items() if _is_clear(x, chance)], of_twin=True)
    spurious = {i: twin.value for i, twin in twins.items() if twin.chance < FALSE_ALARMS}
    return {i: x._replace(value=x.value - spurious.get(i, 0.0)) for i, x in gains.items()}
