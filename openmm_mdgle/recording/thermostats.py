"""Finding a Simulation's thermostat, wherever OpenMM keeps its settings."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import openmm
from openmm import unit

from ..core.units import BOLTZMANN, PS, to_float
from ..integrators.marks import TEMPERATURE_MARK
from .custom_steps import CustomSteps

Reader = Callable[[], float]

TEMPERATURE, FRICTION = "temperature", "thermostat's friction"
DIGITS = 10
"""A setting that is worked back from an integrator's variables is exact to this many."""

_TEMPERATURE_VARIABLES = {TEMPERATURE_MARK: 1.0, "temperature": 1.0}
_TEMPERATURE_VARIABLES |= dict.fromkeys(["kT", "kBT", "kbT"], BOLTZMANN)
"""The customary names in a CustomIntegrator, each with its value at one kelvin."""
_MTS_LANGEVIN_STEP = "a*v+b*sqrt(kT/m)*gaussian"


@dataclass(frozen=True, kw_only=True)
class Thermostat:
    """What holds a run at its temperature. Without one, all is None or empty."""

    temperature: float | None = None
    friction: float | None = None
    """The rate at which it draws new velocities, where that is known."""
    inferred: bool = False
    """Whether these come from the variables of a CustomIntegrator."""
    baths: tuple[float, ...] = ()
    """The temperature of each of its heat baths."""
    cold_pairs: tuple[tuple[int, int, float], ...] = ()
    """Pairs of particles, and the temperature of their relative motion."""
    readers: dict[str, Reader] = field(default_factory=dict)
    """For each setting, a quick way to its present value."""

    @property
    def conditions(self) -> dict[str, Any]:
        """As a Series takes them."""
        return {"temperature": self.temperature, "thermostat_friction": self.friction}


def find_thermostat(integrator: openmm.Integrator, context: openmm.Context) -> Thermostat:
    """That of the integrator that is taking the steps, or the System's Andersen thermostat."""
    readers, inferred = _readers(integrator), False
    if isinstance(integrator, openmm.CustomIntegrator):
        custom = _custom_readers(integrator)
        inferred = bool(custom.keys() - readers.keys())
        readers = custom | readers
    baths = [readers[TEMPERATURE]()] if TEMPERATURE in readers else []
    friction = readers[FRICTION]() if FRICTION in readers else None
    if isinstance(integrator, openmm.BrownianIntegrator):
        friction = None  # It is all the friction there is, not an addition to the molecule's.
    if isinstance(integrator, openmm.NoseHooverIntegrator):
        chains = range(integrator.getNumThermostats())
        baths = [integrator.getTemperature(k).real for k in chains]
    labels = baths.copy()
    if friction == 0:
        baths = []
    if (andersen := openmm.AndersenThermostat).Temperature() in context.getParameters():
        heat = partial(context.getParameter, andersen.Temperature())
        rate = partial(context.getParameter, andersen.CollisionFrequency())
        readers |= {f"Andersen {TEMPERATURE}": heat, f"Andersen {FRICTION}": rate}
        if rate() or not labels:
            labels, friction = [heat()], rate()
        if rate():
            baths.append(heat())
    return Thermostat(
        temperature=(labels[0] or None) if labels else None,
        friction=friction,
        inferred=inferred,
        baths=tuple(baths),
        cold_pairs=_cold_pairs(integrator, context.getSystem()),
        readers=readers,
    )


def _readers(integrator: openmm.Integrator) -> dict[str, Reader]:
    if isinstance(integrator, openmm.NoseHooverIntegrator):
        return _nose_hoover_readers(integrator)
    getters = {
        TEMPERATURE: ("getTemperature", unit.kelvin),
        FRICTION: ("getFriction", PS**-1),
        "Drude temperature": ("getDrudeTemperature", unit.kelvin),
        "Drude friction": ("getDrudeFriction", PS**-1),
        "DPD friction": ("getDefaultFriction", PS**-1),
    }
    readers: dict[str, Reader] = {}
    for name, (method, units) in getters.items():
        if (get := getattr(integrator, method, None)) is None:
            continue
        if isinstance(integrator, openmm.CustomIntegrator):
            readers[name] = partial(_converted, get, name, units)
        else:
            readers[name] = partial(_plain, get)
    return readers


def _plain(get: Callable[[], Any]) -> float:
    # OpenMM's own getters give its standard units, and converting costs more than a small step.
    return get().real


def _converted(get: Callable[[], Any], name: str, units: Any) -> float:
    return to_float(get(), f"The integrator's {name}", units)


def _nose_hoover_readers(integrator: openmm.Integrator) -> dict[str, Reader]:
    readers: dict[str, Reader] = {}
    for k in range(integrator.getNumThermostats()):
        getters = {
            TEMPERATURE: integrator.getTemperature,
            "thermostat's collision frequency": integrator.getCollisionFrequency,
        }
        if integrator.getThermostat(k).getThermostatedPairs():
            getters["relative temperature"] = integrator.getRelativeTemperature
        suffix = f" of Nose-Hoover chain {k}" if k else ""
        readers |= {name + suffix: partial(_plain, partial(g, k)) for name, g in getters.items()}
    return readers


def _custom_readers(integrator: openmm.Integrator) -> dict[str, Reader]:
    steps, readers = CustomSteps.of(integrator), {}
    settings = (steps.used - steps.measured) | {TEMPERATURE_MARK}
    names = [name for name in _TEMPERATURE_VARIABLES if name in settings & steps.variables.keys()]
    if names:
        name = min(names, key=steps.computed.__contains__)
        index, scale = steps.variables[name], _TEMPERATURE_VARIABLES[name]
        readers[TEMPERATURE] = partial(_scaled, integrator, index, scale)
    substeps = steps.expressions.count(_MTS_LANGEVIN_STEP)
    if substeps and {"a", "b"} <= steps.constants.keys():
        duration = integrator.getStepSize().value_in_unit(PS) / substeps
        indices = steps.variables["a"], steps.variables["b"]
        readers[FRICTION] = partial(_mts_friction, integrator, *indices, duration)
    return dict(readers)


def _scaled(integrator: openmm.Integrator, index: int, scale: float) -> float:
    return _rounded(integrator.getGlobalVariable(index) / scale)


def _mts_friction(integrator: openmm.Integrator, a: int, b: int, duration: float) -> float:
    kept, drawn = integrator.getGlobalVariable(a), integrator.getGlobalVariable(b)
    # The smaller of the two has lost fewer digits, which matters in single precision.
    decay = math.log1p(-(drawn**2)) / 2 if drawn < kept else math.log(max(kept, math.ulp(0)))
    return _rounded(abs(decay) / duration)


def _rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def _cold_pairs(
    integrator: openmm.Integrator, system: openmm.System
) -> tuple[tuple[int, int, float], ...]:
    if isinstance(integrator, openmm.NoseHooverIntegrator):
        return tuple(
            (first, second, integrator.getRelativeTemperature(k).real)
            for k in range(integrator.getNumThermostats())
            for first, second in integrator.getThermostat(k).getThermostatedPairs()
        )
    if not isinstance(integrator, openmm.DrudeIntegrator):
        return ()
    minimised = isinstance(integrator, openmm.DrudeSCFIntegrator)
    cold = 0.0 if minimised else integrator.getDrudeTemperature().real
    forces = [force for force in system.getForces() if isinstance(force, openmm.DrudeForce)]
    pairs = (f.getParticleParameters(i)[:2] for f in forces for i in range(f.getNumParticles()))
    return tuple((drude, parent, cold) for drude, parent in pairs)
