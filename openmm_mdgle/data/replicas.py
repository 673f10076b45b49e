"""Replicas: onto one time grid, out of one long periodic run, and out of like CVs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.conditions import run_temperature
from ..core.progress import progress_bar
from ..core.results import make_labels
from ..core.units import PS, Quantity, to_count, to_positive, to_temperature
from ..correlation.two_time import TwoTimeCorrelator
from ..correlation.two_time_correlations import TwoTimeCorrelations
from ..series import Series
from .source import unpack
from .stretches import Data, Stretch, conditions_of, in_memory, to_stretches

MIN_REPLICAS = 32
"""Two for each block of the jackknife."""
THINNED_TIMES = 32
"""So many times show whether a covariance changes, at little cost."""
SAME_PROTOCOL = 0.01
"""A periodic protocol repeats to this share of its size."""
DEFAULT_LAGS = 200
DEFAULT_FLOATS = 3 * 10**6
"""A grid of up to this many numbers for each block gets all its lags."""


def is_ensemble(stretches: Sequence[Stretch]) -> bool:
    """Whether enough replicas share the time grid of the first for averages over them."""
    return sum(s.n_replicas for s in _like_first(stretches)) >= MIN_REPLICAS


def _like_first(stretches: Sequence[Stretch]) -> list[Stretch]:
    first = stretches[0]
    return [
        s
        for s in stretches
        if s.n_frames == first.n_frames and abs(s.start - first.start) < s.dt / 100
    ]


def thinned_covariance(stretches: Sequence[Stretch]) -> TwoTimeCorrelations:
    """The two-time covariance of the values alone, at no more than `THINNED_TIMES` times."""
    first = stretches[0]
    step = -(-first.n_frames // THINNED_TIMES)
    n = len(range(0, first.n_frames, step))
    correlator = TwoTimeCorrelator(
        first.n_cvs, first.dt * step, n, temperature=None, **first.labels
    )
    for stretch in _like_first(stretches):
        values = in_memory(stretch).values[:, ::step]
        correlator.add(values, 0 * values)
    return correlator.result()


def to_two_time(
    data: Data, temperature: Quantity, max_lag: float | None, weighted: bool
) -> TwoTimeCorrelations:
    """The two-time correlations that `data` is, holds or gives."""
    data = unpack(data)
    if not isinstance(data, TwoTimeCorrelations):
        stretches = to_stretches(data)
        kelvin = None if temperature is None else to_temperature(temperature)
        if weighted and kelvin is None:
            kelvin = run_temperature(conditions_of(stretches), None)
        return _accumulated(stretches, kelvin if weighted else None, max_lag)
    given = data.temperature if temperature is None else to_temperature(temperature)
    if weighted and given and data.temperature and abs(given / data.temperature - 1) > 1e-6:
        raise ValueError(
            f"These correlations were weighted at {data.temperature:g} K, not {given:g} K. Leave "
            "temperature out, or accumulate the replicas again."
        )
    return data


def _accumulated(
    stretches: Sequence[Stretch], temperature: float | None, max_lag: float | None
) -> TwoTimeCorrelations:
    """Accumulate replicas. Those that start later in the protocol must end with the others."""
    first = min(stretches, key=lambda stretch: stretch.start)
    if (count := sum(stretch.n_replicas for stretch in stretches)) < MIN_REPLICAS:
        raise too_few_replicas(count)
    n_lags = max(DEFAULT_LAGS, DEFAULT_FLOATS // (first.n_frames * (2 * first.n_cvs + 1) ** 2))
    correlator = TwoTimeCorrelator(
        first.n_cvs,
        first.dt,
        first.n_frames,
        temperature=temperature,
        max_lag=max_lag or n_lags * first.dt,
        start_times=[stretch.start for stretch in stretches],
        **first.labels,
    )
    with progress_bar(len(stretches), "Correlating", " series", None) as bar:
        for stretch in stretches:
            correlator.add(in_memory(stretch))
            bar.update()
    return correlator.result()


def too_few_replicas(count: int) -> ValueError:
    """The refusal of an ensemble that is hardly one."""
    return ValueError(
        f"There are too few replicas: {count} from the protocol's start, where at least "
        f"{MIN_REPLICAS} are needed and thousands are usual. Use run_ensemble(), or fold() for "
        "one long periodically driven run."
    )


def fold(data: Data, period: Quantity, *, n_periods: int = 2, skip: int = 2) -> Series:
    """Cut a periodically driven run into replicas, for ``extract_driven(projection="driven")``.

    A replica starts whenever the time is a multiple of the period. The replicas do not start in
    equilibrium, so they are given no work.

    Args:
        data: A path, a `Series`, or a list of either.
        period: Of the drive, in ps.
        n_periods: The length of a replica. It should outlast the memory by a period.
        skip: The periods to leave out at the start, while the run settles.

    Returns:
        A `Series` of shape (replicas, frames, d).

    Examples:
        >>> pull = mdgle.Pull(0, lambda t: np.sin(np.pi * t))
        >>> rocked = mdgle.simulate(model, 2000, 0.01, drive=pull, seed=0)
        >>> mdgle.fold(rocked, period=2.0).values.shape
        (7, 401, 1)
    """
    series = [in_memory(stretch) for stretch in to_stretches(data)]
    period, first = to_positive(period, "period", PS), series[0]
    length = round(period / first.dt)
    if length < 4 or abs(period / first.dt - length) > 1e-4:
        raise ValueError(
            f"The period ({period:g} ps) must be a whole number of frames ({first.dt:g} ps apart), "
            "four or more. Choose the drive's period or the report interval to suit."
        )
    span = np.arange(to_count(n_periods, "n_periods") * length + 1)
    cuts = []
    for one in series:
        begin = -round(one.start / one.dt) % length + to_count(skip, "skip", 0) * length
        cuts.append(np.arange(begin, one.n_frames - span[-1], length)[:, None] + span)
    if not any(map(len, cuts)):
        raise ValueError(f"The run is shorter than {skip + n_periods} periods. Run for longer.")

    protocol = {}
    for name in first.protocol:
        rows = np.concatenate([one.protocol[name][cut] for one, cut in zip(series, cuts)])
        if np.ptp(rows, axis=0).max() > SAME_PROTOCOL * np.abs(rows).max():
            raise ValueError(f"The protocol {name!r} does not repeat every {period:g} ps.")
        protocol[name] = rows[0]

    def gathered(name: str) -> Quantity:
        if any(getattr(one, name) is None for one in series):
            return None
        parts = [getattr(one, name)[:, cut] for one, cut in zip(series, cuts)]
        return np.concatenate([part.reshape(-1, len(span), first.n_cvs) for part in parts])

    return Series(
        gathered("values"),
        velocities=gathered("velocities"),
        protocol=protocol or {"phase": span / length},
        **conditions_of(series).conditions,
    )


def isotropic(data: Data) -> list[Series]:
    """Treat every CV as a replica of one, such as x, y and z of several like molecules.

    ``fit(isotropic(data), potential="free")`` gives the model that a `BeadIntegrator` takes.

    Args:
        data: A path, a `Series`, or a list of either.

    Returns:
        A list of `Series` of one CV.

    Examples:
        >>> xyz = mdgle.Series(np.random.default_rng(0).normal(size=(100, 3)), dt=0.1)
        >>> mdgle.isotropic(xyz)[0].values.shape
        (3, 100, 1)
    """
    replicas = []
    for series in map(in_memory, to_stretches(data)):
        if len(set(series.units)) > 1 or any(series.periods) or series.driven:
            raise ValueError("isotropic() pools Position CVs from a run without a drive.")

        frames = {
            key: array.transpose(0, 2, 1).reshape(-1, series.n_frames, 1)
            for key in ("values", "velocities")
            if (array := getattr(series, key)) is not None
        }
        labels = make_labels(1, ["x"], series.units[:1])
        replicas.append(Series(**frames, **series.conditions | labels))
    return replicas
