"""Small OpenMM systems and models that several tests share."""

import numpy as np
import openmm
from openmm import app
from scipy.linalg import expm

import openmm_mdgle as mdgle
from tests.networks import KT, TEMPERATURE


def simulation_of(system, integrator, positions, seed=1, platform="Reference"):
    topology = app.Topology()
    residue = topology.addResidue("X", topology.addChain())
    for i in range(system.getNumParticles()):
        topology.addAtom(f"X{i}", None, residue)
    if hasattr(integrator, "setRandomNumberSeed"):
        integrator.setRandomNumberSeed(seed)
    platform = openmm.Platform.getPlatformByName(platform)
    simulation = app.Simulation(topology, system, integrator, platform)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(TEMPERATURE, seed)
    return simulation


def chain_system(spring=2000.0):
    """Four tethered beads on springs."""
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    tether = openmm.CustomExternalForce("20*(x^2+y^2+z^2)")
    for i, mass in enumerate([12.0, 16.0, 14.0, 10.0]):
        system.addParticle(mass)
        tether.addParticle(i)
    for i in range(3):
        bonds.addBond(i, i + 1, 0.3, spring)
    system.addForce(bonds)
    system.addForce(tether)
    return system


CHAIN = np.array([[-0.3, 0.1, 0.0], [0.0, 0.0, 0.0], [0.1, 0.3, 0.0], [0.2, 0.3, 0.3]])


def chain(seed=1, drives=(), integrator=None, system=None):
    system = system or chain_system()
    for drive in drives:
        drive.attach(system)
    integrator = integrator or openmm.LangevinMiddleIntegrator(TEMPERATURE, 1.0, 0.004)
    return simulation_of(system, integrator, CHAIN, seed)


def chain_cvs():
    return [mdgle.Distance(0, 1, name="r"), mdgle.Position(2, "x", name="x")]


def coupled(d, seed=0):
    """Mass, spring, frictions and times of a model with unequal scales and no zero in a matrix."""
    rng = np.random.default_rng(seed)
    scale = np.geomspace(0.2, 5.0, d)

    def matrix(size):
        a = rng.normal(size=(d, d)) / np.sqrt(d)
        return size * (0.6 * np.eye(d) + 0.4 * a @ a.T) * np.outer(scale, scale)

    return matrix(2.0), matrix(40.0), [matrix(6.0), matrix(4.0)], [0.1, 0.6]


def harmonic_model(d, seed=0):
    mass, spring, frictions, times = coupled(d, seed)
    potential = mdgle.HarmonicPotential(np.arange(d) + 1.0, spring)
    return mdgle.GLEModel.from_exponentials(
        mass, potential, frictions, times, temperature=TEMPERATURE
    )


def exact_correlation(d, times, seed=0):
    """⟨X(t) X(0)ᵀ⟩ of `harmonic_model`, from an embedding in forces that the package never uses."""
    mass, spring, (first, second), (fast, slow) = coupled(d, seed)
    inverse, one, zero = np.linalg.inv(mass), np.eye(d), np.zeros((d, d))
    generator = np.block(
        [
            [zero, one, zero, zero],
            [-inverse @ spring, zero, inverse, inverse],
            [zero, -first / fast, -one / fast, zero],
            [zero, -second / slow, zero, -one / slow],
        ]
    )
    gram = KT * np.block([[np.linalg.inv(spring), zero], [zero, inverse]])
    return expm(np.multiply.outer(times, generator))[..., : 2 * d, : 2 * d] @ gram


def double_well_energy(x, y):
    return KT * (3.0 * (x**2 - 1) ** 2 + 0.5 * ((y - 4 * x) / 5) ** 2)


def double_well(friction=1.0):
    """Two wells 3 kT deep along x, coupled to y through the potential, the mass and the kernel."""
    axes = [np.linspace(-1.9, 1.9, 39), np.linspace(-32, 32, 33)]
    energies = double_well_energy(*np.meshgrid(*axes, indexing="ij"))
    scale = np.outer([1.0, 0.1], [1.0, 0.1])
    frictions = [np.array([[6.0, 2.0], [2.0, 5.0]]), np.array([[8.0, -2.0], [-2.0, 4.0]])]
    return mdgle.GLEModel.from_exponentials(
        np.array([[1.0, 0.3], [0.3, 1.2]]) * scale,
        mdgle.TabulatedPotential(axes, energies),
        [friction * matrix * scale for matrix in frictions],
        [0.08, 0.5],
        temperature=TEMPERATURE,
        names=["x", "y"],
    )


def z_scores(samples, exact):
    """How far the mean over the first axis is from the exact value, in standard errors."""
    return (samples.mean(axis=0) - exact) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))
