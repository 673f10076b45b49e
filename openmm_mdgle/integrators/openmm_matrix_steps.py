"""The step of a constant or a driven model in a CustomIntegrator, with forces for its matrices.

OpenMM's time goes with the number of coordinates times that of computations, so products are
done in place. A force can only multiply by a symmetric matrix. Any other is written X = P + D Q,
with P and Q symmetric and D the slots' numbers.
"""

from __future__ import annotations

import numpy as np
import openmm
import scipy

from ..core.linalg import symmetric_power, transposed
from ..core.units import Array
from ..models.walkers import WalkerState
from .openmm_forces import SWITCH, Layout
from .scheme import Scheme

ACCELERATE, EVEN, ODD, NOISE = 1, 2, 3, 4
"""The force groups that multiply by M⁻¹, P, Q and the root of the noise. They are not physical."""
PHYSICAL_GROUPS = set(range(32)) - {ACCELERATE, EVEN, ODD, NOISE}


class MatrixSteps:
    """Adds the computations to an integrator, and knows where they keep the walkers."""

    kinetic_energy = "is_cv*v*v/(2*mobility + 1 - is_cv)"
    """Without the off-diagonal mass this has the right mean, which is all a temperature needs."""

    def __init__(self, integrator: openmm.CustomIntegrator, scheme: Scheme, n_walkers: int) -> None:
        self._scheme, d, n = scheme, scheme.d, scheme.n
        self.layout = Layout(d, n, n_walkers)
        self.products: dict[int, Array] = {}
        """The matrix of each force group."""
        inverse_mass = np.linalg.inv(scheme.model.mass)
        # In units of each slot's thermal speed all entries are of one size, whatever the CVs are.
        self._unwhiten = scipy.linalg.block_diag(scheme.root, np.eye(n - d))
        self._speeds = np.linalg.norm(self._unwhiten, axis=1)
        self._unwhiten /= self._speeds[:, None]
        steady = scheme.model.schedule is None
        thermostats = self._scaled(scheme.thermostats(*((0.0, 1) if steady else self._protocol())))
        signs = _parities(thermostats[0][0])
        for name, slots in {
            "is_cv": np.ones(d),
            "mobility": np.diag(inverse_mass),
            "speed": self._speeds,
            "inward": signs / self._speeds,
            "outward": signs[:d] * self._speeds[:d],
            "row": np.arange(1, n + 1),
        }.items():
            self.layout.add_variable(integrator, name, slots)
        integrator.addPerDofVariable("held", 0)
        compute = integrator.addComputePerDof

        # The two half kicks of consecutive steps are one. The CVs wait in `held`, half a step on.
        integrator.addUpdateContextState()
        compute("held", "is_cv*x")
        if np.triu(scheme.model.mass, 1).any():
            self.products[ACCELERATE] = inverse_mass
            compute("x", "f")
            integrator.addComputeGlobal(SWITCH, "1")
            compute("x", f"inward*(v + is_cv*dt*f{ACCELERATE})")
        else:
            compute("x", "inward*(v + dt*mobility*f)")
            integrator.addComputeGlobal(SWITCH, "1")
        compute("held", "held + outward*x*dt/2")
        if not steady:
            integrator.addGlobalVariable("clock", 0)
        decay, noise, coupling, push = thermostats
        self._multiply(integrator, decay * signs, "0")
        if not steady:
            compute("x", "held")
            self._multiply(integrator, coupling, "v + speed*push_at(row, clock)")
            table = np.pad(push, [(0, 0), (1, 0)]).ravel().tolist()
            function = openmm.Discrete2DFunction(n + 1, len(push), table)
            integrator.addTabulatedFunction("push_at", function)
        compute("x", "gaussian")
        self._set(integrator, NOISE, noise)
        compute("v", f"v + speed*f{NOISE}")
        integrator.addComputeGlobal(SWITCH, "0")
        if not steady:
            integrator.addComputeGlobal("clock", "clock + 1")
        compute("x", "held + is_cv*v*dt/2")

    def set_walkers(self, context: openmm.Context, state: WalkerState) -> None:
        """Set the velocities, once the positions are."""
        scheme = self._scheme
        kick = self._half_kick(context.getState(forces=True, groups=PHYSICAL_GROUPS))
        velocities = scheme.velocities(state.values, state.momenta) - kick
        rates = [velocities, state.momenta[:, scheme.d :]]
        context.setVelocities(self.layout.spread(np.hstack(rates)))

    def rates(self, context: openmm.Context, state: openmm.State) -> Array:
        """(Ȧ, s) on the step, from a State with positions, velocities and the physical forces."""
        rates = self.layout.gather(state.getVelocities(asNumpy=True), self.layout.n)
        rates[:, : self.layout.d] += self._half_kick(state)
        return rates

    def _half_kick(self, state: openmm.State) -> Array:
        force = self.layout.gather(state.getForces(asNumpy=True), self.layout.d)
        return self._scheme.dt / 2 * force @ np.linalg.inv(self._scheme.model.mass)

    def _protocol(self) -> tuple[float, int]:
        schedule = self._scheme.model.schedule
        assert schedule is not None
        return schedule.times[0], max(int(np.ptp(schedule.times) / self._scheme.dt + 1e-6), 1)

    def _scaled(self, thermostats: Array) -> tuple[Array, Array, Array, Array]:
        """T, a symmetric S, E padded to a square, and b of each step, on the scaled slots."""
        d, n, scaled = self._scheme.d, self._scheme.n, self._unwhiten @ thermostats
        noise = symmetric_power(scaled[..., n : 2 * n] @ transposed(scaled[..., n : 2 * n]), 0.5)
        rest = np.pad(scaled[..., 2 * n :], [(0, 0), (0, 0), (0, d + 1)])
        coupling = np.pad(rest[..., :d], [(0, 0), (0, 0), (0, n - d)])
        return scaled[..., :n] @ np.linalg.inv(self._unwhiten), noise, coupling, rest[..., d]

    def _multiply(self, integrator: openmm.CustomIntegrator, matrices: Array, start: str) -> None:
        """v ← start + speed·(matrix·x)."""
        numbers = np.arange(1.0, self._scheme.n + 1)
        gaps = numbers[:, None] - numbers + np.eye(len(numbers))
        odd = (matrices - transposed(matrices)) / gaps
        odd[np.abs(odd) < 1e-13 * np.abs(matrices)] = 0
        self._set(integrator, EVEN, matrices - numbers[:, None] * odd)
        integrator.addComputePerDof("v", f"{start} + speed*f{EVEN}")
        if odd.any() or self._scheme.model.schedule is not None:
            self._set(integrator, ODD, odd)
            integrator.addComputePerDof("v", f"v + speed*row*f{ODD}")

    def _set(self, integrator: openmm.CustomIntegrator, group: int, matrices: Array) -> None:
        """Give a group its matrix: numbers, or parameters that follow a table from step to step."""
        if self._scheme.model.schedule is None:
            self.products[group] = matrices[0]
            return
        names = self.products[group] = np.zeros(matrices.shape[1:], dtype=object)
        for i, j in zip(*np.tril_indices(len(names))):
            names[i, j] = f"gle{group}_{i}_{j}"
            table = f"table{integrator.getNumTabulatedFunctions()}"
            function = openmm.Discrete1DFunction(matrices[:, i, j].tolist())
            integrator.addTabulatedFunction(table, function)
            integrator.addComputeGlobal(names[i, j], f"{table}(clock)")


def _parities(decay: Array) -> Array:
    """Each slot's sign under time reversal. With them, most of a reversible T is symmetric."""
    signs, mutual = np.ones(len(decay)), decay * decay.T
    for j in range(1, len(decay)):
        i = np.abs(mutual[j, :j]).argmax()
        signs[j] = -signs[i] if mutual[j, i] < 0 else signs[i]
    return signs
