"""What a Simulation shows, before any step, against its run being one equilibrium ensemble."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import openmm

from ..biases.base import BIAS_REMEDY
from ..core.text import quoted
from ..cvs.bound import Molecules
from ..cvs.collection import CVSet
from ..drives.forces import PREFIX
from .custom_steps import CustomSteps
from .run_conditions import active_integrator
from .sampler import current_frame
from .thermostats import Thermostat

OTHER_BATH = 0.01
"""Baths closer than this share drive no flow of heat that an estimate could show."""
TOO_COLD = 0.1
"""A CV that lacks this share of its kinetic energy has its mass off by as much. One on the parent
of a Drude particle lacks a few percent, which is the Drude particle's mass and rightly counted."""

_SAMPLERS = ("openmm.app.simulatedtempering", "openmm.app.expandedensemblesampler")
"""Each of these modules does its work in a reporter, whose class it keeps to itself."""
_AMD_VARIABLES = ({"alpha", "E"}, {"alphaGroup", "EGroup"})

UNBIASED = "Record an unbiased run."


def find_doubts(
    simulation: Any, thermostat: Thermostat, cvs: CVSet, molecules: Molecules
) -> tuple[str, ...]:
    """One sentence or two for each, with the cause and the remedy."""
    return (
        *_biases(simulation),
        *_unequal_heat(active_integrator(simulation), thermostat),
        *_cold_cvs(simulation.context, thermostat, cvs, molecules),
    )


def _biases(simulation: Any) -> Iterator[str]:
    integrator = active_integrator(simulation)
    forces = simulation.system.getForces()
    if any(is_tabulated_bias(force) and is_applied(force, integrator) for force in forces):
        yield (
            "The System has a tabulated bias on collective variables, as metadynamics adds, which "
            f"changes both the landscape and the kinetics. {BIAS_REMEDY}"
        )
    if any(type(reporter).__module__ in _SAMPLERS for reporter in simulation.reporters):
        yield (
            "The run is under simulated tempering or another expanded ensemble, whose bias moves "
            f"it between temperatures or Hamiltonians. {UNBIASED}"
        )
    steps = CustomSteps.of(integrator)
    boosted = any(name in steps.used for name in ("modify", "modifyGroup"))
    if boosted and any(names <= steps.variables.keys() for names in _AMD_VARIABLES):
        yield (
            "The integrator is one of accelerated MD (aMD), whose boost is a bias that lowers the "
            f"barriers. {UNBIASED}"
        )


def is_applied(force: openmm.Force, integrator: Any) -> bool:
    """False for a Force that is only there to be measured."""
    return bool(integrator.getIntegrationForceGroups() >> force.getForceGroup() & 1)


def is_tabulated_bias(force: openmm.Force) -> bool:
    """Whether it is a table on CVs, and no drive. None of OpenMM's force fields has such a one."""
    if not isinstance(force, openmm.CustomCVForce) or force.getName().startswith(PREFIX):
        return False
    return force.getNumTabulatedFunctions() > 0


def _unequal_heat(integrator: Any, thermostat: Thermostat) -> Iterator[str]:
    if isinstance(integrator, getattr(openmm, "QTBIntegrator", ())):  # Not in OpenMM 8.2.
        yield (
            "The quantum thermal bath (QTBIntegrator) breaks equipartition: fast motions are "
            "hotter than its temperature, so masses and frictions come out wrong. Record with a "
            "classical thermostat, such as LangevinMiddleIntegrator."
        )
    baths = thermostat.baths
    if baths and max(baths) - min(baths) > OTHER_BATH * max(baths):
        yield (
            f"The run has thermostats at different temperatures, from {min(baths):g} to "
            f"{max(baths):g} K, so heat flows through it and equipartition fails. Set them all to "
            "one temperature."
        )


def _cold_cvs(context: Any, thermostat: Thermostat, cvs: CVSet, molecules: Molecules) -> list[str]:
    """CVs that move with a pair's relative coordinate, which a dual thermostat keeps cold."""
    if not thermostat.cold_pairs:
        return []
    first, second, cold = map(np.array, zip(*thermostat.cold_pairs))
    lack = np.abs(1 - cold / thermostat.temperature) if thermostat.temperature else np.ones(1)
    masses, (positions, box) = molecules.masses, current_frame(context, molecules.periodic)
    inverse = np.divide(1, masses, out=np.zeros_like(masses), where=masses > 0)[:, None]
    reduced = masses[first] * masses[second] / (masses[first] + masses[second])
    names = []
    for name, cv in zip(cvs.labels["names"], cvs.bound):
        gradient = np.zeros_like(positions[0])
        with np.errstate(all="ignore"):
            np.add.at(gradient, cv.atoms, cv.evaluate(positions[:, cv.atoms], box)[1][0])
        motion = gradient * inverse
        missing = np.sum(lack * reduced * np.sum((motion[first] - motion[second]) ** 2, axis=1))
        # A Drude particle starts on its parent, where their distance has no gradient.
        if np.isnan(missing) or missing > TOO_COLD * np.vdot(gradient, motion):
            names.append(name)
    if not names:
        return []
    return [
        f"The motion of Drude particles, or within other pairs, is kept at {cold.min():g} K, which "
        f"breaks equipartition for {quoted(names)}. Use CVs of the parent atoms, or of each "
        "pair's centre of mass."
    ]
