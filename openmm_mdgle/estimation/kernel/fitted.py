"""What the kernel stage is asked for, and what it hands on."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core import jackknife
from ...core.findings import Finding
from ...core.linalg import symmetric_part
from ...core.units import Array
from ...data.dataset import Dataset
from ...models.fit_results import FittedCurves
from ...models.gle_model import GLEModel
from ...potentials.base import Potential
from ...potentials.forms import Quadratic
from ..landscape.mixture_fit import MixtureLandscape
from ..landscape.spline_fit import SplineLandscape
from ..modes.parameters import with_measured
from ..modes.scales import Scales
from ..modes.widening import Found
from .equations import Equations
from .identity import LocalIdentity
from .profiles import Profiles


class Choices(NamedTuple):
    """The checked arguments of `fit`."""

    on_landscape: bool
    quadratic: Quadratic | None
    """The user's spring, which says which CVs are free."""
    max_lag: float | None
    n_modes: int | None
    mass: Array | None

    def gram(self, dataset: Dataset) -> Array | None:
        """The stack of ⟨Ȧ Ȧᵀ⟩, or None where the mass is to be fitted."""
        c, d = dataset.c, dataset.c.n_cvs
        if self.mass is not None:
            return np.broadcast_to(dataset.kt * np.linalg.inv(self.mass), (len(c.mean_stack), d, d))
        return c.matrix_stack[:, 0, d:, d:] if c.has_velocities else None


class Figures(NamedTuple):
    """What a stage that has found a kernel tells the report. Zero stands for no lags."""

    fits_mass: bool
    n_modes: int
    max_lag: float = 0.0
    slowest: float = 0.0
    """The lowest rate that a mode was allowed, in 1/ps."""
    misfit: float = np.nan
    floor: float = 0.0
    """The part of the misfit that is beyond the noise."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class KernelFit:
    """A solution of the equations, in the coordinates of its `dataset`. Nothing is simulated."""

    dataset: Dataset
    scales: Scales
    equations: Equations
    vector: Array
    potential: Potential
    """The data's own."""
    plausible_potentials: Sequence[Potential]
    landscape: SplineLandscape | MixtureLandscape | None = None
    profiles: Profiles | None = None
    local: LocalIdentity | None = None
    """These two are None for a constant model, which is the fit of one place."""
    widening: float = 1.0
    """Of the errors, for the noise of walkers that have corrected the equations."""
    notes: Sequence[Finding] = ()

    @classmethod
    def of_one_place(
        cls,
        dataset: Dataset,
        found: Found,
        own: Potential,
        others: Sequence[Potential],
        **more: Any,
    ) -> KernelFit:
        """From the search for modes."""
        equations = Equations([found.objective.target], found.embedding, found.scales.ranges)
        equations.objectives = [found.objective]
        return cls(
            dataset=dataset,
            scales=found.scales,
            equations=equations,
            vector=equations.start,
            potential=own,
            plausible_potentials=others,
            **more,
        )

    def model_at(self, vector: Array, measured: dict[str, Array] | None = None) -> GLEModel:
        """The model at a vector, with other `measured` parts than the whole data's if given."""
        embedding, of_profiles = self.equations.split(vector)
        embedding = with_measured(embedding, measured or {})

        def constant(columns: Array | float) -> GLEModel:
            own = dataclasses.replace(embedding, friction_root=embedding.friction_root * columns)
            return self.scales.to_model(own, self.potential, self.dataset.temperature)

        if self.profiles is None:
            return constant(1.0)
        d = embedding.d
        shares = np.array([constant(columns).drift[:d, :d] for columns in np.eye(d)])
        variation = self.profiles.variation(of_profiles, shares)
        return dataclasses.replace(constant(1.0), variation=variation)

    @cached_property
    def model(self) -> GLEModel:
        """The best one."""
        return self.model_at(self.vector)

    @cached_property
    def figures(self) -> Figures:
        """For the report."""
        equations, scales = self.equations, self.scales
        return Figures(
            fits_mass=equations.embedding.fit_mass,
            n_modes=len(equations.embedding.modes),
            max_lag=scales.max_lag,
            slowest=scales.ranges.slowest / scales.dt,
            misfit=float(np.sqrt(np.mean(np.square(equations.misfit(self.vector))))),
            floor=equations.floor,
        )

    @property
    def curves(self) -> FittedCurves | None:
        """Of a constant model, the MSD as measured and as fitted."""
        if self.profiles is not None:
            return None
        (objective,), unwhiten = self.equations.objectives, self.scales.unwhiten
        target, curves = objective.target, objective.curves_of(self.equations.embedding).curves
        fitted = target.msd_of(curves[..., None], target.convolution(0))[..., 0]
        stack = unwhiten @ target.msd @ unwhiten.T
        errors = jackknife.standard_error(stack, target.block_weights)
        return FittedCurves(
            lags=target.times,
            measured=stack[0],
            errors=np.nan * errors if self.dataset.c.origin == "table" else errors,
            fitted=symmetric_part(unwhiten @ fitted @ unwhiten.T),
        )
