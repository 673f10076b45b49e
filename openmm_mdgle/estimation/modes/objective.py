"""What an embedding is fitted to: the matrix of mean squared displacements, by relative error.

Everything here is in whitened CVs and units of kT.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...core import jackknife
from ...core.linalg import lower_triangle, symmetric_power
from ...core.units import Array
from ..priors import LEAST_FLOOR, RINGING, WHITENED_MASS
from .effort import Effort
from .model_curves import Lags, ModelCurves
from .parameters import Embedding, with_measured


@dataclass(frozen=True, kw_only=True)
class Target:
    """Measured curves, as jackknife stacks, and the parts of a model that are measured too."""

    effort: Effort
    lags: Lags
    msd: Array
    """(estimates, lags, d, d)."""
    times: Array
    """Of those lags, in ps."""
    scale: Array
    """The matrix at each lag that turns an error of the MSD into a relative one."""
    circulation: Array
    """⟨Ȧ(t) Ȧ(0)ᵀ⟩ at the velocity lags. Its antisymmetric part shows broken time reversal."""
    measured: dict[str, Array]
    """Stacks of the `Embedding` fields that come from the data. That of T is a factor on it."""
    block_weights: Array
    slack: Array
    """At each lag, the relative error that a finite MD step may cause in the MSD."""
    quadrature: Array | None = None
    """For a landscape: see `convolution_weights`."""
    remainder: Array | None = None
    """For a landscape: the stack of ⟨Δ∇U ΔAᵀ⟩ − stiffness·MSD."""
    loose_force: Array | None = None
    """One standard deviation of ⟨Δ∇U ΔAᵀ⟩, where the landscape is not this data's alone."""

    def msd_of(self, curves: Array, convolution: Array | None) -> Array:
        """The MSD at the data's lags, from curves of shape (times, d, d, columns)."""
        n = len(self.lags.displacement)
        msd = curves[:n] + curves[:n].swapaxes(1, 2)
        if convolution is None:
            return msd
        return np.tensordot(convolution, msd, axes=([2, 3], [0, 2])).swapaxes(1, 2)

    def convolution(self, k: int) -> Array | None:
        """The map from a stand-in's MSD to the landscape's, as (lags, d, times, d)."""
        if self.quadrature is None:
            return None
        weights = np.tensordot(self.quadrature, self._terms[k], 1)
        return np.ascontiguousarray(weights.transpose(0, 3, 1, 2))

    @property
    def _terms(self) -> Array:
        """The stack of what the quadrature weighs. The first is for the stand-in's own MSD."""
        assert self.remainder is not None
        n, _, d, _ = self.remainder.shape
        return np.concatenate([np.tile(np.eye(d), (n, 1, 1, 1)), self.remainder / -2], axis=1)

    def predict(self, curves: Array, convolution: Array | None) -> Array:
        """The compared quantities, from curves as for `msd_of`. It is linear."""
        return self._components(
            self.msd_of(curves, convolution), curves[len(self.lags.displacement) :]
        )

    def observed(self, k: int) -> Array:
        """The compared quantities in estimate k of the data."""
        return self._components(self.msd[k, ..., None], self.circulation[k, ..., None])[:, 0]

    def _components(self, msd: Array, circulation: Array) -> Array:
        n_lags, d, _, n_columns = msd.shape
        half_scaled = (self.scale @ msd.reshape(n_lags, d, -1)).reshape(msd.shape)
        relative = self.scale[:, None] @ half_scaled
        i, j = lower_triangle(d)
        even = (relative[:, i, j] + relative[:, j, i]) * np.where(i == j, 0.5, 0.5**0.5)[:, None]
        i, j = lower_triangle(d, -1)
        odd = (circulation[:, i, j] - circulation[:, j, i]) / 2
        return np.concatenate([even.reshape(-1, n_columns), odd.reshape(-1, n_columns)])

    def residual_stack(self, embedding: Embedding) -> Array:
        """Model minus data, for the data as it is and with each block left out."""
        curves = self._curves_by_estimate(embedding)
        msd = self.msd_of(curves, None)
        if self.quadrature is not None:  # As `convolution`, with each estimate's own remainder.
            weighted = np.tensordot(self.quadrature, msd, axes=(1, 0))
            msd = np.einsum("tliak,klab->tibk", weighted, self._terms, optimize=True)
        velocity = curves[len(self.lags.displacement) :] - np.moveaxis(self.circulation, 0, -1)
        return self._components(msd - np.moveaxis(self.msd, 0, -1), velocity).T

    def _curves_by_estimate(self, embedding: Embedding) -> Array:
        """As columns. The measured parts differ by little, and often in few directions."""
        own = ModelCurves(embedding, self.lags).curves[..., None]
        curves = np.repeat(own, len(self.msd), axis=-1)
        if not self.measured:
            return curves
        shifts = {name: stack - stack[0] for name, stack in self.measured.items()}
        flat = np.hstack([x.reshape(len(x), -1) for x in shifts.values()])
        shares, sizes, _ = np.linalg.svd(flat, full_matrices=False)
        for share in shares.T[sizes > 1e-9 * sizes.max(initial=0)]:
            most = np.abs(share).max()  # Go as far in this direction as any estimate does.
            parts = {
                name: self.measured[name][0] + most * np.tensordot(share, x, 1)
                for name, x in shifts.items()
            }
            moved = ModelCurves(with_measured(embedding, parts), self.lags).curves
            curves += (moved[..., None] - own) * share / most
        return curves

    def looseness(self, embedding: Embedding) -> Array:
        """(residuals, columns): what each element of a matrix factor on the force does to them."""
        if self.loose_force is None:
            return np.zeros((len(self.observed(0)), 0))
        d, curves = embedding.d, ModelCurves(embedding, self.lags).curves[..., None]
        forces = [0 * self.loose_force, *(np.eye(d * d).reshape(-1, 1, d, d) @ self.loose_force)]
        varied = dataclasses.replace(self, remainder=np.array(forces))
        columns = np.hstack(
            [self.predict(curves, varied.convolution(k)) for k in range(len(forces))]
        )
        return columns[:, 1:] - columns[:, :1]


