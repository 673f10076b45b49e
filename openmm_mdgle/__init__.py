"""Memory friction from OpenMM runs: the multi-dimensional, non-equilibrium Mori GLE."""

from . import limits
from .correlation.correlations import Correlations
from .correlation.stationary import Correlator
from .correlation.two_time import TwoTimeCorrelator
from .correlation.two_time_correlations import TwoTimeCorrelations
from .cvs.base import CV
from .cvs.geometric import Angle, Dihedral, Distance, Position
from .drives.forces import Drive, Pull, Trap
from .estimation.closed_forms import local_terms
from .estimation.correlate import correlate
from .estimation.driven_embedding import embed_driven
from .estimation.driven_extraction import extract_driven
from .estimation.extraction import extract
from .estimation.fitting import fit
from .estimation.landscape import free_energy
from .estimation.regimes import classify
from .estimation.replicas import fold
from .feedback import MdgleWarning
from .integrators.openmm_engine import create_simulation
from .integrators.openmm_integrator import GLEIntegrator
from .integrators.simulation import Interrupted, simulate
from .integrators.step_size import safe_step
from .integrators.two_time import simulate_two_time
from .io.hdf5 import FileFormatError
from .io.reading import read
from .io.results import load, save
from .models.driven import DrivenGLE, LocalTerms
from .models.embedded import GLEModel
from .models.mori import MoriGLE
from .models.potentials import HarmonicPotential
from .models.regime import Regime
from .models.tabulated import TabulatedPotential
from .models.walkers import Trajectory
from .recording.ensemble import run_ensemble
from .recording.probe import probe_drive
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
    "DrivenGLE",
    "FileFormatError",
    "GLEIntegrator",
    "GLEModel",
    "HarmonicPotential",
    "Interrupted",
    "LocalTerms",
    "MdgleWarning",
    "MoriGLE",
    "Position",
    "Pull",
    "Regime",
    "Series",
    "TabulatedPotential",
    "Trajectory",
    "Trap",
    "TwoTimeCorrelations",
    "TwoTimeCorrelator",
    "__version__",
    "classify",
    "correlate",
    "create_simulation",
    "embed_driven",
    "extract",
    "extract_driven",
    "fit",
    "fold",
    "free_energy",
    "limits",
    "load",
    "local_terms",
    "probe_drive",
    "read",
    "run_ensemble",
    "safe_step",
    "save",
    "simulate",
    "simulate_two_time",
]
