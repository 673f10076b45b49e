"""What a Simulation's integrator and forces mean for a recording."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import openmm
from openmm import unit

from ..drives.forces import LEDGER_NAME, PREFIX, BaseDrive
from ..feedback import warn
from ..integrators.marks import HALF_STEP_MARK, TEMPERATURE_MARK
from ..units import PS

TIMINGS = ("auto", "half_step", "on_step", "none")
CHANGED = 1e-6
"""A setting that moves by less has only passed through other units, or single precision."""

_UNEVEN = (
    openmm.VariableVerletIntegrator,
    openmm.VariableLangevinIntegrator,
    openmm.RPMDIntegrator,
)
_BAROSTATS = (
    openmm.MonteCarloBarostat,
    openmm.MonteCarloAnisotropicBarostat,
    openmm.MonteCarloFlexibleBarostat,
    openmm.MonteCarloMembraneBarostat,
    openmm.RPMDMonteCarloBarostat,
)
_LEAPFROG = (
    "VerletIntegrator",
    "LangevinMiddleIntegrator",
    "LangevinIntegrator",
    "NoseHooverIntegrator",
    "DPDIntegrator",
    "QTBIntegrator",
    "DrudeIntegrator",
    "AMDIntegrator",
    "AMDForceGroupIntegrator",
    "DualAMDIntegrator",
)


def active_integrator(simulation: Any) -> Any:
    """The integrator that is taking the steps."""
    integrator = simulation.integrator
    if isinstance(integrator, openmm.CompoundIntegrator):
        return integrator.getIntegrator(integrator.getCurrentIntegrator())
    return integrator


def velocity_timing(integrator: Any, requested: str) -> str:
    """Whether velocities are held half a step behind the positions, on the step, or not at all."""
    kinds, name = {cls.__name__ for cls in type(integrator).__mro__}, type(integrator).__name__
    if isinstance(integrator, _UNEVEN):
        raise ValueError(
            f"{name} does not give one trajectory of evenly spaced frames. Use an integrator "
            "with a fixed step, such as LangevinMiddleIntegrator."
        )
    if requested != "auto":
        return requested
    if kinds.intersection(_LEAPFROG) or HALF_STEP_MARK in _global_variables(integrator):
        return "half_step"
    if kinds & {"MTSIntegrator", "MTSLangevinIntegrator"}:
        return "on_step"
    if "BrownianIntegrator" in kinds:
        return "none"
    raise ValueError(
        f"OpenMM does not say when this {name} holds its velocities, and a wrong guess distorts "
        'the kernel. Give the reporter velocity_timing="on_step" if a step ends with a kick '
        '(velocity Verlet, BAOAB), or "half_step" if it ends with a move (leapfrog).'
    )


def _global_variables(integrator: Any) -> dict[str, float]:
    if not isinstance(integrator, openmm.CustomIntegrator):
        return {}
    indices = range(integrator.getNumGlobalVariables())
    return {integrator.getGlobalVariableName(i): integrator.getGlobalVariable(i) for i in indices}


def thermostat(simulation: Any) -> dict[str, Any]:
    """The run's `temperature` and `thermostat_friction`, where it has them."""
    integrator, context = active_integrator(simulation), simulation.context
    temperature = friction = None
    if hasattr(integrator, "getTemperature"):
        temperature = integrator.getTemperature().value_in_unit(unit.kelvin)
    elif TEMPERATURE_MARK in (variables := _global_variables(integrator)):
        temperature = variables[TEMPERATURE_MARK]
    if hasattr(integrator, "getFriction") and not isinstance(integrator, openmm.BrownianIntegrator):
        friction = integrator.getFriction().value_in_unit(PS**-1)
    if (andersen := openmm.AndersenThermostat).Temperature() in context.getParameters():
        temperature = context.getParameter(andersen.Temperature())
        friction = context.getParameter(andersen.CollisionFrequency())
    return {"temperature": temperature or None, "thermostat_friction": friction}


def warn_of_barostat(system: openmm.System) -> None:
    """Warn where volume moves make the CVs jump."""
    for force in system.getForces():
        if isinstance(force, _BAROSTATS) and force.getFrequency() > 0:
            warn(
                "The barostat's moves shift molecules with no matching velocity. That distorts "
                "the kernel of any position, and of any CV between molecules. Equilibrate at "
                "constant pressure, then record at constant volume."
            )
            return


def _idle_parameters(
    system: openmm.System, drives: Sequence[BaseDrive]
) -> dict[str, tuple[str, float]]:
    """For each parameter of the attached drives that are not in `drives`: its drive and default."""
    known = {LEDGER_NAME} | {force.getName() for d in drives if (force := d.find_in(system))}
    return {
        force.getGlobalParameterName(i): (
            force.getName().removeprefix(PREFIX),
            force.getGlobalParameterDefaultValue(i),
        )
        for force in system.getForces()
        if force.getName().startswith(PREFIX) and force.getName() not in known
        for i in range(force.getNumGlobalParameters())
    }


class Watch:
    """Notices settings that change under a recording, which its file could not show."""

    def __init__(self, simulation: Any, drives: Sequence[BaseDrive]) -> None:
        # Not the Simulation itself: it owns the reporter, which must be free to be collected.
        self._run = SimpleNamespace(integrator=simulation.integrator, context=simulation.context)
        self._idle = _idle_parameters(simulation.system, drives)
        self._settings = self._read()

    def check(self) -> None:
        """Refuse a new step size or temperature, and warn of a drive that is not recorded."""
        for (name, old), new in zip(self._settings.items(), self._read().values()):
            if abs(new - old) > CHANGED * old:
                raise ValueError(
                    f"The {name} changed from {old:g} to {new:g}, but a recording can have only "
                    "one. The frames so far are kept. Record the rest with a new reporter and file."
                )
        for name, (label, default) in self._idle.items():
            if self._run.context.getParameter(name) != default:
                self._idle = {}
                warn(
                    f"The {label} is acting on the system, but this reporter was not given it, so "
                    "its frames will pass for an equilibrium run. Give it drive=, or switch that "
                    "off."
                )
                return

    def _read(self) -> dict[str, float]:
        step = active_integrator(self._run).getStepSize().value_in_unit(PS)
        return {"step size": step, "temperature": thermostat(self._run)["temperature"] or 0.0}
