"""Monte Carlo methods with honest error bars.

The subpackages `finite`, `graphical`, `variational`, `plot` and `testing` load when first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcframe import plugins
from mcframe.adaptation.adapter import Adapter, Tuning
from mcframe.adaptation.adaptive import AdaptiveKernel, AdaptiveProposal, Plan
from mcframe.adaptation.coordinates.learned_coordinates import LearnedCoordinates
from mcframe.adaptation.equilibrium import Equilibrium
from mcframe.adaptation.mass_matrix import MassMatrix
from mcframe.adaptation.mixture.block_fit import BlockFit
from mcframe.adaptation.mixture.mixture_fit import MixtureFit
from mcframe.adaptation.mixture.move_shares import MoveShares
from mcframe.adaptation.mixture.settling import MixtureSettling
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.slice_widths import SliceWidths
from mcframe.adaptation.stage import OwnTuning, Stage
from mcframe.adaptation.staged import Staged
from mcframe.adaptation.step_size import StepSize
from mcframe.adaptation.tails.scale_tails import ScaleTails
from mcframe.adaptation.trajectory_length import TrajectoryLength
from mcframe.adaptation.walk_covariance import WalkCovariance
from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import (
    ConvergenceWarning,
    DensityWarning,
    Error,
    InputError,
    PluginWarning,
    SamplingError,
)
from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.results import Diagnostic, Estimate, Estimator, Finding, StreamingEstimator
from mcframe.core.state import State, Window
from mcframe.core.target import Distribution, Target
from mcframe.core.trace import Trace
from mcframe.core.version import __version__ as __version__
from mcframe.diagnostics.acceptance_rate import AcceptanceRate
from mcframe.diagnostics.agreement import Agreement
from mcframe.diagnostics.divergences import Divergences
from mcframe.diagnostics.ess import Ess
from mcframe.diagnostics.geweke import Geweke
from mcframe.diagnostics.pareto_k import ParetoK
from mcframe.diagnostics.rhat import RHat
from mcframe.diagnostics.standard_error import StandardError
from mcframe.distributions.adaptive_rejection import AdaptiveRejection
from mcframe.distributions.box_muller import BoxMuller
from mcframe.distributions.empirical import Empirical
from mcframe.distributions.gaussian_copula import GaussianCopula
from mcframe.distributions.inverse_cdf import InverseCdf
from mcframe.distributions.prior_transform import PriorTransform
from mcframe.distributions.rejection import Rejection
from mcframe.distributions.truncated import Truncated
from mcframe.distributions.uniform_on import UniformOn
from mcframe.estimators.control_variates import ControlVariates
from mcframe.estimators.function_of_means import FunctionOfMeans
from mcframe.estimators.hdi import Hdi
from mcframe.estimators.log_normalizer import LogNormalizer
from mcframe.estimators.mean import Mean
from mcframe.estimators.predictive import predict
from mcframe.estimators.probability import Probability
from mcframe.estimators.quantile import Quantile
from mcframe.estimators.rao_blackwell import RaoBlackwell
from mcframe.estimators.reweighting import chi_square, pareto_smooth, resample
from mcframe.estimators.running import running
from mcframe.estimators.variance import Variance
from mcframe.evaluation.views import View
from mcframe.kernels.block_steps import BlockSteps
from mcframe.kernels.composite.cycle import Cycle
from mcframe.kernels.composite.mixture import Mixture
from mcframe.kernels.default.stages import default_stages
from mcframe.kernels.ensemble.differential_evolution import DifferentialEvolution
from mcframe.kernels.ensemble.stretch import Stretch
from mcframe.kernels.gibbs.gibbs import Gibbs
from mcframe.kernels.hmc.hamiltonian import Hamiltonian
from mcframe.kernels.hmc.langevin import Langevin
from mcframe.kernels.hmc.no_u_turn import NoUTurn
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.reparameterized import Reparameterized
from mcframe.kernels.slice.slice import Slice
from mcframe.kernels.tempering.parallel_tempering import ParallelTempering
from mcframe.plugins import hookimpl
from mcframe.proposals.independent import Independent
from mcframe.proposals.integer_walk import IntegerWalk
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.proposals.random_walk import RandomWalk
from mcframe.proposals.uniform_walk import UniformWalk
from mcframe.report.arviz import to_arviz
from mcframe.report.diagnosis import diagnose
from mcframe.report.export import to_columns, to_csv
from mcframe.report.summary import summary
from mcframe.runtime.recorder import Draws
from mcframe.runtime.store import load
from mcframe.samplers.abc import AbcRejection, AbcSmc
from mcframe.samplers.independent.direct import DirectSampler
from mcframe.samplers.independent.importance import ImportanceSampler
from mcframe.samplers.loop.engine import Engine
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.mcmc.sampler import Sampler
from mcframe.samplers.mcmc.schedules import (
    GeometricCooling,
    LinearCooling,
    LogarithmicCooling,
    Schedule,
)
from mcframe.samplers.nested import NestedSampler
from mcframe.samplers.rare_event.sampler import RareEventSampler
from mcframe.samplers.smc import SmcSampler
from mcframe.spaces import (
    Correlation,
    Covariance,
    Fixed,
    Integer,
    Interval,
    Named,
    Ordered,
    Periodic,
    Positive,
    Real,
    Simplex,
    Space,
)
from mcframe.targets.compiled import Compiled
from mcframe.targets.density import Density
from mcframe.targets.jax_density import JaxDensity
from mcframe.targets.jax_space import JaxSpace
from mcframe.targets.noisy_posterior import NoisyPosterior
from mcframe.targets.observed_model import ObservedModel
from mcframe.targets.posterior import Posterior
from mcframe.transforms.transform import Transform

__all__ = [
    "AbcRejection",
    "AbcSmc",
    "AcceptanceRate",
    "Adapter",
    "AdaptiveKernel",
    "AdaptiveProposal",
    "AdaptiveRejection",
    "Agreement",
    "BlockFit",
    "BlockSteps",
    "BoxMuller",
    "BurnInSchedule",
    "Capabilities",
    "Compiled",
    "ControlVariates",
    "ConvergenceWarning",
    "Correlation",
    "Covariance",
    "CrankNicolson",
    "Cycle",
    "Density",
    "DensityWarning",
    "Diagnostic",
    "DifferentialEvolution",
    "DirectSampler",
    "Distribution",
    "Divergences",
    "Draws",
    "Empirical",
    "Engine",
    "Equilibrium",
    "Error",
    "Ess",
    "Estimate",
    "Estimator",
    "Finding",
    "Fixed",
    "FunctionOfMeans",
    "GaussianCopula",
    "GeometricCooling",
    "Geweke",
    "Gibbs",
    "Hamiltonian",
    "Hdi",
    "ImportanceSampler",
    "Independent",
    "InputError",
    "Integer",
    "IntegerWalk",
    "Interval",
    "InverseCdf",
    "JaxDensity",
    "JaxSpace",
    "Kernel",
    "Langevin",
    "LearnedCoordinates",
    "LinearCooling",
    "LogNormalizer",
    "LogarithmicCooling",
    "MassMatrix",
    "Mean",
    "MetropolisHastings",
    "Mixture",
    "MixtureFit",
    "MixtureSettling",
    "MoveShares",
    "Named",
    "NestedSampler",
    "NoUTurn",
    "NoisyPosterior",
    "ObservedModel",
    "Ordered",
    "OwnTuning",
    "ParallelTempering",
    "ParetoK",
    "Periodic",
    "Pipeline",
    "Plan",
    "PluginWarning",
    "Positive",
    "Posterior",
    "PriorTransform",
    "Probability",
    "Proposal",
    "Quantile",
    "RHat",
    "RandomWalk",
    "RaoBlackwell",
    "RareEventSampler",
    "Real",
    "Rejection",
    "Reparameterized",
    "Sampler",
    "SamplingError",
    "ScaleTails",
    "Schedule",
    "Simplex",
    "Slice",
    "SliceWidths",
    "SmcSampler",
    "Space",
    "Stage",
    "Staged",
    "StandardError",
    "State",
    "StepSize",
    "StreamingEstimator",
    "Stretch",
    "Target",
    "Trace",
    "TrajectoryLength",
    "Transform",
    "Truncated",
    "Tuning",
    "UniformOn",
    "UniformWalk",
    "Variance",
    "View",
    "WalkCovariance",
    "Window",
    "chi_square",
    "default_stages",
    "diagnose",
    "hookimpl",
    "load",
    "pareto_smooth",
    "plugins",
    "predict",
    "resample",
    "running",
    "summary",
    "to_arviz",
    "to_columns",
    "to_csv",
]

if TYPE_CHECKING:
    from mcframe import finite as finite
    from mcframe import graphical as graphical
    from mcframe import plot as plot
    from mcframe import testing as testing
    from mcframe import variational as variational
else:

    def __getattr__(name: str) -> Any:
        if name in ("finite", "graphical", "plot", "testing", "variational"):
            return importlib.import_module(f"mcframe.{name}")
        raise AttributeError(f"module 'mcframe' has no attribute {name!r}")
