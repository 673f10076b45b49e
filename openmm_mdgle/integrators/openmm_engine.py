"""OpenMM Simulations of a model, and the engine that `simulate` runs on one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import openmm

from ..core.expressions import substituted
from ..core.units import Array, Quantity
from ..drives.protocols import Protocol
from ..models.gle_model import GLEModel
from ..models.walkers import WalkerState
from .openmm_forces import slot
from .openmm_integrator import GLEIntegrator
from .scheme import Frames, Scheme
from .starts import InitialLike, initial_state, openmm_seed, to_seeds


def create_simulation(
    model: GLEModel,
    dt: Quantity,
    *,
    n_walkers: int = 1,
    platform: openmm.Platform | str | None = None,
    seed: int | None = None,
    initial: InitialLike = None,
    forces: Sequence[openmm.Force | str] = (),
    properties: dict[str, str] | None = None,
) -> openmm.app.Simulation:
    """An ``openmm.app.Simulation`` of walkers in equilibrium, on a `GLEIntegrator`.

    Args:
        model: A `GLEModel`.
        dt: The time step, in ps.
        n_walkers: The number of independent walkers.
        platform: A Platform or its name. By default Reference, the fastest for few walkers.
        seed: An integer that fixes the random numbers.
        initial: As for `simulate`.
        forces: More potentials: OpenMM Forces on the walkers' particles, or energy expressions in
            the CVs' names, such as ``"5*cos(phi)"``, which act on every walker. A name that could
            be read as arithmetic goes in braces: ``{a-b}``.
        properties: Platform properties, such as ``{"Precision": "mixed"}``.

    Returns:
        The Simulation. ``simulation.integrator.values(state)`` gives the CVs.

    Examples:
        >>> simulation = mdgle.create_simulation(model, 0.01, n_walkers=3, seed=0)
        >>> simulation.step(10)
        >>> simulation.integrator.values(simulation.context.getState(positions=True)).shape
        (3, 1)
    """
    start_seed, noise_seed = to_seeds(seed)
    state = initial_state(model, n_walkers, initial, start_seed)
    integrator = GLEIntegrator(model, dt, n_walkers=len(state.values))
    extras = [_on_cvs(integrator, item) if isinstance(item, str) else item for item in forces]
    simulation = _build(integrator, extras, noise_seed, state.step, platform, properties)
    integrator.set_walkers(simulation.context, state)
    return simulation


def _on_cvs(integrator: GLEIntegrator, energy: str) -> openmm.Force:
    names = integrator.scheme.model.names
    slots = [slot(i) for i in range(len(names))]
    if any(name in slots and name != mine for name, mine in zip(names, slots)):
        raise ValueError(f"The names {list(names)} clash with {slots}. Pass a Force object.")
    return integrator.layout.force(substituted(energy, dict(zip(names, slots))), len(names))


def _build(
    integrator: GLEIntegrator,
    forces: Sequence[openmm.Force],
    seed: np.random.SeedSequence,
    step: int,
    platform: openmm.Platform | str | None,
    properties: dict[str, str] | None = None,
) -> openmm.app.Simulation:
    from openmm import app

    system = integrator.create_system()
    for force in forces:
        if not integrator.getIntegrationForceGroups() >> force.getForceGroup() & 1:
            raise ValueError("Force groups 1 to 4 belong to the GLEIntegrator. Use another.")
        system.addForce(force)
    rng = np.random.default_rng([*seed.generate_state(4), step])
    integrator.setRandomNumberSeed(openmm_seed(rng))
    topology = app.Topology()
    chain = topology.addChain()
    for _ in range(integrator.layout.n_walkers):
        residue = topology.addResidue("GLE", chain)
        for i in range(integrator.layout.n_particles):
            topology.addAtom(f"X{i + 1}", None, residue)
    return app.Simulation(topology, system, integrator, to_platform(platform), properties)


def to_platform(platform: openmm.Platform | str | None) -> openmm.Platform:
    """A Platform from its name; Reference from None."""
    if isinstance(platform, openmm.Platform):
        return platform
    known = [openmm.Platform.getPlatform(i) for i in range(openmm.Platform.getNumPlatforms())]
    for candidate in known:
        if candidate.getName().lower() == (platform or "Reference").lower():
            return candidate
    names = [candidate.getName() for candidate in known]
    raise ValueError(f"OpenMM has no platform {platform!r} here. Use one of {names}.")


class OpenMMEngine:
    """A Simulation whose drives are forces with global parameters, set at every step."""

    def __init__(
        self,
        scheme: Scheme,
        state: WalkerState,
        seed: np.random.SeedSequence,
        platform: openmm.Platform | str | None,
    ) -> None:
        self._scheme, self._work = scheme, state.work.copy()
        self._integrator = GLEIntegrator(scheme.model, scheme.dt, n_walkers=len(state.values))
        layout, forces = self._integrator.layout, []
        self._protocols: dict[str, Protocol] = {}

        def force_on(cv: int, energy: str) -> openmm.Force:
            return layout.force(f"{energy}; cv={slot(cv)}", layout.d)

        for k, (drive, cv) in enumerate(zip(scheme.drives, scheme.driven_cvs)):
            forces.append(drive.force_on(partial(force_on, cv), scheme.model.periods[cv], str(k)))
            self._protocols |= drive.parameters(str(k))
        self._context = _build(self._integrator, forces, seed, state.step, platform).context
        self._set_time(state.time)
        self._integrator.set_walkers(self._context, state)

    def advance(self, time: float, n_frames: int, stride: int) -> Frames:
        scheme = self._scheme
        frames = Frames.empty(len(self._work), n_frames, scheme.d)
        for frame in range(n_frames):
            if scheme.drives:
                self._step_driven(time + frame * stride * scheme.dt, stride)
            else:
                self._integrator.step(stride)
            values, rates = self._integrator.get_walkers(self._context)
            for out, now in zip(frames, (values, rates[:, : scheme.d], self._work)):
                out[:, frame] = now
        return frames

    def variables(self) -> tuple[Array, Array, Array]:
        values, rates = self._integrator.get_walkers(self._context)
        return values, self._scheme.momenta(values, rates), self._work

    def _set_time(self, time: float) -> None:
        for name, protocol in self._protocols.items():
            self._context.setParameter(name, protocol(time))

    def _step_driven(self, time: float, n_steps: int) -> None:
        scheme, driving = self._scheme, self._scheme.driving(time, n_steps)
        x = self._integrator.values(self._context.getState(positions=True))
        for step in range(n_steps):
            self._integrator.step(1)
            self._set_time(time + (step + 1) * scheme.dt)
            start, x = x, self._integrator.values(self._context.getState(positions=True))
            before, after = map(scheme.drive_force, (start, x), driving[step : step + 2])
            self._work += np.sum((before + after) / 2 * (x - start), axis=1)
