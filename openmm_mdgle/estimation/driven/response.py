"""`response`: the effect of any weak drive, from one run without it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ...core import jackknife, periodic
from ...core.conditions import on_other_temperature, run_temperature
from ...core.findings import Finding, note, warn
from ...core.linalg import diagonal, transposed
from ...core.units import BOLTZMANN, PS, Array, Quantity, to_list, to_positive
from ...correlation.correlations import Correlations
from ...correlation.timescales import well_sampled_lags
from ...cvs.base import CV
from ...data.source import DENSE_LAGS, Source, accumulate
from ...data.stretches import Chunk, Data, Stretch, selected, thinned_values
from ...diagnostics import usability
from ...diagnostics.confinement import confined_directions, free_mask
from ...diagnostics.equilibrium import warn_of_doubts
from ...diagnostics.resolution import MIN_LAGS, check_resolved
from ...diagnostics.reversibility import circulating
from ...diagnostics.run_length import find_mixing, on_length
from ...models.linear_response import StepResponse
from ...models.response import NO_EQUATION, FirstOrderTerms, Response
from ..kernel.extraction import lags_for
from .first_order import first_order_terms
from .step_response import step_response


def response(
    data: Data,
    conjugate: CV | str | int,
    *,
    temperature: Quantity = None,
    cvs: Any = None,
    max_lag: Quantity = None,
) -> Response:
    """The first-order effect of H1 = protocol(t)·B on the CVs, for every protocol at once.

    `Pull(B, protocol)` is such a drive: a force for a position, a torque for an angle, an electric
    field for a `Dipole`. A change of stiffness has B = −½ x², as from a `ForceCV`.

    Args:
        data: An undriven run with velocities, which holds B among its CVs: a path, a Series, or a
            list of either.
        conjugate: B, as a CV, a name or an index.
        temperature: In K. It may be left out where the data records it.
        cvs: The CVs that respond, by name or index. By default all but B, or B if it is alone.
        max_lag: How far to solve for the kernels, in ps. By default 1,024 frames.

    Returns:
        A `Response`, with `.mean`, `.susceptibility`, `.equation` and `.errors`.

    Examples:
        >>> found = mdgle.response(run, "x")
        >>> shift = found.mean(lambda t: np.sin(3 * t), times=np.linspace(0, 5, 51))
        >>> shift.shape, found.susceptibility([1.0, 3.0]).shape
        ((51, 1), (2, 1))
    """
    whole = Source(data)
    stretches = whole.frames("response() needs the frames. Give it the file or the Series.")
    temperature, b = run_temperature(whole.described, temperature), whole.described.index(conjugate)
    _check_run(stretches, b)
    others = [i for i in range(whole.described.n_cvs) if i != b] or [b]
    if cvs is not None:
        others = [*map(whole.described.index, to_list(cvs))]
    source, d = Source(selected(stretches, others)), len(others)
    max_lag = None if max_lag is None else to_positive(max_lag, "max_lag", PS)
    n_lags = DENSE_LAGS if max_lag is None else lags_for(max_lag, source)
    c = source.correlations(max(n_lags, usability.MIN_SEGMENT))
    usability.check_usable(c)
    both = selected(stretches, [*others, b], names=range(d + 1))
    joint = _with_power(both, c)
    pair = _columns(joint, np.arange(d + 1), d + 1, [*c.names, ""])
    name = whole.described.names[b]
    alone = _columns(joint, np.array([d]), d + 1, [name])
    _check_conjugate(alone)

    winding = periodic.winding(pair.span, pair.periods)
    directions = confined_directions(c)
    directions = directions[~directions[:, winding[:d]].any(axis=1)]
    free = winding | np.append(free_mask(directions), free_mask(confined_directions(alone)))
    kt, reversible = BOLTZMANN * temperature, circulating(pair, source) is None
    steps = step_response(both, pair, free, kt, reversible=reversible)
    notes = warn_of_doubts(source, c)
    mixing = find_mixing(c, free[:d], source.subsample, np.zeros(d))
    if not (notes or mixing.is_enough):
        notes += warn(on_length(c, mixing))
    notes += _on_noise(steps, c.names)
    terms = None
    try:
        check_resolved(c)
    except ValueError as refusal:
        notes.append(note("no-equation", NO_EQUATION + " {reason}", reason=str(refusal)))
    else:
        terms = _terms(joint, directions, n_lags, kt, reversible=reversible)
    spreads = np.sqrt([np.where(free, np.inf, diagonal(pair.aa[0])), diagonal(pair.vv[0])])
    inherited = (*c.inherited, *on_other_temperature(c, temperature))
    known: dict[str, Any] = {"temperature": temperature, "inherited": inherited}
    return Response(
        **c.conditions | known,
        conjugate=name,
        conjugate_unit=whole.described.units[b],
        equilibrium_mean=c.mean,
        mean_error=c.errors.mean,
        n_frames=c.n_frames,
        steps=steps,
        spreads=spreads,
        shape=_shape(both, alone, is_free=bool(free[d])),
        terms=terms,
        notes=notes,
    )


def _check_run(stretches: Sequence[Stretch], b: int) -> None:
    if any(stretch.driven for stretch in stretches):
        raise ValueError(
            "response() takes an undriven run, and this data was recorded under a drive. Use "
            "extract_driven() on it, or record a run without the drive. For the response within a "
            "constant trap, give series.without_drive()."
        )
    if not all(stretch.has_velocities for stretch in stretches):
        raise _no_velocities(stretches[0].names[b])


def _no_velocities(name: str) -> ValueError:
    return ValueError(
        f"The conjugate CV {name!r} has no velocities, and the drive's power is the protocol times "
        "its velocity. Record the run with CVReporter, or give Series(values, dt, velocities=)."
    )


def _check_conjugate(alone: Correlations) -> None:
    usability.check_varied(alone)
    if not alone.vv[0].any():
        raise _no_velocities(alone.names[0])
    usability.check_velocities(alone)


def _with_power(both: Sequence[Stretch], c: Correlations) -> Correlations:
    """The correlations of (A, B, Ȧ, Ḃ, Ḃ δA), all taken as values."""
    d = c.n_cvs

    def columns(chunk: Chunk) -> tuple[Array, None]:
        assert chunk.velocities is not None
        offsets = periodic.shortest(chunk.values[..., :d] - c.mean, c.periods)
        parts = [chunk.values, chunk.velocities, chunk.velocities[..., d:] * offsets]
        return np.concatenate(parts, axis=2), None

    periods = [*both[0].periods, *[None] * (2 * d + 1)]
    return accumulate(both, c.n_dense, columns, names=range(3 * d + 2), units=None, periods=periods)


def _columns(joint: Correlations, picks: Array, offset: int, names: list[str]) -> Correlations:
    """Those of some CVs, whose velocities lie `offset` columns further on."""
    rows = np.append(picks, picks + offset)
    return dataclasses.replace(
        joint,
        names=names,
        units=[""] * len(picks),
        periods=[joint.periods[i] for i in picks],
        start_gram=joint.start_gram[..., picks[:, None], picks],
        span=joint.span[picks],
        mean_stack=joint.mean_stack[:, picks],
        matrix_stack=joint.matrix_stack[..., rows[:, None], rows],
        msd_stack=joint.msd_stack[..., picks[:, None], picks],
        drift_stack=joint.drift_stack[..., picks],
    )


def _terms(
    joint: Correlations, directions: Array, n_lags: int, kt: float, *, reversible: bool
) -> FirstOrderTerms:
    d = directions.shape[1]
    n = max(min(n_lags, well_sampled_lags(joint), joint.n_frames // 10), MIN_LAGS)
    matrix, x = joint.matrix_stack[:, :n], np.delete(np.arange(2 * d + 1), d)
    if reversible:  # The run read backwards is then as good as another run.
        parity = np.where(np.arange(joint.n_cvs) <= d, 1, -1)
        matrix = (matrix + transposed(matrix) * np.outer(parity, parity)) / 2
    rows = matrix[:, :, x]
    mixed = rows[..., 2 * d + 1 :] / kt
    return first_order_terms(rows[..., x], mixed, directions, joint.dt, joint.block_weights)


def _on_noise(steps: StepResponse, names: Sequence[str]) -> list[Finding]:
    size = jackknife.significance(steps.stack[0], steps.error_of(steps.stack)).max(axis=0)
    bar = jackknife.threshold(4 * np.log2(len(steps.lags)), len(steps.block_weights))
    hidden = [name for name, z in zip(names, size) if z < bar]
    text = (
        "The response of {cvs:names} does not stand out from its noise. A symmetry may forbid it, "
        "as for a field on a molecule that tumbles freely. Otherwise run for longer."
    )
    return [note("response-in-noise", text, cvs=hidden)] if hidden else []


def _shape(both: Sequence[Stretch], alone: Correlations, is_free: bool) -> tuple[float, ...]:
    if is_free and not alone.periods[0]:
        return np.inf, 0.0, 0.0
    x = periodic.shortest(thinned_values(both, 10**6)[:, -1:] - alone.mean, alone.periods)[:, 0]
    return float(x.std()), float(scipy.stats.skew(x)), float(scipy.stats.kurtosis(x))
