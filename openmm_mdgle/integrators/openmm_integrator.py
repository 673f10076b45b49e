"""`GLEIntegrator`: the scheme as an OpenMM CustomIntegrator."""

from __future__ import annotations

import weakref
from typing import Any

import openmm
from openmm import unit

from ..core.units import BOLTZMANN, KJ_MOL, PS, Array, Quantity, to_count, to_positive
from ..cvs.geometric import Position
from ..models.gle_model import GLEModel
from ..models.walkers import WalkerState
from .marks import HALF_STEP_MARK, TEMPERATURE_MARK
from .openmm_forces import Layout, potential_force, product_force
from .openmm_matrix_steps import PHYSICAL_GROUPS, MatrixSteps
from .openmm_varying_steps import VaryingSteps
from .scheme import Scheme
from .step_size import check_step


class GLEIntegrator(openmm.CustomIntegrator):
    """BAOAB for walkers of a `GLEModel`, on the System that `create_system` makes.

    CV i of a walker is coordinate i % 3 of its particle i // 3, so any Force on those
    coordinates acts on the CVs. Like LangevinMiddleIntegrator, it holds velocities half a step
    behind the positions. The step size is built into its matrices and cannot be changed.

    Args:
        model: A `GLEModel`.
        dt: The time step, in ps.
        n_walkers: The number of independent walkers.

    Examples:
        >>> mdgle.GLEIntegrator(model, 0.01, n_walkers=5).create_system().getNumParticles()
        5
    """

    def __init__(self, model: GLEModel, dt: Quantity, *, n_walkers: int = 1) -> None:
        dt = to_positive(dt, "dt", PS)
        check_step(model, dt)
        super().__init__(dt)
        self.scheme = Scheme(model, dt)
        self.setIntegrationForceGroups(PHYSICAL_GROUPS)
        self.addGlobalVariable(HALF_STEP_MARK, 1)
        self.addGlobalVariable(TEMPERATURE_MARK, model.temperature)
        self._context: Any = lambda: None
        steps = VaryingSteps if model.varies else MatrixSteps
        self._steps = steps(self, self.scheme, to_count(n_walkers, "n_walkers"))
        self.layout: Layout = self._steps.layout
        self.setKineticEnergyExpression(self._steps.kinetic_energy)

    def create_system(self) -> openmm.System:
        """A System of the walkers, with the potential in force group 0.

        Where the mass varies, that is U + ½ kT ln M, which gives the distribution exp(−U/kT).
        """
        layout, system = self.layout, openmm.System()
        for _ in range(layout.n_walkers * layout.n_particles):
            system.addParticle(1.0)
        potential = potential_force(layout, self.scheme.landscape, self.scheme.coordinates)
        potential.setName("potential")
        system.addForce(potential)
        for group, matrix in self._steps.products.items():
            force = product_force(layout, matrix)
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

    def values(self, state: openmm.State) -> Array:
        """A of every walker, of shape (walkers, d), from a `state` with positions."""
        return self.layout.gather(state.getPositions(asNumpy=True), self.layout.d)

    def set_walkers(self, context: openmm.Context, state: WalkerState) -> None:
        """Put the walkers of a `state` into a `context`, and set its time."""
        scheme, layout = self.scheme, self.layout
        self._context = weakref.ref(context)
        context.setTime(state.time)
        context.setPositions(layout.spread(state.values))
        if scheme.model.schedule is not None:
            elapsed = state.time - scheme.model.schedule.times[0]
            self.setGlobalVariableByName("clock", round(elapsed / scheme.dt))
        self._steps.set_walkers(context, state)

    def get_walkers(self, context: openmm.Context) -> tuple[Array, Array]:
        """A and (Ȧ, s) of every walker in a `context`, both on the step."""
        state = context.getState(
            positions=True, velocities=True, forces=True, groups=PHYSICAL_GROUPS
        )
        return self.values(state), self._steps.rates(context, state)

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
        """Refused for any `size`, because the step is built into the matrices."""
        raise ValueError("A GLEIntegrator's step cannot be changed. Make one with the new dt.")
