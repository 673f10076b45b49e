"""The paper's closed forms for D(t) and K(t), which need no driven run."""

from __future__ import annotations

import numpy as np

from ...core import jackknife, periodic
from ...core.conditions import on_other_temperature, run_temperature
from ...core.units import BOLTZMANN, KJ_MOL, PS, Quantity, to_array
from ...correlation.stationary import MAX_BLOCKS
from ...correlation.two_time_correlations import centred
from ...data.source import driven_data
from ...diagnostics import usability
from ...models.driven import LocalTerms
from ...series import Series


def local_terms(
    series: Series, times: Quantity, power: Quantity, *, temperature: Quantity = None
) -> LocalTerms:
    """D(t) = β⟨P Ȧ⟩ and K(t) = (G_Ȧ − β⟨Ȧ P δAᵀ⟩) G_A⁻¹, averaged over an undriven run.

    Args:
        series: A `Series` with velocities.
        times: Of the protocol, in ps, of shape (times,).
        power: P = ∇H1·v in kJ/(mol ps), of shape (frames, times): what the drive, as it is at each
            time, would deliver in each frame. `probe_drive` measures it in OpenMM.
        temperature: In K. It may be left out where the data records it.

    Returns:
        `LocalTerms`.

    Examples:
        >>> power = 2.0 * run.velocities.reshape(-1, 1)  # Of a constant force of 2.
        >>> print(mdgle.local_terms(run, [0.0], power).force(0.0).round(1))
        [2.]
    """
    if series.driven:
        raise driven_data()
    if series.velocities is None:
        raise ValueError("The closed forms need the CVs' velocities. Record them too.")
    temperature = run_temperature(series, temperature)
    kt, d = BOLTZMANN * temperature, series.n_cvs
    times = np.atleast_1d(to_array(times, "times", PS))
    power, n = to_array(power, "power", KJ_MOL / PS), series.n_replicas * series.n_frames
    if (
        power.shape[-1:] != times.shape
        or power.size != n * len(times)
        or np.any(np.diff(times) <= 0)
    ):
        raise ValueError(f"power must have the shape ({n}, times), and the times must increase.")
    if n < usability.MIN_FRAMES:
        raise ValueError(
            f"There are too few frames: {n}. At least {usability.MIN_FRAMES} are needed."
        )
    offsets = periodic.shortest(series.values - series.values[0, 0], series.periods).reshape(n, d)
    x = np.column_stack([np.ones(n), offsets, series.velocities.reshape(n, d)])
    blocks, powers = (np.array_split(a, MAX_BLOCKS) for a in (x, power.reshape(n, -1) / kt))
    sums = jackknife.leave_one_out(np.array([x.T @ x for x in blocks]))
    usability.check_independent(centred(sums[0])[:d, :d], series.names)
    driven = [
        np.einsum("nt,ni,nj->tij", p, x[:, -d:], x[:, :-d], optimize=True)
        for x, p in zip(blocks, powers)
    ]
    counts = sums[:, None, :1, :1]
    driven_means = jackknife.leave_one_out(np.array(driven)) / counts
    moments = sums[:, None] / counts

    force = driven_means[..., 0]
    coupling = driven_means[..., 1:] - force[..., None] * moments[..., :1, 1:-d]
    stiffness = (moments[..., -d:, -d:] - coupling) @ np.linalg.inv(centred(moments)[..., :d, :d])
    weights = jackknife.block_weights(np.array([len(x) for x in blocks]))
    of_force, of_stiffness = (jackknife.standard_error(s, weights) for s in (force, stiffness))
    errors = LocalTerms(times, of_force, of_stiffness)
    inherited = (*series.findings, *on_other_temperature(series, temperature))
    return LocalTerms(times, force[0], stiffness[0], errors, inherited=inherited)
