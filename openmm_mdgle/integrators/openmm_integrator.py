"""`GLEIntegrator`: the scheme as an OpenMM CustomIntegrator."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
import openmm
import scipy
from openmm import unit

from ..cvs.geometric import Position
from ..linalg import transposed
from ..models.gle_model import GLEModel
from ..models.walkers import WalkerState
from ..units import BOLTZMANN, KJ_MOL, PS, Array, Quantity, to_count, to_positive
from .marks import HALF_STEP_MARK, TEMPERATURE_MARK
from .openmm_forces import Layout, potential_force, product_force
from .scheme import Scheme
from .step_size import check_step

COUPLE, ACCELERATE, FORWARD, BACKWARD = 1, 2, 3, 4
"""The force groups that do matrix products. They hold no physical force."""
PHYSICAL_GROUPS = set(range(32)) - {COUPLE, ACCELERATE, FORWARD, BACKWARD}


class GLEIntegrator(openmm.CustomIntegrator):
    """BAOAB for walkers of a `GLEModel`, on the System that `create_system` makes.

    CV i of a walker is coordinate i % 3 of its particle i // 3, so any Force on those
    coordinates acts on the CVs. Like LangevinMiddleIntegrator, it holds velocities half a step
    behind the positions. The step size is built into its matrices and cannot be changed.
    """

    def __init__(self, model: GLEModel, dt: Quantity, *, n_walkers: int = 1) -> None:
        dt = to_positive(dt, "dt", PS)
        check_step(model, dt)
        super().__init__(dt)
        self.scheme = scheme = Scheme(model, dt)
        self.layout = Layout(scheme.d, scheme.n, to_count(n_walkers, "n_walkers"))
        self.setIntegrationForceGroups(PHYSICAL_GROUPS)
        self.addGlobalVariable(HALF_STEP_MARK, 1)
        self.addGlobalVariable(TEMPERATURE_MARK, model.temperature)
        self._context: Any = lambda: None
        self._inverse_mass = np.linalg.inv(model.mass)
        self._products: dict[int, Array] = {}
        self._add_constant("is_cv", np.ones(scheme.d))
        self._add_constant("is_state", np.ones(scheme.n))
        self._add_constant("mobility", np.diag(self._inverse_mass))
        self.addPerDofVariable("held", 0)
        # The two half kicks of consecutive steps are one; x waits in `held` during the products.
        self.addUpdateContextState()
        if np.triu(model.mass, 1).any():
            self._products[ACCELERATE] = self._inverse_mass
            self.addComputePerDof("held", "x")
            self.addComputePerDof("x", "is_cv*f + 1 - is_state")
            self.addComputePerDof("v", f"is_state*v + is_cv*dt*f{ACCELERATE}")
            self.addComputePerDof("held", "is_cv*(held + v*dt/2)")
        else:
            self.addComputePerDof("v", "is_state*v + dt*mobility*f")
            self.addComputePerDof("held", "is_cv*(x + v*dt/2)")
        noise = self._steady_thermostat() if model.schedule is None else self._driven_thermostat()
        self.addComputePerDof("x", "v")
        self.addComputePerDof("x", f"f{FORWARD} + {noise}")
        self.addComputePerDof("v", f"is_state*f{BACKWARD}")
        self.addComputePerDof("x", "held + is_cv*v*dt/2")
        # Without the off-diagonal mass this has the right mean, which is all a temperature needs.
        self.setKineticEnergyExpression("is_cv*v*v/(2*mobility + 1 - is_cv)")

    def create_system(self) -> openmm.System:
        """A System of the walkers, with the potential in force group 0."""
        layout, system = self.layout, openmm.System()
        for _ in range(layout.n_walkers * layout.n_particles):
            system.addParticle(1.0)
        potential = potential_force(layout, self.scheme.model.potential)
        potential.setName("potential")
        system.addForce(potential)
        n = layout.n
        ends = {ACCELERATE: (0, 0), FORWARD: (0, n), BACKWARD: (n, 0), COUPLE: (0, n)}
        for group, matrix in self._products.items():
            force = product_force(layout, matrix, *ends[group])
            force.setName("GLE matrix product")
            force.setForceGroup(group)
            system.addForce(force)
        return system

    def cvs(self, walker: int = 0) -> list[Position]:
        """A walker's CVs, for a `CVReporter`, a `Pull` or a `Trap`."""
        model, first = self.scheme.model, walker * self.layout.n_particles
        cvs = [Position(first + i // 3, "xyz"[i % 3], name=n) for i, n in enumerate(model.names)]
        for cv, cv_unit, period in zip(cvs, model.units, model.periods):
            cv.unit, cv.period = cv_unit, period
        return cvs

    def values(self, state: Any) -> Array:
        """A of every walker, of shape (walkers, d), from a State with positions."""
        return self.layout.gather(state.getPositions(asNumpy=True), self.layout.d)

    def set_walkers(self, context: openmm.Context, state: WalkerState) -> None:
        """Put walkers into a Context, and set its time."""
        scheme, layout = self.scheme, self.layout
        self._context = weakref.ref(context)
        context.setTime(state.time)
        context.setPositions(layout.spread(state.values))
        if scheme.model.schedule is not None:
            elapsed = state.time - scheme.model.schedule.times[0]
            self.setGlobalVariableByName("clock", round(elapsed / scheme.dt))
        kick = self._half_kick(context.getState(forces=True, groups=PHYSICAL_GROUPS))
        rates = [scheme.velocities(state.momenta) - kick, state.momenta[:, scheme.d :]]
        context.setVelocities(layout.spread(np.hstack(rates)))

    def get_walkers(self, context: openmm.Context) -> tuple[Array, Array]:
        """A and (Ȧ, s) of every walker, both on the step."""
        state = context.getState(
            positions=True, velocities=True, forces=True, groups=PHYSICAL_GROUPS
        )
        rates = self.layout.gather(state.getVelocities(asNumpy=True), self.layout.n)
        rates[:, : self.layout.d] += self._half_kick(state)
        return self.values(state), rates

    def step(self, steps: int) -> None:
        """Take steps, but none past the end of a driven model's protocol."""
        scheme = self.scheme
        if scheme.model.schedule is not None:
            now = scheme.model.schedule.times[0] + self.getGlobalVariableByName("clock") * scheme.dt
            scheme.check_covers(now, now + steps * scheme.dt)
        super().step(steps)

    def computeSystemTemperature(self) -> Any:
        """The kinetic temperature of the CVs. StateDataReporter calls this."""
        if (context := self._context()) is None:
            raise ValueError("Call set_walkers(context, state) first, as create_simulation does.")
        energy = context.getState(energy=True, groups=0).getKineticEnergy().value_in_unit(KJ_MOL)
        return 2 * energy / (BOLTZMANN * self.layout.d * self.layout.n_walkers) * unit.kelvin

    def setStepSize(self, size: Quantity) -> None:
        """Refused, because the step is built into the matrices."""
        raise ValueError("A GLEIntegrator's step cannot be changed. Make one with the new dt.")

    def _half_kick(self, state: Any) -> Array:
        force = self.layout.gather(state.getForces(asNumpy=True), self.layout.d)
        return self.scheme.dt / 2 * force @ self._inverse_mass

    def _add_constant(self, name: str, slots: Array, first: int = 0) -> None:
        self.addPerDofVariable(name, 0)
        self.setPerDofVariableByName(name, self.layout.spread(slots, first).tolist())

    def _factors(self, thermostats: Array) -> tuple[Array, Array, Array, Array]:
        """Rewrite the O part in the basis where its noise is independent from slot to slot.

        It becomes t = forward·(Ȧ, s) + rest·(A, 1) + spread·ξ, then (Ȧ, s) = backward·t.
        """
        n = self.scheme.n
        spread, basis = np.linalg.eigh(thermostats[..., n : 2 * n])
        unwhiten = scipy.linalg.block_diag(self.scheme.root, np.eye(n - self.scheme.d))
        rotated = transposed(basis) @ thermostats
        forward = rotated[..., :n] @ np.linalg.inv(unwhiten)
        return forward, unwhiten @ basis, spread, rotated[..., 2 * n :]

    def _steady_thermostat(self) -> str:
        forward, backward, spread, _ = self._factors(self.scheme.thermostats(0.0, 1)[0])
        self._products |= {FORWARD: forward, BACKWARD: backward}
        self._add_constant("spread", spread, self.scheme.n)
        return "spread*gaussian"

    def _driven_thermostat(self) -> str:
        """Tabulate the matrices of every step, so that the integrator needs no help from Python."""
        scheme, schedule, n = self.scheme, self.scheme.model.schedule, self.scheme.n
        assert schedule is not None
        n_steps = max(int(np.ptp(schedule.times) / scheme.dt + 1e-6), 1)
        thermostats = scheme.thermostats(schedule.times[0], n_steps)
        forward, backward, spread, rest = self._factors(thermostats)
        self.addGlobalVariable("clock", 0)
        for group, stack in {FORWARD: forward, BACKWARD: backward, COUPLE: rest[..., :-1]}.items():
            names = np.empty(stack.shape[1:], dtype=object)
            for i, j in np.ndindex(names.shape):
                names[i, j] = name = f"gle{group}_{i}_{j}"
                table = openmm.Discrete1DFunction(stack[:, i, j].tolist())
                self.addTabulatedFunction(f"{name}_at", table)
                self.addComputeGlobal(name, f"{name}_at(clock)")
            self._products[group] = names
        self._add_constant("row", np.arange(1, n + 1), n)
        for name, rows in {"spread_at": spread, "push_at": rest[..., -1]}.items():
            table = np.pad(rows, [(0, 0), (1, 0)]).ravel().tolist()
            self.addTabulatedFunction(name, openmm.Discrete2DFunction(n + 1, n_steps, table))
        self.addPerDofVariable("pushed", 0)
        self.addComputePerDof("x", "held")
        self.addComputePerDof(
            "pushed", f"f{COUPLE} + push_at(row, clock) + spread_at(row, clock)*gaussian"
        )
        self.addComputeGlobal("clock", "clock + 1")
        return "pushed"
