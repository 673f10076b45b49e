"""Memory friction on the beads of a user's own coarse-grained System."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import openmm
import scipy

from ..core.expressions import linear_form
from ..core.findings import caution, warn
from ..core.units import PS, Array, Quantity, to_positive
from ..cvs.bound import Molecules
from ..models.gle_model import GLEModel, check_constant
from .marks import HALF_STEP_MARK, TEMPERATURE_MARK
from .starts import openmm_seed, to_seeds
from .step_size import check_step

Models = GLEModel | Mapping[Hashable, GLEModel]

MASS_SLACK = 0.1
"""A fitted mass is within this share of its molecule's; more means another molecule."""
_REMOVER = "A CMMotionRemover adds its own friction to the beads. Build the System without it."


class BeadIntegrator(openmm.CustomIntegrator):
    """LangevinMiddleIntegrator with memory: each bead has the kernel of its type along x, y and z.

    The System keeps its own forces, box and constraints. Beads have independent noise, so there
    are no hydrodynamic interactions between them, and momentum is not conserved.

    Args:
        system: Read for its masses, which must be the models'.
        models: A free model of one CV for all beads, or ``{type: model}``.
        dt: The time step, in ps.
        types: The type of each particle, with a mapping. None leaves one without a thermostat.
        seed: For the auxiliary variables' start and for the noise.

    Examples:
        >>> bead = mdgle.GLEModel.from_exponentials(18.0, "free", [450.0], [0.02], temperature=300)
        >>> system = openmm.System()
        >>> _ = system.addParticle(18.0)
        >>> print(mdgle.BeadIntegrator(system, bead, 0.002).getStepSize())
        0.002 ps
    """

    def __init__(
        self,
        system: openmm.System,
        models: Models,
        dt: Quantity,
        *,
        types: Sequence[Hashable] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(dt := to_positive(dt, "dt", PS))
        masses = Molecules.from_system(system).masses
        kinds = _assign(models, types, masses)
        for model, _ in kinds:
            check_step(model, dt)
        if any(isinstance(force, openmm.CMMotionRemover) for force in system.getForces()):
            warn(caution("motion-remover", _REMOVER))
        rng = np.random.default_rng(to_seeds(seed)[0])
        self.setRandomNumberSeed(openmm_seed(rng))
        self.addGlobalVariable(HALF_STEP_MARK, 1)
        self.addGlobalVariable(TEMPERATURE_MARK, kinds[0][0].temperature)
        n = max(len(model.drift) for model, _ in kinds)
        for k, (_, members) in enumerate(kinds):
            self._add_variable(f"is{k}", np.repeat(members[:, None], 3, axis=1))
        for i in range(1, n):
            self._add_variable(f"s{i}", rng.standard_normal((len(masses), 3)))
        for name in ("free", *(f"t{i}" for i in range(n))):
            self.addPerDofVariable(name, 0)

        self.addUpdateContextState()
        self.addComputePerDof("v", "v + dt*f/m")
        self.addConstrainVelocities()
        self.addComputePerDof("x", "x + dt*v/2")
        self._add_thermostat([model for model, _ in kinds], n, dt)
        self.addComputePerDof("x", "x + dt*v/2")
        if system.getNumConstraints():
            self.addComputePerDof("free", "x")
            self.addConstrainPositions()
            self.addComputePerDof("v", "v + (x - free)/dt")

    def setStepSize(self, size: Quantity) -> None:
        """Refused for any `size`, because the step is built into the coefficients."""
        raise ValueError("A BeadIntegrator's step cannot be changed. Make one with the new dt.")

    def _add_variable(self, name: str, values: Array) -> None:
        self.addPerDofVariable(name, 0)
        self.setPerDofVariableByName(name, values.astype(float).tolist())

    def _add_thermostat(self, models: list[GLEModel], n: int, dt: float) -> None:
        """With T = U Σ Vᵀ: t = Σ Vᵀ z + √(1 − Σ²) ξ, then z = U t. Each line draws one Gaussian."""
        thermal = f"sqrt({models[0].kt!r}/m)"
        state = [f"(v/{thermal})", *(f"s{i}" for i in range(1, n))]
        forward: list[list[str]] = [[] for _ in range(n)]
        backward: list[list[str]] = [[] for _ in range(n)]
        for k, model in enumerate(models):
            size = len(model.drift)
            left, shrink, right = np.linalg.svd(scipy.linalg.expm(-model.drift * dt))
            noise = np.sqrt(np.maximum(1 - shrink**2, 0))
            for i in range(size):
                row = linear_form([*shrink[i] * right[i], noise[i]], [*state[:size], "gaussian"])
                forward[i].append(f"is{k}*({row})")
                back = linear_form(left[i], [f"t{j}" for j in range(size)])
                backward[i].append(f"is{k}*({back})")
        for i, terms in enumerate(forward):
            self.addComputePerDof(f"t{i}", "+".join(terms))
        others = "1" + "".join(f"-is{k}" for k in range(len(models)))
        self.addComputePerDof("v", f"({others})*v + {thermal}*({'+'.join(backward[0])})")
        for i in range(1, n):
            self.addComputePerDof(f"s{i}", "+".join(backward[i]))


def _assign(
    models: Models, types: Sequence[Hashable] | None, masses: Array
) -> list[tuple[GLEModel, Array]]:
    """Each model, with a mask of the particles that it acts on."""
    if isinstance(models, GLEModel):
        models, types = {"bead": models}, ["bead"] * len(masses)
    if types is None or len(types) != len(masses):
        raise ValueError(f"types must give the type of each of the {len(masses)} particles.")
    if unknown := set(types) - {*models, None}:
        raise ValueError(f"There is no model for the type {unknown.pop()!r}. Add one, or use None.")
    kinds = []
    for kind, model in models.items():
        check_constant(model, "A BeadIntegrator")
        members = np.array([item == kind for item in types]) & (masses > 0)
        if model.n_cvs != 1 or not model.potential.is_flat or model.schedule is not None:
            raise ValueError(
                f"The model of {kind!r} must be of one free CV, since the System supplies the "
                'forces. Make it with fit(isotropic(data), potential="free").'
            )
        off = np.abs(masses / model.mass[0, 0] - 1) * members
        if off.max() > MASS_SLACK:
            raise ValueError(
                f"Particle {off.argmax()} has the mass {masses[off.argmax()]:g}, but the model of "
                f"{kind!r} has {model.mass[0, 0]:g}. Give the bead its molecule's mass, or fit "
                "with mass=."
            )
        if members.any():
            kinds.append((model, members))
    if not kinds or np.ptp([model.temperature for model, _ in kinds]) > 1e-6:
        raise ValueError("Some particle must have a model, and all models the same temperature.")
    return kinds
