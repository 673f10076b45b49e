"""Two channels through one barrier, and CVs that have nothing to do with it.

In kT, with w = exp(−x²/0.3):  U = 8 (x² − 1)² + (1.5 + 6w)(y² − 1)² + y (1.5w − 0.7(1 − w)).
The wells favour y = 1 and the barrier y = −1, where y hardly ever changes.
"""

import numba
import numpy as np
import openmm

import openmm_mdgle as mdgle
from tests.networks import KT
from tests.systems import simulation_of

DIFFUSION, TIME, SPRING, STEP, STRIDE = (0.05, 0.2), 11_600.0, 120.0, 0.001, 20
"""`TIME` is from x = −1 to 1, in ps."""
REGIONS = (None, -1), (1, None)
NAMES = ["x", "y", "fast", "slow", "copy"]


@numba.njit
def _window(center, n_frames, seed, ridge):
    np.random.seed(seed)
    frames, x, y, slow = np.empty((n_frames, 3)), center, 1.0, 1.0
    for frame in range(n_frames):
        for _ in range(STRIDE):
            w, noise = np.exp(-x * x / 0.3), np.random.randn(3) * np.sqrt(2 * STEP)
            along = 32 * x * (x * x - 1) + SPRING * (x - center)
            along -= 2 * x / 0.3 * w * (ridge * (y * y - 1) ** 2 + 2.2 * y)
            across = 4 * (1.5 + ridge * w) * y * (y * y - 1) + 2.2 * w - 0.7
            x += -DIFFUSION[0] * STEP * along + np.sqrt(DIFFUSION[0]) * noise[0]
            y += -DIFFUSION[1] * STEP * across + np.sqrt(DIFFUSION[1]) * noise[1]
            slow += -0.2 * STEP * 18 * slow * (slow * slow - 1) + np.sqrt(0.2) * noise[2]
        frames[frame] = x, y, slow
    return frames


def ladder(seed, picoseconds=200, ridge=6.0):
    """15 windows in x, started from y = 1. With no `ridge`, y acts as much but mixes well.

    The bystanders are white noise, a double well as slow as y, and x plus a slow drift.
    """
    rng, windows, n = np.random.default_rng(seed), [], round(picoseconds / STEP / STRIDE)
    for center in np.linspace(-1.3, 1.3, 15):
        x, y, slow = _window(center, n, rng.integers(2**31), ridge).T
        copy = x + 0.002 * np.cumsum(rng.normal(size=n))
        values = np.column_stack([x, y, rng.normal(size=n), slow, copy])
        run = mdgle.Series(values, STEP * STRIDE, names=NAMES, temperature=300)
        windows.append(run.with_bias(mdgle.Trap("x", center, SPRING * KT)))
    return windows


def in_openmm():
    """Two Brownian particles, whose x coordinates are x and y, and the CVs of those."""
    energy = "8*(x1^2-1)^2 + (1.5+6*w)*(x2^2-1)^2 + x2*(2.2*w-0.7) + 10*(y1^2+z1^2+y2^2+z2^2)"
    force = openmm.CustomCompoundBondForce(2, f"{KT}*({energy}); w=exp(-x1^2/0.3)")
    system = openmm.System()
    force.addBond([system.addParticle(KT / diffusion) for diffusion in DIFFUSION])
    system.addForce(force)
    integrator = openmm.BrownianIntegrator(300, 1, 0.002)
    cvs = [mdgle.Position(k, "x", name=name) for k, name in enumerate("xy")]
    return simulation_of(system, integrator, [[-1, 0, 0], [1, 0, 0]]), *cvs
