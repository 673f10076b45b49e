"""All that a replica needs to be a copy of a Simulation, in a form that can be sent."""

from __future__ import annotations

from typing import NamedTuple

import openmm

from ..core.conditions import Sampled, on_other_temperature, run_temperature
from ..core.findings import Finding
from ..core.units import Array, Quantity
from ..cvs.base import CV
from ..cvs.bound import Molecules
from ..cvs.collection import CVSet
from ..drives.forces import (
    LEDGER_NAME,
    BaseDrive,
    DriveLike,
    global_parameters,
    image_parameters,
    to_drives,
)
from ..integrators.marks import TEMPERATURE_MARK
from . import run_conditions
from .custom_steps import CustomSteps
from .thermostats import find_thermostat

FORGETS = 0.5
"""Friction times the time between starts. With less, chains from one state stay alike through
their burn-in; under a deterministic thermostat they stay the same."""


class SimulationSpec(NamedTuple):
    """What all replicas share. OpenMM's objects travel as XML."""

    system: str
    integrator: str
    parameters: dict[str, float]
    """Those of the Context, but for the given drives'."""
    topology: openmm.app.Topology
    platform: str
    properties: dict[str, str]
    cvs: list[CV]
    drives: list[BaseDrive]
    force_groups: list[int | None]
    """Of each drive that was attached."""
    interval: int
    timing: str
    temperature: float
    redraw_at: float | None
    """The temperature of new velocities before each start, where no thermostat draws enough."""
    findings: list[Finding]


def make_spec(
    simulation: openmm.app.Simulation,
    cvs: list[CV],
    drive: DriveLike,
    times: Array,
    *,
    interval: int,
    spacing: int,
    temperature: Quantity,
    timing: str,
    needs_velocities: bool = True,
) -> SimulationSpec:
    """Copy what is needed from a Simulation, and refuse now what would fail in every replica."""
    drives = to_drives(drive)
    if not drives:
        raise ValueError("run_ensemble needs a drive: a Pull, a Trap, a Drive or a list of them.")
    tables = [item.tabulated(times) for item in drives]
    context = simulation.context
    integrator = run_conditions.active_integrator(simulation.integrator)
    attached = [item.find_in(simulation.system) for item in drives]
    system, parameters = _undriven(simulation, {f.getName() for f in attached if f is not None})
    CVSet(cvs, Molecules.from_system(system, simulation.topology))  # Fails now if a CV is unusable.
    timing = run_conditions.velocity_timing(integrator, timing)
    if timing == "none" and needs_velocities:
        raise ValueError("A driven ensemble needs velocities. Use an integrator that has them.")
    thermostat = find_thermostat(integrator, context)
    run = Sampled(dt=1.0, **thermostat.conditions)
    kelvin = run_temperature(run, temperature)
    collisions = (thermostat.friction or 0) * spacing * run_conditions.step_size(integrator)
    # A GLE's integrator is stochastic, and its velocities need not be those of its particles.
    forgets = collisions >= FORGETS or TEMPERATURE_MARK in CustomSteps.of(integrator).variables
    platform = context.getPlatform()
    properties = {n: platform.getPropertyValue(context, n) for n in platform.getPropertyNames()}
    return SimulationSpec(
        system=openmm.XmlSerializer.serialize(system),
        integrator=_serialized(simulation.integrator),
        parameters=parameters,
        topology=simulation.topology,
        platform=platform.getName(),
        properties={name: value for name, value in properties.items() if value},
        cvs=cvs,
        drives=tables,
        force_groups=[None if f is None else f.getForceGroup() for f in attached],
        interval=interval,
        timing=timing,
        temperature=kelvin,
        redraw_at=None if forgets else thermostat.temperature or kelvin,
        findings=on_other_temperature(run, kelvin),
    )


def state_of(simulation: openmm.app.Simulation) -> str:
    """Where its copies start, as XML."""
    state = simulation.context.getState(positions=True, velocities=True, integratorParameters=True)
    return openmm.XmlSerializer.serialize(state)


def _undriven(
    simulation: openmm.app.Simulation, given: set[str]
) -> tuple[openmm.System, dict[str, float]]:
    """The System without the Forces of these names, and the parameters that are left.

    Other drives stay as they are now, as an umbrella should.
    """
    system = openmm.XmlSerializer.clone(simulation.system)
    parameters, dropped = dict(simulation.context.getParameters()), set()
    for i in reversed(range(system.getNumForces())):
        force = system.getForce(i)
        if force.getName() in given | {LEDGER_NAME}:
            dropped.update(global_parameters(force))
            system.removeForce(i)
            continue
        for name in parameters.keys() & image_parameters(force.getName()):
            parameters[name] = 0.0  # Each Context wraps molecules for itself.
        # As defaults, these values do not count as a drive that someone forgot to record.
        for k, name in enumerate(global_parameters(force)):
            force.setGlobalParameterDefaultValue(k, parameters[name])
    dropped.difference_update(*map(global_parameters, system.getForces()))
    return system, {name: value for name, value in parameters.items() if name not in dropped}


def _serialized(integrator: openmm.Integrator) -> str:
    try:
        return openmm.XmlSerializer.serialize(integrator)
    except openmm.OpenMMException:
        raise ValueError(
            f"OpenMM cannot copy a {type(integrator).__name__}, so it cannot run replicas. Use "
            "another integrator, or loop over replicas yourself with a TwoTimeCorrelator."
        ) from None
