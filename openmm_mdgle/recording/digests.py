"""Telling whether a folder holds the same ensemble, from digests of its settings."""

from __future__ import annotations

import hashlib
import re
from typing import Any, NamedTuple
from xml.etree import ElementTree

import openmm

from ..core.units import Array
from ..drives.forces import global_parameters, named_protocols
from . import run_conditions
from .custom_steps import CustomSteps
from .simulation_spec import SimulationSpec


class Digests(NamedTuple):
    """A digest of each setting under its name, by which a folder's ensemble is recognised."""

    settings: tuple[tuple[str, str], ...]
    earlier: tuple[tuple[str, str], ...]
    """Those that an earlier release made otherwise of the same settings."""


def make_digests(
    simulation: openmm.app.Simulation, spec: SimulationSpec, times: Array, layout: dict[str, Any]
) -> Digests:
    """Of the spec that was made from `simulation`, and of the further settings in `layout`."""
    integrator = run_conditions.active_integrator(simulation.integrator)
    whole = _without_noise(openmm.XmlSerializer.serialize(integrator))
    named = named_protocols(spec.drives)
    protocols = {name: [f"{x:.6g}" for x in p.sample(times)] for name, p in named.items()}
    settings = {
        "system": _without_noise(spec.system),
        "integrator": _without_state(whole, integrator),
        "set of CVs": [(cv.name, cv.definition()) for cv in spec.cvs],
        "protocol": [protocols, [drive.definition() for drive in spec.drives]],
        "temperature": spec.temperature,
        **layout,
    }
    # Left out where there is none, so that folders of earlier releases still match.
    if hidden := _hidden_parameters(spec):
        settings["value of a Context parameter"] = hidden
    return Digests(settings=_hashed(settings), earlier=_hashed({"integrator": whole}))


def _hashed(settings: dict[str, Any]) -> tuple[tuple[str, str], ...]:
    return tuple((k, hashlib.sha256(repr(v).encode()).hexdigest()) for k, v in settings.items())


def _without_noise(xml: str) -> str:
    """The XML without what may differ between two runs of the same script."""
    return re.sub(r'(randomSeed|openmmVersion)="[^"]*"', "", xml)


def _without_state(xml: str, integrator: openmm.Integrator) -> str:
    """A CustomIntegrator's XML without the variables that it changes as it runs."""
    if not isinstance(integrator, openmm.CustomIntegrator):
        return xml
    root, computed = ElementTree.fromstring(xml), CustomSteps.of(integrator).computed
    for group in (*root.iter("GlobalVariables"), *root.iter("PerDofVariables")):
        group[:] = [node for node in group if node.get("name", node.tag) not in computed]
    return ElementTree.tostring(root, encoding="unicode")


def _hidden_parameters(spec: SimulationSpec) -> list[tuple[str, float]]:
    """Those whose values the System's XML does not show, such as an Andersen thermostat's."""
    system = openmm.XmlSerializer.deserialize(spec.system)
    shown = {name: x for force in system.getForces() for name, x in _defaults(force).items()}
    return sorted(item for item in spec.parameters.items() if shown.get(item[0]) != item[1])


def _defaults(force: Any) -> dict[str, float]:
    """The default of each parameter that a Force gives a Context, in OpenMM's units."""
    found: dict[str, float] = {}
    if isinstance(force, openmm.CustomCVForce):
        for k in range(force.getNumCollectiveVariables()):
            found |= _defaults(force.getCollectiveVariable(k))
    if hasattr(force, "getGlobalParameters"):  # A PythonForce.
        found |= dict(force.getGlobalParameters())
    # Thermostats and barostats name a parameter with X(), and give its default with getDefaultX().
    for key in ("Temperature", "CollisionFrequency", "Pressure", "SurfaceTension"):
        if hasattr(force, key) and hasattr(force, f"getDefault{key}"):
            found[getattr(force, key)()] = getattr(force, f"getDefault{key}")().real
    if isinstance(force, openmm.MonteCarloAnisotropicBarostat):
        names = force.PressureX(), force.PressureY(), force.PressureZ()
        found |= dict(zip(names, force.getDefaultPressure().value_in_unit(openmm.unit.bar)))
    for k, name in enumerate(global_parameters(force)):
        found[name] = force.getGlobalParameterDefaultValue(k)
    return found
