"""Memory friction from OpenMM runs: the multi-dimensional, non-equilibrium Mori GLE."""

from . import limits
from .correlation.correlations import Correlations
from .correlation.stationary import Correlator
from .cvs.base import CV
from .cvs.geometric import Angle, Dihedral, Distance, Position
from .drives.forces import Drive, Pull, Trap
from .estimation.correlate import correlate
from .estimation.extraction import extract
from .estimation.fitting import fit
from .estimation.landscape import free_energy
from .estimation.regimes import classify
from .feedback import MdgleWarning
from .integrators.openmm_engine import create_simulation
from .integrators.openmm_integrator import GLEIntegrator
from .integrators.simulation import Interrupted, simulate
from .integrators.step_size import safe_step
from .io.hdf5 import FileFormatError
from .io.reading import read
from .io.results import load, save
from .models.embedded import GLEModel
from .models.mori import MoriGLE
from .models.potentials import HarmonicPotential
from .models.regime import Regime
from .models.tabulated import TabulatedPotential
from .models.walkers import Trajectory
from .recording.reporter import CVReporter
from .series import Series
from .version import __version__

__all__ = [
    "CV",
    "Angle",
    "CVReporter",
    "Correlations",
    "Correlator",
    "Dihedral",
    "Distance",
    "Drive",
    "FileFormatError",
    "GLEIntegrator",
    "GLEModel",
    "HarmonicPotential",
    "Interrupted",
    "MdgleWarning",
    "MoriGLE",
    "Position",
    "Pull",
    "Regime",
    "Series",
    "TabulatedPotential",
    "Trajectory",
    "Trap",
    "__version__",
    "classify",
    "correlate",
    "create_simulation",
    "extract",
    "fit",
    "free_energy",
    "limits",
    "load",
    "read",
    "safe_step",
    "save",
    "simulate",
]
