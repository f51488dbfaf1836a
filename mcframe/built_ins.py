"""The built-in components, offered through the hooks that any plugin uses."""

import mcframe as mc
from mcframe.plugins import hookimpl


@hookimpl
def mcframe_targets() -> dict[str, type[mc.Target]]:
    return {
        "density": mc.Density,
        "posterior": mc.Posterior,
        "jax-density": mc.JaxDensity,
        "inverse-cdf": mc.InverseCdf,
        "empirical": mc.Empirical,
        "gaussian-copula": mc.GaussianCopula,
        "box-muller": mc.BoxMuller,
        "uniform-on": mc.UniformOn,
        "prior-transform": mc.PriorTransform,
        "truncated": mc.Truncated,
        "rejection": mc.Rejection,
        "adaptive-rejection": mc.AdaptiveRejection,
    }


@hookimpl
def mcframe_proposals() -> dict[str, type[mc.Proposal]]:
    return {
        "random-walk": mc.RandomWalk,
        "uniform-walk": mc.UniformWalk,
        "integer-walk": mc.IntegerWalk,
        "independent": mc.Independent,
        "crank-nicolson": mc.CrankNicolson,
    }


@hookimpl
def mcframe_kernels() -> dict[str, type[mc.Kernel]]:
    return {
        "metropolis-hastings": mc.MetropolisHastings,
        "gibbs": mc.Gibbs,
        "slice": mc.Slice,
        "block-steps": mc.BlockSteps,
        "stretch": mc.Stretch,
        "differential-evolution": mc.DifferentialEvolution,
        "langevin": mc.Langevin,
        "hamiltonian": mc.Hamiltonian,
        "no-u-turn": mc.NoUTurn,
        "nuts": mc.NoUTurn,
        "parallel-tempering": mc.ParallelTempering,
        "cycle": mc.Cycle,
        "mixture": mc.Mixture,
        "reparameterized": mc.Reparameterized,
        "staged": mc.Staged,
        "graphical-gibbs": mc.graphical.Gibbs,
    }


@hookimpl
def mcframe_estimators() -> dict[str, type[mc.Estimator]]:
    return {
        "mean": mc.Mean,
        "variance": mc.Variance,
        "function-of-means": mc.FunctionOfMeans,
        "hdi": mc.Hdi,
        "quantile": mc.Quantile,
        "probability": mc.Probability,
        "rao-blackwell": mc.RaoBlackwell,
        "control-variates": mc.ControlVariates,
        "log-normalizer": mc.LogNormalizer,
    }


@hookimpl
def mcframe_diagnostics() -> dict[str, type[mc.Diagnostic]]:
    return {
        "ess": mc.Ess,
        "r-hat": mc.RHat,
        "standard-error": mc.StandardError,
        "acceptance-rate": mc.AcceptanceRate,
        "geweke": mc.Geweke,
        "agreement": mc.Agreement,
        "divergences": mc.Divergences,
        "pareto-k": mc.ParetoK,
    }


@hookimpl
def mcframe_samplers() -> dict[str, type[mc.Pipeline]]:
    return {
        "mcmc": mc.Sampler,
        "direct": mc.DirectSampler,
        "importance": mc.ImportanceSampler,
        "rare-event": mc.RareEventSampler,
        "smc": mc.SmcSampler,
        "nested": mc.NestedSampler,
        "abc-rejection": mc.AbcRejection,
        "abc-smc": mc.AbcSmc,
        "likelihood-weighting": mc.graphical.LikelihoodWeighting,
        "evidence-rejection": mc.graphical.EvidenceRejection,
    }
