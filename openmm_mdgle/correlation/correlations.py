"""Stationary time correlations, with what is needed for their errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core import jackknife, periodic
from ..core.conditions import Sampled
from ..core.findings import note
from ..core.results import names_where, result
from ..core.text import Display, matrix_table, quoted
from ..core.units import Array, Quantity
from .tables import fields_from_tables

NO_ERRORS = note(
    "no-errors",
    "This is from a table without blocks, so there are no error bars. For those, give the tables "
    "of several runs, with {@blocks=True}.",
)


class CorrelationErrors(NamedTuple):
    """Standard errors of the arrays of the same name. NaN where one block has all the pairs."""

    mean: Array
    aa: Array
    msd: Array
    va: Array | None
    vv: Array | None


@result("Correlations")
class Correlations(Sampled):
    """Time correlations of the CVs, with ``c[k, i, j] = ⟨X_i(t + lags[k]) Y_j(t)⟩``.

    Read them from `mean`, `aa`, `va`, `vv`, `msd` and `errors`. A is centred on its mean, and
    periodic CVs are unwrapped first. A *stack* has the estimate at index 0, then one for each block
    of the run left out.

    Attributes:
        lags: In ps, of shape (lags,).
        n_dense: How many of the first lags are one frame apart, and equal the direct sum.
        counts: The pairs of frames behind each lag, of shape (lags,).
        start_gram: ⟨δA δAᵀ⟩ over the earlier frames of those pairs, of shape (lags, d, d).
        span: Largest minus smallest value of each CV, of shape (d,).
        driven: Whether a drive acted.
        mean_stack: Of ⟨A⟩.
        matrix_stack: Of ⟨X(t) X(0)ᵀ⟩ with X = (δA, Ȧ), or δA alone where there are no velocities.
        msd_stack: Of the mean squared displacements.
        drift_stack: Of ⟨A(t) − A(0)⟩, which is zero in equilibrium.
        block_weights: Of the jackknife, of shape (blocks,).
        origin: Either "frames", or from `from_table`, "blocks" or "table". A "table" has no errors.
        names: One for each of the d CVs.
        units: Of each CV, as text for labels.
        periods: Of each CV, in its unit, or None for one that has none.
        dt: The time between frames, in ps.
        temperature: In K, or None if it is not known.
        thermostat_friction: Of the run's Langevin thermostat in ps⁻¹, or None if it is not known.
        doubts: The findings that speak against the data being one equilibrium ensemble.
        inherited: The other findings of the files or the run that it came from.
    """

    lags: Array
    n_dense: int
    counts: Array
    start_gram: Array
    span: Array
    driven: bool
    mean_stack: Array
    matrix_stack: Array
    msd_stack: Array
    drift_stack: Array
    block_weights: Array
    origin: str = "frames"

    @classmethod
    def from_table(
        cls,
        dt: Quantity,
        *,
        aa: Quantity = None,
        vv: Quantity = None,
        msd: Quantity = None,
        blocks: bool = False,
        mean: Quantity = None,
        free: Any = None,
        names: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
        temperature: Quantity = None,
    ) -> Correlations:
        """Correlations that came from elsewhere, for `extract` and `fit`. One table is enough.

        Each is of shape (lags,) or (lags, d, d), starts at the lag 0, and is not normalised.

        Args:
            dt: The spacing of the lags in ps, or the lags themselves.
            aa: ⟨δA(t) δA(0)ᵀ⟩, in the CVs' units squared.
            vv: ⟨Ȧ(t) Ȧ(0)ᵀ⟩, in those units per ps, squared.
            msd: ⟨ΔA ΔAᵀ⟩, for each CV on its own: divide an MSD in three dimensions by 3.
            blocks: Whether each table has a first axis more, of independent runs of one length.
                Without it there are no error bars.
            mean: ⟨A⟩, of shape (d,). By default 0.
            free: The CVs that diffuse freely. By default, those whose MSD is still growing at the
                table's end; with `aa`, none.
            names: One for each CV.
            units: One for each CV, for labels.
            temperature: In K, so that `fit` need not ask for it.

        Returns:
            `Correlations`.

        Examples:
            >>> t = 0.01 * np.arange(500)
            >>> vv = 2.5 * np.exp(-t) * (np.cos(3 * t) + np.sin(3 * t) / 3)
            >>> c = mdgle.Correlations.from_table(0.01, vv=vv)
            >>> print(mdgle.extract(c).kernel(0).round(1))
            [[10.]]
        """
        tables = {"aa": aa, "vv": vv, "msd": msd}
        settings = {"mean": mean, "free": free, "names": names, "units": units}
        return cls(
            **fields_from_tables(dt, tables, blocks=blocks, temperature=temperature, **settings)
        )

    @property
    def n_frames(self) -> int:
        """Frames in all segments together."""
        return int(self.counts[0])

    @property
    def has_velocities(self) -> bool:
        """Whether Ȧ was recorded."""
        return self.matrix_stack.shape[-1] > self.n_cvs

    @property
    def mean(self) -> Array:
        """⟨A⟩, of shape (d,). For an angle that goes all the way round, the circular mean."""
        return self.mean_stack[0]

    @property
    def aa(self) -> Array:
        """⟨δA(t) δA(0)ᵀ⟩, of shape (lags, d, d)."""
        return self.matrix_stack[0, :, : self.n_cvs, : self.n_cvs]

    @property
    def va(self) -> Array:
        """⟨Ȧ(t) δA(0)ᵀ⟩."""
        return self._velocity_rows()[..., : self.n_cvs]

    @property
    def vv(self) -> Array:
        """⟨Ȧ(t) Ȧ(0)ᵀ⟩."""
        return self._velocity_rows()[..., self.n_cvs :]

    @property
    def msd(self) -> Array:
        """⟨ΔA ΔAᵀ⟩ with ΔA = A(t) − A(0)."""
        return self.msd_stack[0]

    @property
    def errors(self) -> CorrelationErrors:
        """Standard errors, from the scatter between blocks of the run."""
        d = self.n_cvs
        mean, matrix, msd = map(self.error_of, (self.mean_stack, self.matrix_stack, self.msd_stack))
        if self.origin == "table":
            mean, matrix, msd = (np.nan * error for error in (mean, matrix, msd))
        va, vv = (matrix[:, d:, :d], matrix[:, d:, d:]) if self.has_velocities else (None, None)
        return CorrelationErrors(mean, matrix[:, :d, :d], msd, va, vv)

    def error_of(self, stack: Array) -> Array:
        """The standard error of anything computed from the stacks.

        Args:
            stack: Its values, of shape (1 + blocks, ...).

        Returns:
            An array of shape (...).
        """
        return jackknife.standard_error(stack, self.block_weights)

    def _velocity_rows(self) -> Array:
        if not self.has_velocities:
            raise ValueError("These correlations were made without velocities. Use .aa or .msd.")
        return self.matrix_stack[0, :, self.n_cvs :]

    def display(self) -> Display:
        errors, title = self.errors, "Covariance"
        if (winding := periodic.winding(self.span, self.periods)).any():
            title += f", with the turns of {names_where(self, winding)} counted"
        origin = f"{self.n_frames:,} frames" if self.origin == "frames" else "a table"
        return [
            f"Correlations of {quoted(self.names)} from {origin}, "
            f"{self.dt:g} ps apart: {len(self.lags)} lags up to {self.lags[-1]:g} ps",
            matrix_table("Mean", self.names, self.mean, errors.mean),
            matrix_table(title, self.names, self.aa[0], errors.aa[0]),
            *([NO_ERRORS] if self.origin == "table" else []),
        ]


def fingerprint(c: Correlations) -> tuple[float, ...]:
    """A few numbers that no other run shares."""
    return (float(c.n_frames), *np.diag(c.aa[0]).tolist())
