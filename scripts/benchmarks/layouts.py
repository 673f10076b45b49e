"""Ways to lay a matrix GLE out in OpenMM. The rivals do a step's work, but are only timed."""

from collections.abc import Callable

import numpy as np
import openmm

import openmm_mdgle as mdgle

from .common import Rows, best_times, model

Setup = tuple[openmm.System, openmm.Integrator]
DT = 0.005


def _particles(count: int, force: openmm.Force | None) -> openmm.System:
    system = openmm.System()
    for _ in range(count):
        system.addParticle(1.0)
    if force is not None:
        system.addForce(force)
    return system


def _wells(count: int) -> openmm.Force:
    force = openmm.CustomExternalForce("20*(x^2+y^2+z^2)+5*x*y")
    for i in range(count):
        force.addParticle(i)
    return force


def _mix(
    integrator: openmm.CustomIntegrator, names: list[str], product: Callable[[str], str]
) -> None:
    """t = forward·z + noise, then z = backward·t."""
    for i, name in enumerate(names):
        for variable in {name, f"t{i}"} - {"v"}:
            integrator.addPerDofVariable(variable, 0)
    for i in range(len(names)):
        integrator.addComputePerDof(f"t{i}", "+".join(map(product, names)) + "+0.1*gaussian")
    for name in names:
        integrator.addComputePerDof(name, "+".join(product(f"t{i}") for i in range(len(names))))


def _factor() -> str:
    return f"({np.random.uniform(-0.1, 0.1):.6f})"


def vectors(d: int, n_walkers: int) -> Setup:
    """CVs in x, y and z of one particle, mixed by vector expressions. Real Forces, d ≤ 3."""

    def product(name: str) -> str:
        rows = (f"dot(vector({_factor()},{_factor()},{_factor()}),{name})" for _ in range(3))
        return f"vector({','.join(rows)})"

    integrator = openmm.CustomIntegrator(DT)
    integrator.addComputePerDof("v", f"v+dt*{product('f')}")
    integrator.addComputePerDof("x", "x+dt*v/2")
    _mix(integrator, ["v", *(f"s{i}" for i in range(1, -(-4 * d // 3)))], product)
    integrator.addComputePerDof("x", "x+dt*v/2")
    return _particles(n_walkers, _wells(n_walkers)), integrator


def scalars(d: int, n_walkers: int) -> Setup:
    """x, y and z are three walkers. Any d, but the gradient is written into the integrator."""
    integrator, places = openmm.CustomIntegrator(DT), [f"q{i}" for i in range(d)]
    for name in places:
        integrator.addPerDofVariable(name, 0)
    for i in range(d):
        integrator.addComputePerDof(
            f"z{i}", f"z{i}+dt*(" + "+".join(f"{_factor()}*{q}" for q in places) + ")"
        )
    for half in range(2):
        for i, q in enumerate(places):
            integrator.addComputePerDof(q, f"{q}+dt*z{i}/2")
        if not half:
            _mix(integrator, [f"z{i}" for i in range(4 * d)], lambda name: f"{_factor()}*{name}")
    return _particles(-(-n_walkers // 3), None), integrator


def springs(d: int, n_walkers: int) -> Setup:
    """Damped auxiliary particles on springs. Real Forces, but only some kernels."""
    size = -(-4 * d // 3)
    system, bonds = (
        _particles(n_walkers * size, _wells(n_walkers)),
        openmm.CustomCompoundBondForce(2, "(x1-x2)^2+(y1-y2)^2+(z1-z2)^2"),
    )
    for k in range(n_walkers, n_walkers * size):
        bonds.addBond([k % n_walkers, k])
    system.addForce(bonds)
    return system, openmm.LangevinMiddleIntegrator(300, 1, DT)


def products(d: int, n_walkers: int) -> Setup:
    """Ours: matrix products as forces. Real Forces, any d and any kernel."""
    integrator = mdgle.GLEIntegrator(model(d), DT, n_walkers=n_walkers)
    return integrator.create_system(), integrator


def _speed(layout: Callable[[int, int], Setup], d: int, n_walkers: int) -> float:
    system, integrator = layout(d, n_walkers)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.zeros((system.getNumParticles(), 3)))
    n_steps = 20_000 // n_walkers
    return n_walkers * n_steps / best_times(lambda: integrator.step(n_steps), repeats=3)[0]


def speeds() -> Rows:
    """Walker-steps a second on Reference, for 1 and for 1,000 walkers."""
    for d in (2, 4):
        ours = np.array([_speed(products, d, n) for n in (1, 1000)])
        for rival in (vectors, scalars, springs)[d > 3 :]:
            theirs = np.array([_speed(rival, d, n) for n in (1, 1000)])
            yield (
                f"`GLEIntegrator`, d = {d}, 1 / 1,000 walkers",
                "{:.2g} / {:.2g} steps/s".format(*ours),
                "{}, {:.2g} / {:.2g}".format(rival.__name__, *theirs),
                "{:.2f}× / {:.2f}×".format(*ours / theirs),
                "",
            )
