"""Memory friction from OpenMM runs: the multi-dimensional, non-equilibrium Mori GLE."""

from . import limits, molecules
from .adaptive.measure import MeasuredRate, measure_rate
from .analysis.bead_plots import plot_beads, plot_pairs
from .analysis.biased_plots import plot_pulls, plot_windows
from .analysis.plots import (
    plot_correlations,
    plot_driven_terms,
    plot_kernel,
    plot_landscape,
    plot_two_time,
    plot_validation,
)
from .analysis.profile_plots import plot_profiles, plot_refinement
from .analysis.report import write_report
from .analysis.suggestion_plot import plot_suggestion
from .assessment.orthogonal import orthogonal_force
from .assessment.validation import validate
from .assessment.verdict import Validation
from .beads.fit import fit_beads
from .beads.mapping import BeadMap
from .beads.model import BeadModel
from .beads.pair_fit import fit_pairs
from .beads.pairs import PairPotentials
from .beads.reading import read_beads
from .beads.reporter import BeadReporter
from .beads.validation import BeadValidation, validate_beads
from .biases.hills import Hills
from .core.findings import Finding, MdgleWarning
from .correlation.correlations import Correlations
from .correlation.stationary import Correlator
from .correlation.two_time import TwoTimeCorrelator
from .correlation.two_time_correlations import TwoTimeCorrelations
from .cvs.backbone import backbone_dihedrals, phi, psi
from .cvs.base import CV, ForceCV, LinearCombination
from .cvs.counts import Contacts, HydrogenBonds
from .cvs.dipole import Dipole
from .cvs.geometric import Angle, Dihedral, Distance, Position
from .cvs.shapes import RMSD, RadiusOfGyration
from .data.merging import merge
from .data.replicas import fold, isotropic
from .data.source import correlate
from .diagnostics.regimes import classify
from .diagnostics.suggestion import Suggestion, suggest_cvs
from .drives.forces import Drive, Pull, Trap
from .estimation.driven.closed_forms import local_terms
from .estimation.driven.embedding import embed_driven
from .estimation.driven.extraction import extract_driven
from .estimation.driven.pulls import pull_profile
from .estimation.driven.response import response
from .estimation.fit import fit
from .estimation.kernel.extraction import extract
from .estimation.landscape.free_energy import free_energy
from .integrators.beads import BeadIntegrator
from .integrators.openmm_engine import create_simulation
from .integrators.openmm_integrator import GLEIntegrator
from .integrators.simulation import Interrupted, simulate
from .integrators.step_size import safe_step
from .integrators.two_time import simulate_two_time
from .io.hdf5 import FileFormatError
from .io.hills_file import read_hills
from .io.lag_tables import read_correlations
from .io.reading import read
from .io.saving import load, save
from .io.trajectories import read_trajectory
from .io.window_files import read_windows
from .kinetics.passages import PassageTimes, first_passage_times, simulate_passages
from .kinetics.permeability import Permeability, permeability
from .kinetics.rates import Rate, rate
from .kinetics.rescaled import RescaledTime, rescaled_time
from .models.bead_run import BeadRun
from .models.driven import DrivenGLE, LocalTerms
from .models.gle_model import GLEModel
from .models.mori import MoriGLE
from .models.pull_profiles import PullProfile
from .models.regime import Regime
from .models.response import Response
from .models.toy import double_well
from .models.walkers import Trajectory
from .potentials.base import Potential
from .potentials.free_energy import FreeEnergy
from .potentials.harmonic import HarmonicPotential
from .potentials.mixture import MixturePotential
from .potentials.tabulated import TabulatedPotential
from .recording.ensemble import run_ensemble
from .recording.probe import probe_drive
from .recording.reporter import CVReporter
from .recording.umbrella import run_windows
from .series import Series
from .version import __version__

__all__ = [
    "CV",
    "RMSD",
    "Angle",
    "BeadIntegrator",
    "BeadMap",
    "BeadModel",
    "BeadReporter",
    "BeadRun",
    "BeadValidation",
    "CVReporter",
    "Contacts",
    "Correlations",
    "Correlator",
    "Dihedral",
    "Dipole",
    "Distance",
    "Drive",
    "DrivenGLE",
    "FileFormatError",
    "Finding",
    "ForceCV",
    "FreeEnergy",
    "GLEIntegrator",
    "GLEModel",
    "HarmonicPotential",
    "Hills",
    "HydrogenBonds",
    "Interrupted",
    "LinearCombination",
    "LocalTerms",
    "MdgleWarning",
    "MeasuredRate",
    "MixturePotential",
    "MoriGLE",
    "PairPotentials",
    "PassageTimes",
    "Permeability",
    "Position",
    "Potential",
    "Pull",
    "PullProfile",
    "RadiusOfGyration",
    "Rate",
    "Regime",
    "RescaledTime",
    "Response",
    "Series",
    "Suggestion",
    "TabulatedPotential",
    "Trajectory",
    "Trap",
    "TwoTimeCorrelations",
    "TwoTimeCorrelator",
    "Validation",
    "__version__",
    "backbone_dihedrals",
    "classify",
    "correlate",
    "create_simulation",
    "double_well",
    "embed_driven",
    "extract",
    "extract_driven",
    "first_passage_times",
    "fit",
    "fit_beads",
    "fit_pairs",
    "fold",
    "free_energy",
    "isotropic",
    "limits",
    "load",
    "local_terms",
    "measure_rate",
    "merge",
    "molecules",
    "orthogonal_force",
    "permeability",
    "phi",
    "plot_beads",
    "plot_correlations",
    "plot_driven_terms",
    "plot_kernel",
    "plot_landscape",
    "plot_pairs",
    "plot_profiles",
    "plot_pulls",
    "plot_refinement",
    "plot_suggestion",
    "plot_two_time",
    "plot_validation",
    "plot_windows",
    "probe_drive",
    "psi",
    "pull_profile",
    "rate",
    "read",
    "read_beads",
    "read_correlations",
    "read_hills",
    "read_trajectory",
    "read_windows",
    "rescaled_time",
    "response",
    "run_ensemble",
    "run_windows",
    "safe_step",
    "save",
    "simulate",
    "simulate_passages",
    "simulate_two_time",
    "suggest_cvs",
    "validate",
    "validate_beads",
    "write_report",
]