class Objective:
    """The residuals, each over its error, with the errors as they are near one embedding.

    An error is the residual's statistical noise and a floor, in quadrature. The floor is as large
    as it takes to explain the present misfit, so the precise short lags of a real molecule,
    which no small model fits to within their noise, do not drown the long ones.
    """

    def __init__(
        self,
        target: Target,
        embedding: Embedding,
        least_floor: float = LEAST_FLOOR,
        offset: Array | float = 0.0,
    ) -> None:
        """The model is to miss the data by `offset`."""
        self.target, self._convolution = target, target.convolution(0)
        self._observed = target.observed(0) + offset
        stack = target.residual_stack(embedding) - offset
        noise = jackknife.deviations(stack, target.block_weights)
        loose = target.looseness(embedding)
        if loose.size:
            # A force that is a little too strong errs at all lags, and must not pass for a mode.
            weights = 1 / np.hypot(np.linalg.norm(noise, axis=0), least_floor)
            stack = (
                stack * weights @ np.linalg.matrix_power(_forgiving(loose, weights), 2) / weights
            )
        variance = np.sum(jackknife.deviations(stack, target.block_weights) ** 2, axis=0)
        d = embedding.d
        slack = np.repeat(target.slack, d * (d + 1) // 2)
        variance[: len(slack)] += slack**2
        self.floor = least_floor
        while np.mean(stack[0] ** 2 / (variance + self.floor**2)) > 1:
            self.floor *= 1.1
        self.weights = 1 / np.sqrt(variance + self.floor**2)
        self._forgiving = _forgiving(loose, self.weights) if loose.size else None
        self.noise = self._weighted(noise.T)
        """One sample of the residuals' error for each block, as columns."""

    def curves_of(self, embedding: Embedding) -> ModelCurves:
        """The embedding's curves at the target's lags."""
        return ModelCurves(embedding, self.target.lags)

    def residuals(self, embedding: Embedding, response: ModelCurves | None = None) -> Array:
        """Model minus data, over the error."""
        curves = (response or self.curves_of(embedding)).curves
        misfit = self.target.predict(curves[..., None], self._convolution) - self._observed[:, None]
        return self._weighted(misfit)[:, 0]

    def priors(self, embedding: Embedding) -> tuple[Array, Array]:
        """More residuals, which hold what the data hardly sees, and their Jacobian."""
        values, rows = (RINGING * x for x in embedding.ringing())
        if not embedding.fit_mass:
            return values, rows
        home = np.eye(embedding.d)[lower_triangle(embedding.d)]
        pull = (embedding.vector()[: len(home)] - home) / WHITENED_MASS
        slopes = np.eye(len(home), rows.shape[1]) / WHITENED_MASS
        return np.append(values, pull), np.vstack([rows, slopes])

    def cost(self, embedding: Embedding, response: ModelCurves | None = None) -> float:
        """χ², with the priors."""
        parts = self.residuals(embedding, response), self.priors(embedding)[0]
        return float(sum(part @ part for part in parts))

    def sensitivity(self, changes: Array) -> Array:
        """The change of the residuals for each column of changes to the curves."""
        return self._weighted(self.target.predict(changes, self._convolution))

    def linearised(self, embedding: Embedding, response: ModelCurves) -> tuple[Array, Array]:
        """The residuals and then the priors, and their derivatives by each parameter."""
        values, rows = self.priors(embedding)
        residuals = np.append(self.residuals(embedding, response), values)
        return residuals, np.vstack([self.sensitivity(response.jacobian()), rows])

    def _weighted(self, columns: Array) -> Array:
        columns = columns * self.weights[:, None]
        return columns if self._forgiving is None else self._forgiving @ columns


def _forgiving(loose: Array, weights: Array) -> Array:
    """The matrix that whitens weighted residuals which also have these columns as noise."""
    columns = loose * weights[:, None]
    return symmetric_power(np.eye(len(weights)) + columns @ columns.T, -0.5)
