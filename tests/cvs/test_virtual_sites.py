import numpy as np
import openmm
import pytest

import openmm_mdgle as mdgle
from openmm_mdgle.cvs.bound import Molecules
from openmm_mdgle.cvs.collection import CVSet

BOX = np.array([[3.0, 0.0, 0.0], [0.9, 2.8, 0.0], [-0.7, 1.1, 2.9]])
MASSES = np.tile([16.0, 1.0, 1.0, 0.0], 3)
RNG = np.random.default_rng(0)
X = np.repeat(0.25 * np.eye(3), 4, axis=0) + RNG.normal(0, 0.06, (12, 3))
V = RNG.normal(size=(12, 3)) * (MASSES > 0)[:, None]
EVERY = list(range(12))
CVS = [
    mdgle.RadiusOfGyration(EVERY),
    mdgle.RadiusOfGyration(EVERY, mass_weighted=True, name="by mass"),
    mdgle.RMSD(X[::-1], EVERY),
    mdgle.Distance(3, EVERY[4:]),
    mdgle.Contacts([3, 7], EVERY[8:], 0.4),
    mdgle.Position(EVERY, "y") + mdgle.Position(3, "x"),
]


def waters():
    """Three molecules, each with a site that is not linear in its atoms."""
    system = openmm.System()
    for mass in MASSES:
        system.addParticle(mass)
    for k in (0, 4, 8):
        system.setVirtualSite(k + 3, openmm.OutOfPlaneSite(k, k + 1, k + 2, 0.2, 0.3, 5.0))
    system.setDefaultPeriodicBoxVectors(*BOX)
    return Molecules(MASSES, True, None, system)


def whole_and_by_hand(x):
    x = x.copy()
    first, second = x[1::4] - x[::4], x[2::4] - x[::4]
    x[3::4] = x[::4] + 0.2 * first + 0.3 * second + 5.0 * np.cross(first, second)
    cvs = CVSet(CVS, Molecules(MASSES, False))
    return cvs.evaluate(x[None, cvs.atoms], None)[0]


def test_groups_with_virtual_sites_are_made_whole():
    split = X + np.repeat([[0, 0, 0], [1, 0, -1], [-2, 1, 1]], 4, axis=0) @ BOX
    values, rates = CVSet(CVS, waters()).evaluate(split[None], BOX[None], V[None])
    ahead, behind = (whole_and_by_hand(X + h * V) for h in (1e-6, -1e-6))
    assert values == pytest.approx(whole_and_by_hand(X))
    assert rates == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)
