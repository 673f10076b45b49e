"""Whether the motion breaks time reversal."""

from __future__ import annotations

import numpy as np

from ..core import jackknife
from ..core.linalg import symmetric_part
from ..core.units import Array
from ..correlation.correlations import Correlations
from ..correlation.timescales import lag_indices
from ..data.source import Source
from ..data.velocities import kinetic_correlations
from .resolution import unresolved


def circulating(c: Correlations, source: Source) -> Correlations | None:
    """Velocity correlations, if they are clearly not symmetric, as in a magnetic field."""
    if c.n_cvs == 1:
        return None
    if not c.has_velocities:
        if not source.stretches or unresolved(c).any():
            return None
        # A rough look at the values first, to spare most runs a second pass.
        steps = np.diff(c.matrix_stack[:, :66], 2, axis=1)
        if not _is_asymmetric(steps, c):
            return None
        c = kinetic_correlations(source.stretches, c.n_dense)
    lags = lag_indices(c, c.n_frames * c.dt / 1000, per_octave=2, first=4)
    return c if _is_asymmetric(c.matrix_stack[:, lags, c.n_cvs :, c.n_cvs :], c) else None


def _is_asymmetric(stack: Array, c: Correlations) -> bool:
    odd = stack - symmetric_part(stack)
    size = jackknife.significance(odd[0], c.error_of(odd))
    return bool(size.max() > jackknife.threshold(size.size / 2, len(c.block_weights)))
