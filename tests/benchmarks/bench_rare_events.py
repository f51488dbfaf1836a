"""Evaluations to a relative error of 10% on rare events, beside the methods of OpenTURNS."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import openturns as ot

import mcframe as mc
from tests.benchmarks.measure import table, versions
from tests.rare import PROBLEMS

SEEDS, UNCAPPED_SEEDS, SCREENING = range(20), range(5), range(100, 104)
GOAL, CAP, PEER_CAP = 0.1, 3000, 150_000
HONEST = 0.8  # the least coverage of a method that can be a peer's best
FAMILIES = {
    "norm": lambda each: ot.Normal(each.mean(), each.std()),
    "uniform": lambda each: ot.Uniform(*each.support()),
    "gumbel_r": lambda each: ot.Gumbel(each.args[1], each.args[0]),
    "expon": lambda each: ot.Exponential(),
    "lognorm": lambda each: ot.LogNormal(0, each.args[0]),
    "chi2": lambda each: ot.ChiSquare(each.args[0]),
}


class Run(NamedTuple):
    evaluations: int
    value: float
    low: float
    high: float
    warned: bool = False


def ours(problem, seed, cap):
    sampler = problem.sampler()
    rule = mc.StandardError(sampler.probability, relative=GOAL)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = sampler.run(until=rule, max_evaluations=cap, rng=seed)
    found = trace.estimates["probability"]
    return Run(trace.evaluations, found.value, *found.interval, bool(caught))


class Peer:
    """A problem as OpenTURNS takes it, with its evaluations counted."""

    def __init__(self, problem):
        dimension, self.evaluations = len(problem.marginals), 0
        marginals = [FAMILIES[each.dist.name](each) for each in problem.marginals]
        copula = ot.IndependentCopula(dimension)
        if problem.correlation:
            matrix = np.where(np.eye(dimension), 1, problem.correlation)
            copula = ot.NormalCopula(ot.CorrelationMatrix(matrix))
        self.inputs = ot.JointDistribution(marginals, copula)

        def margin(x):
            self.evaluations += len(x)
            if self.evaluations > PEER_CAP:
                raise RuntimeError("It has had too many evaluations.")
            return problem.margin(np.asarray(x))[:, None]

        function = ot.PythonFunction(dimension, 1, func_sample=margin)
        # Forward differences in each input's own scale are the cheapest gradient.
        steps = 1e-5 * np.array(self.inputs.getStandardDeviation())
        function.setGradient(
            ot.NonCenteredFiniteDifferenceGradient(steps, function.getEvaluation())
        )
        output = ot.CompositeRandomVector(function, ot.RandomVector(self.inputs))
        self.event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0)

    def designed(self, kind):
        solver = ot.AbdoRackwitz()
        solver.setMaximumIterationNumber(100)
        solver.setMaximumConstraintError(1e-3)
        for name in ("Absolute", "Relative", "Residual"):
            getattr(solver, f"setMaximum{name}Error")(1e-2)
        # The mean of a symmetric system is on a ridge, where the gradient is 0.
        shift = 0.01 * np.array(ot.Normal(self.inputs.getDimension()).getRealization())
        solver.setStartingPoint(self.inputs.getMean() + shift * self.inputs.getStandardDeviation())
        search = kind(solver, self.event)
        search.run()
        return search.getResult()


def to_the_goal(algorithm, block):
    """The result of a method that stops by its own coefficient of variation."""
    algorithm.setMaximumCoefficientOfVariation(GOAL)
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(PEER_CAP)
    algorithm.run()
    return algorithm.getResult()


def form(peer, size):
    return to_the_goal(ot.PostAnalyticalImportanceSampling(peer.designed(ot.FORM)), 50)


def multi_form(peer, size):
    found = peer.designed(ot.MultiFORM).getFORMResultCollection()
    centres = [each.getStandardSpaceDesignPoint() for each in found]
    parts = [ot.Normal(each, [1.0] * len(each)) for each in centres]
    proposal = ot.Mixture(parts, [each.getEventProbability() for each in found])
    experiment = ot.ImportanceSamplingExperiment(proposal)
    return to_the_goal(
        ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(peer.event), experiment), 50
    )


def directional(peer, size):
    return to_the_goal(
        ot.DirectionalSampling(peer.event, ot.MediumSafe(), ot.RandomDirection()), 20
    )


def in_stages(build, peer, size):
    algorithm = build(peer.event)
    algorithm.setBlockSize(size // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setMaximumCoefficientOfVariation(0)
    algorithm.run()
    return algorithm.getResult()


STAGED = {
    "subset simulation": ot.SubsetSampling,
    "cross-entropy": lambda event: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.2),
    "NAIS": lambda event: ot.NAIS(event, 0.2),
}
METHODS = {
    "FORM, then sampling": form,
    "MultiFORM, then sampling": multi_form,
    "directional sampling": directional,
    **{name: functools.partial(in_stages, build) for name, build in STAGED.items()},
}


def theirs(problem, method, size, seed):
    """None if the method fails, or passes its cap."""
    ot.RandomGenerator.SetSeed(seed)
    peer = Peer(problem)
    try:
        result = METHODS[method](peer, size)
    except (RuntimeError, TypeError, ValueError):
        return None
    value, reach = result.getProbabilityEstimate(), 1.96 * result.getStandardDeviation()
    return Run(peer.evaluations, value, value - reach, value + reach) if value > 0 else None


def screened(problem, method):
    """The median evaluations on a few seeds and the size of a stage; None if it is no candidate."""
    size = 200
    while size <= (2000 if method == "NAIS" else 30_000):  # NAIS takes time as the size squared.
        runs = []
        for seed in SCREENING:
            runs.append(theirs(problem, method, size, seed))
            if runs[-1] is None:
                break
        if None not in runs:
            error = np.median([(each.high - each.value) / 1.96 / each.value for each in runs])
            if error <= GOAL * 1.05 and coverage(runs, problem) >= 0.5:
                return np.median([each.evaluations for each in runs]), size
        if method not in STAGED:
            break
        size = 10 * round(size * 0.15)
    return None


def best_peer(problem):
    """The cheapest method whose intervals are honest, and its runs."""
    is_small = len(problem.marginals) <= 20
    methods = [each for each in METHODS if is_small or each != "NAIS"]
    candidates = {name: found for name in methods if (found := screened(problem, name))}
    for method in sorted(candidates, key=candidates.get):
        runs = [theirs(problem, method, candidates[method][1], seed) for seed in SEEDS]
        runs = [each for each in runs if each is not None]
        if runs and coverage(runs, problem) * len(runs) >= HONEST * len(SEEDS):
            return method, runs
    return None


def coverage(runs, problem):
    return np.mean([each.low <= problem.probability <= each.high for each in runs])


def figures(runs, problem):
    """The median evaluations, the true relative error, and how many intervals cover the truth."""
    misses = np.array([each.value for each in runs]) / problem.probability - 1
    return [
        f"{np.median([each.evaluations for each in runs]):,.0f}",
        f"{np.sqrt(np.mean(misses**2)):.0%}",
        f"{coverage(runs, problem) * len(runs):.0f} of {len(runs)}",
    ]


def main():
    ot.Log.Show(ot.Log.NONE)
    capped, uncapped, peers = [], [], []
    for name, problem in PROBLEMS.items():
        runs = [ours(problem, seed, CAP) for seed in SEEDS]
        warned = sum(each.warned for each in runs)
        capped.append([name, len(problem.marginals), *figures(runs, problem), warned])
        dear = [ours(problem, seed, None) for seed in UNCAPPED_SEEDS]
        uncapped.append([name, *figures(dear, problem), sum(each.warned for each in dear)])
        if best := best_peer(problem):
            costs = (np.median([each.evaluations for each in side]) for side in (best[1], runs))
            ratio = f"{np.divide(*costs):.1f}×" if warned <= 0.1 * len(runs) else "–"
            peers.append([name, best[0], *figures(best[1], problem), ratio])
        else:
            peers.append([name, "none", *"––––"])
    columns = ["evaluations", "true error", "intervals that cover"]
    print(f"""# Rare events

Each run goes on to a relative error of {GOAL:.0%}, with its search counted. The evaluations are the
median over the seeds, and the true error is the root mean square. Runs that warned are included.
The problems are in `tests/rare.py`.

## With `max_evaluations={CAP}`
{table(["problem", "inputs", *columns, "runs that warned"], capped)}
A run warns if it has not reached {GOAL:.0%} at the cap, or could not afford its checks.

## The best of OpenTURNS's methods
{table(["problem", "method", *columns, "evaluations over mcframe's"], peers)}
A ratio under 1 is a loss for mcframe, and there is none where mcframe often warned. The best method
is chosen for each problem with the true answer in hand, which a user cannot do. It is the cheapest
whose intervals cover the truth in {HONEST:.0%} of the seeds, within {PEER_CAP:,} evaluations. Six
are tried: FORM or MultiFORM followed by importance sampling, directional sampling, subset
simulation, cross-entropy, and (up to 20 inputs) NAIS. The last three have the smallest stages that
reach the goal on four other seeds, and that tuning is not counted.

## With no cap
{table(["problem", *columns, "runs that warned"], uncapped)}
With no cap both searches are made, and at least 20,000 draws follow.

Versions: {versions("openturns")}.""")


if __name__ == "__main__":
    main()
