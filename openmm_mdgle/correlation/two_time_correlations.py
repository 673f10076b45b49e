"""Two-time correlations of a driven ensemble, as sums that can still be merged."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core import jackknife, periodic
from ..core.conditions import Sampled, pooled
from ..core.immutable import frozen
from ..core.results import result
from ..core.text import Display, quoted
from ..core.units import Array
from .lagged_sums import shifted


@result("TwoTimeCorrelations")
class TwoTimeCorrelations(Sampled):
    """Sums over replicas of X(s + lag) X(s)ᵀ with X = (1, A − origin, Ȧ), in blocks.

    Read them from `mean`, `covariance`, `mean_work` and `effective_samples`.

    Attributes:
        start: The time of the first frame, in ps.
        start_frames: Where groups of replicas were started from equilibrium.
        n_replicas: How many were added.
        origin: From which A is measured, of shape (d,).
        plain: The sums of the replicas that began with the protocol, of shape (blocks, frames,
            lags, 2d + 1, 2d + 1). They are zero where s + lag is past the end.
        weighted: The sums with the weight exp(−W(s) / kT), which puts the ensemble back in
            equilibrium at time s, and with that weight times the drive's power over kT, stacked
            along the second axis. None if the work was not recorded.
        tallies: (blocks, frames, 3): the sums of blending factors, of squared weights and of work.
        protocol: The value of each driving parameter at each frame, by name.
        names: One for each of the d CVs.
        units: Of each CV, as text for labels.
        periods: Of each CV, in its unit, or None for one that has none.
        dt: The time between frames, in ps.
        temperature: In K, or None if it is not known.
        thermostat_friction: Of the run's Langevin thermostat in ps⁻¹, or None if it is not known.
        doubts: The findings that speak against the data being one equilibrium ensemble.
        inherited: The other findings of the files or the run that it came from.
    """

    start: float
    start_frames: tuple[int, ...]
    n_replicas: int
    origin: Array
    plain: Array
    weighted: Array | None
    tallies: Array
    protocol: Mapping[str, Array]

    @property
    def times(self) -> Array:
        """The time of each frame, in ps."""
        return self.start + self.dt * np.arange(self.plain.shape[1])

    @property
    def lags(self) -> Array:
        """In ps."""
        return self.dt * np.arange(self.plain.shape[2])

    @property
    def block_weights(self) -> Array:
        """For `jackknife.standard_error`."""
        return jackknife.block_weights(self.plain[:, 0, 0, 0, 0])

    @property
    def mean(self) -> Array:
        """⟨A(t)⟩ of the driven ensemble, of shape (frames, d)."""
        return self.moments(weighted=False)[0, :, 1 : self.n_cvs + 1, 0] + self.origin

    @property
    def covariance(self) -> Array:
        """The paper's C: ``[s, k]`` is Cov(A(s + k dt), A(s)), and NaN past the end."""
        d, n, lags = self.n_cvs, len(self.times), np.arange(len(self.lags))
        inside = np.arange(n)[:, None] + lags < n
        covariance = centred(self.plain.sum(axis=0))[..., :d, :d]
        return np.where(inside[..., None, None], covariance, np.nan)

    @property
    def mean_work(self) -> Array:
        """⟨W(t)⟩, in kJ/mol."""
        return self.tallies[..., 2].sum(axis=0) / self.plain[:, 0, 0, 0, 0].sum()

    @property
    def effective_samples(self) -> Array:
        """(Σ w)² / Σ w² at each time: how many equilibrium replicas the weighted ones are worth."""
        total = self.sums(weighted=True)[:, :, 0, 0, 0].sum(axis=0)
        return total**2 / np.maximum(self.tallies[..., 1].sum(axis=0), 1e-300)

    def mean_weight(self) -> tuple[Array, Array]:
        """⟨exp(−W / kT)⟩ at each time, which should be 1, and its standard error."""
        stack = jackknife.leave_one_out(self.sums(weighted=True)[:, :, 0, 0, 0])
        stack /= jackknife.leave_one_out(self.tallies[..., 0])
        return stack[0], jackknife.standard_error(stack, self.block_weights)

    def sums(self, *, weighted: bool) -> Array:
        """`plain`, or the sums weighted by exp(−W / kT)."""
        if not weighted:
            return self.plain
        if self.weighted is None:
            raise ValueError(
                "The work of the driving force is missing, and the paper's equation needs it. "
                "Give the drive to the reporter, or pass work= to Series. Without it, and for a "
                'folded run, only projection="driven" is possible.'
            )
        return self.weighted[:, 0]

    def moments(self, *, weighted: bool) -> Array:
        """The jackknife stack of ⟨X(s) X(s)ᵀ⟩.

        Args:
            weighted: By exp(−W / kT).

        Returns:
            An array of shape (1 + blocks, frames, 2d + 1, 2d + 1).
        """
        stack = jackknife.leave_one_out(self.sums(weighted=weighted)[:, :, 0])
        return stack / np.maximum(stack[..., :1, :1], 1e-300)

    def merge(self, other: TwoTimeCorrelations) -> TwoTimeCorrelations:
        """The correlations of both sets of replicas.

        Args:
            other: Those of other replicas of the same protocol.

        Returns:
            `TwoTimeCorrelations`.
        """
        self._check_mergeable(other)
        offset = periodic.shortest(other.origin - self.origin, self.periods)
        offset = np.append(offset, np.zeros(self.n_cvs))

        def added(mine: Array, theirs: Array) -> Array:
            # Replicas are dealt to the blocks in turn, so theirs carry on where mine stopped.
            return frozen(mine + np.roll(theirs, self.n_replicas, axis=0))

        weighted = None
        if self.weighted is not None and other.weighted is not None:
            weighted = added(self.weighted, shifted(other.weighted, offset))
        return dataclasses.replace(
            self,
            **pooled(self, other).conditions,
            n_replicas=self.n_replicas + other.n_replicas,
            plain=added(self.plain, shifted(other.plain, offset)),
            weighted=weighted,
            tallies=added(self.tallies, other.tallies),
            protocol=same_protocol(self.protocol, other.protocol),
        )

    def _check_mergeable(self, other: TwoTimeCorrelations) -> None:
        def settings(c: TwoTimeCorrelations) -> dict[str, Any]:
            return {
                "time grids": (f"{c.start:.9g}", f"{c.dt:.9g}", len(c.times), c.start_frames),
                "max_lag": len(c.lags),
                "CVs": c.names,
                "temperatures": c.temperature,
                "records of the work": c.weighted is not None,
            }

        for (name, mine), theirs in zip(settings(self).items(), settings(other).values()):
            if mine != theirs:
                raise ValueError(f"Cannot merge replicas with different {name}: {mine}, {theirs}.")

    def display(self) -> Display:
        return [
            f"Two-time correlations of {quoted(self.names)} from {self.n_replicas:,} replicas: "
            f"{self.times[0]:g} to {self.times[-1]:g} ps, with lags up to {self.lags[-1]:g} ps"
        ]


def centred(sums: Array) -> Array:
    """Covariances of (A, Ȧ) from sums that are bordered by those of 1."""
    means = sums / np.maximum(sums[..., :1, :1], 1e-300)
    return means[..., 1:, 1:] - means[..., 1:, :1] * means[..., :1, 1:]


def same_protocol(known: Mapping[str, Array], other: Mapping[str, Array]) -> Mapping[str, Array]:
    """The protocol that both share. Either may be unknown, and `other` may start later."""
    if not known or not other:
        return known or other
    for name in {*known, *other}:
        if name in known and name in other:
            n = min(len(known[name]), len(other[name]))
            mine, theirs = known[name][-n:], other[name][-n:]
            if np.allclose(mine, theirs, rtol=0, atol=1e-5 * np.abs(mine).max()):
                continue
        raise ValueError(
            f"The replicas were driven by different protocols: {name!r} differs. An ensemble "
            "needs one protocol; estimate each on its own."
        )
    return max(known, other, key=lambda protocol: len(next(iter(protocol.values()))))
