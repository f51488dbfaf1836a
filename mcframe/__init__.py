"""Monte Carlo methods with honest error bars."""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "core.errors": "ConvergenceWarning DensityWarning Error InputError PluginWarning SamplingError",
    "core.kernel": "Kernel Proposal",
    "core.results": "Diagnostic Estimate Estimator Finding",
    "core.spaces": "Integer Interval Named Ordered Positive Real Simplex Space",
    "core.state": "State Window",
    "core.target": "Distribution Target",
    "core.trace": "Trace",
    "diagnostics.acceptance_rate": "AcceptanceRate",
    "diagnostics.agreement": "Agreement",
    "diagnostics.divergences": "Divergences",
    "diagnostics.ess": "Ess",
    "diagnostics.geweke": "Geweke",
    "diagnostics.pareto_k": "ParetoK",
    "diagnostics.rhat": "RHat",
    "diagnostics.standard_error": "StandardError",
    "distributions.adaptive_rejection": "AdaptiveRejection",
    "distributions.box_muller": "BoxMuller",
    "distributions.empirical": "Empirical",
    "distributions.inverse_cdf": "InverseCdf",
    "distributions.rejection": "Rejection",
    "distributions.truncated": "Truncated",
    "distributions.uniform_on": "UniformOn",
    "estimators.control_variates": "ControlVariates",
    "estimators.log_normalizer": "LogNormalizer",
    "estimators.mean": "Mean",
    "estimators.probability": "Probability",
    "estimators.quantile": "Quantile",
    "estimators.rao_blackwell": "RaoBlackwell",
    "estimators.running": "running",
    "estimators.reweighting": "chi_square pareto_smooth resample",
    "kernels.cycle": "Cycle",
    "kernels.differential_evolution": "DifferentialEvolution",
    "kernels.gibbs": "Gibbs",
    "kernels.hamiltonian": "Hamiltonian",
    "kernels.langevin": "Langevin",
    "kernels.metropolis_hastings": "MetropolisHastings",
    "kernels.mixture": "Mixture",
    "kernels.parallel_tempering": "ParallelTempering",
    "kernels.slice": "Slice",
    "kernels.stretch": "Stretch",
    "plugins": "hookimpl",
    "proposals.crank_nicolson": "CrankNicolson",
    "proposals.independent": "Independent",
    "proposals.integer_walk": "IntegerWalk",
    "proposals.random_walk": "RandomWalk",
    "proposals.uniform_walk": "UniformWalk",
    "report.arviz": "to_arviz",
    "report.diagnosis": "diagnose",
    "report.export": "to_columns to_csv",
    "report.summary": "summary",
    "runtime.store": "load",
    "samplers.abc": "AbcRejection AbcSmc",
    "samplers.direct": "DirectSampler",
    "samplers.importance": "ImportanceSampler",
    "samplers.rare_event": "RareEventSampler",
    "samplers.sampler": "Sampler",
    "samplers.schedules": "GeometricCooling LinearCooling LogarithmicCooling Schedule",
    "samplers.smc": "SmcSampler",
    "targets.density": "Density",
    "targets.jax_density": "JaxDensity",
    "targets.posterior": "Posterior",
}
_SUBJECTS = ("finite", "graphical", "plot", "plugins", "testing", "variational")


def __getattr__(name: str) -> Any:
    if name in _SUBJECTS:
        return importlib.import_module(f"mcframe.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"mcframe.{home}"), name)
    raise AttributeError(f"module 'mcframe' has no attribute {name!r}")
