"""Every built-in passes the kit. The registry lists them, so one with no recipe here fails."""

import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import mcframe as mc
from mcframe import built_ins, testing
from mcframe.kernels.default.choice import kernel_for
from mcframe.testing import strategies
from mcframe.testing.fixtures.exact import Beta, Gamma, Skewed, Table
from tests.testing.faults import TILTED, TwoModes, pair_conditionals

DRAWS = 60_000
SEEDS = st.integers(0, 2**32)
CONTINUOUS, DISCRETE = strategies.continuous_targets(), strategies.discrete_targets()
SKEWED = Skewed([[0.7, 0], [0.5, 0.6]], 2)
MIXED = {"a": Gamma(2), "k": Table([3, 1, 2]), "z": SKEWED}


def examples(n):
    # A seed has no simpler form, so shrinking would only take time.
    return settings(max_examples=n, phases=[Phase.generate])


def built_in(kind):
    """The names that the built-in plugin registers."""
    offered = getattr(built_ins, f"mcframe_{kind}s")()
    return [name for name in mc.plugins.available(kind) if name in offered]


def cases(kind, recipes):
    """Each recipe of each name. A name that has none gets None, which fails."""
    return [
        pytest.param(name, recipe, id=f"{name}-{index}")
        for name in built_in(kind)
        for index, recipe in enumerate(recipes.get(name, [None]))
    ]


def require_built(component, kind, name):
    assert isinstance(component, mc.plugins.get(kind, name))


def on(targets, make):
    """A strategy for a component and a target that suits it."""
    targets = targets if isinstance(targets, st.SearchStrategy) else st.just(targets)
    return targets.map(lambda target: (make(), target))


def walk():
    return mc.MetropolisHastings(mc.RandomWalk(0.8))


PROPOSALS = {
    "random-walk": [
        on(CONTINUOUS, mc.RandomWalk),
        on(SKEWED, lambda: mc.RandomWalk([[1, 0.3], [0.3, 0.5]])),
    ],
    "uniform-walk": [on(CONTINUOUS, lambda: mc.UniformWalk(2))],
    "integer-walk": [st.tuples(st.builds(mc.IntegerWalk, reach=st.integers(1, 3)), DISCRETE)],
    "independent": [
        on(Gamma([2, 3]), lambda: mc.Independent(stats.expon(scale=[2, 4]))),
        on(Table([3, 1, 2]), lambda: mc.Independent(Table([1, 2, 4]))),
    ],
    "crank-nicolson": [
        on(CONTINUOUS, mc.CrankNicolson),
        on(CONTINUOUS, lambda: mc.CrankNicolson(0.6, mean=0.3, scale=1.5)),
    ],
}

KERNELS = {
    "metropolis-hastings": [on(CONTINUOUS, walk)],
    "slice": [on(CONTINUOUS, mc.Slice)],
    "block-steps": [on(CONTINUOUS, mc.BlockSteps)],
    "stretch": [on(CONTINUOUS, mc.Stretch)],
    "differential-evolution": [on(CONTINUOUS, mc.DifferentialEvolution)],
    "langevin": [on(CONTINUOUS, mc.Langevin)],
    "hamiltonian": [on(CONTINUOUS, mc.Hamiltonian)],
    "no-u-turn": [on(CONTINUOUS, mc.NoUTurn)],
    "nuts": [on(SKEWED, lambda: mc.NoUTurn(max_depth=2))],
    "parallel-tempering": [
        on(CONTINUOUS, lambda: mc.ParallelTempering(walk())),
        on(DISCRETE, mc.ParallelTempering),
    ],
    "cycle": [on(CONTINUOUS, lambda: mc.Cycle([walk(), mc.Langevin()]))],
    "mixture": [on(CONTINUOUS, lambda: mc.Mixture([walk(), mc.Langevin()], [2, 1]))],
    "reparameterized": [on(SKEWED, lambda: mc.Reparameterized(walk()))],
    "staged": [on(SKEWED, lambda: mc.Staged([mc.Stage(walk(), [mc.LearnedCoordinates()])]))],
    "graphical-gibbs": [on(mc.graphical.Ising(3, 0.7, 0.3), mc.graphical.Gibbs)],
    "gibbs": [
        on(TILTED, lambda: mc.Gibbs(pair_conditionals())),
        on(TILTED, lambda: mc.Gibbs(pair_conditionals(), scan="random")),
        on(
            MIXED,
            lambda: mc.Gibbs(
                {
                    ("a", "z[0]"): mc.MetropolisHastings("random-walk"),
                    "k": mc.MetropolisHastings("integer-walk"),
                    "z[1]": mc.Slice(),
                }
            ),
        ),
    ],
}


@pytest.mark.parametrize(("name", "recipe"), cases("proposal", PROPOSALS))
@examples(4)
@given(data=st.data(), seed=SEEDS)
def test_a_proposal_keeps_detailed_balance(name, recipe, data, seed):
    assert recipe is not None, f"Add a recipe for the proposal {name!r}."
    proposal, target = data.draw(recipe)
    require_built(proposal, "proposal", name)
    testing.assert_detailed_balance(proposal, target, rng=seed, draws=DRAWS)


@pytest.mark.parametrize(("name", "recipe"), cases("kernel", KERNELS))
@examples(2)
@given(data=st.data(), seed=SEEDS)
def test_a_kernel_keeps_what_it_claims(name, recipe, data, seed):
    assert recipe is not None, f"Add a recipe for the kernel {name!r}."
    kernel, target = data.draw(recipe)
    require_built(kernel, "kernel", name)
    report = testing.check_kernel(kernel, target, rng=seed, draws=DRAWS)
    assert report.passed, report
    assert not report.wrong_with, report


@pytest.mark.parametrize(
    "target",
    [
        SKEWED,
        Beta([1, 4], [2.5, 2]),
        Table([[6, 1, 2], [2, 3, 9]]),
        stats.poisson(30),
        stats.t(2),
        TwoModes(broken=False),
        MIXED,
    ],
    ids=["skewed", "bounded", "table", "unbounded counts", "heavy tails", "two modes", "mixed"],
)
def test_the_default_kernel_keeps_its_target(target):
    kernel = kernel_for(mc.Sampler(target).target.space)
    report = testing.check_kernel(kernel, target, rng=1, draws=DRAWS)
    assert report.passed, report
    assert not report.wrong_with, report


@given(weights=strategies.finite_targets(), moves=strategies.proposal_matrices())
def test_the_metropolis_hastings_matrix_keeps_detailed_balance(weights, moves):
    flow = weights[:, None] * mc.finite.MarkovChain.metropolis_hastings(weights, moves).matrix
    np.testing.assert_allclose(flow, flow.T, rtol=1e-12, atol=1e-300)


@examples(5)
@given(weights=strategies.finite_targets(), moves=strategies.proposal_matrices(), seed=SEEDS)
def test_metropolis_hastings_keeps_detailed_balance_with_any_matrix(weights, moves, seed):
    class FromMatrix(mc.Proposal):
        def propose(self, rng, x):
            y = (moves.cumsum(axis=1)[x, :-1] < rng.random((len(x), 1))).sum(axis=1)
            return y, np.log(moves[y, x] / moves[x, y])

    testing.assert_detailed_balance(FromMatrix(), Table(weights), rng=seed, draws=DRAWS)


def unnormalized(shape):
    """Importance draws of x^(shape - 1) exp(-x), whose integral is Γ(shape)."""

    def make(rng, draws):
        x = rng.exponential(shape, (1, draws))
        log_weights = (shape - 1) * np.log(x) - x + x / shape + np.log(shape)
        return mc.Trace(x, log_weights=log_weights, dependence="independent")

    return make


def shortest_interval(distribution, mass):
    below = np.linspace(0, 1 - mass, 20_001)[1:-1]
    ends = distribution.ppf([below, below + mass])
    return ends[:, np.ptp(ends, axis=0).argmin()]


EVERY_KIND = ("independent", "chain", "replicates", "weighted")

# From the shape of a gamma distribution: the estimator, its traces and the truth.
ESTIMATORS = {
    "mean": [lambda a: (mc.Mean(), Gamma(a), a)],
    "quantile": [lambda a: (mc.Quantile(None, 0.8), Gamma(a), stats.gamma(a).ppf(0.8))],
    "hdi": [lambda a: (mc.Hdi(None, 0.8), Gamma(a), shortest_interval(stats.gamma(a), 0.8))],
    "probability": [lambda a: (mc.Probability(lambda x: x > a), Gamma(a), stats.gamma(a).sf(a))],
    # Given x, y is Poisson of rate x, so that E[y² | x] = x + x².
    "rao-blackwell": [lambda a: (mc.RaoBlackwell(lambda x: x + x**2), Gamma(a), a * (a + 2))],
    "control-variates": [
        lambda a: (mc.ControlVariates(np.square, ["x"], [a]), Gamma(a), a * (a + 1))
    ],
    "variance": [lambda a: (mc.Variance(), Gamma(a), a)],
    "function-of-means": [lambda a: (mc.FunctionOfMeans(np.log, "x"), Gamma(a), math.log(a))],
    "log-normalizer": [lambda a: (mc.LogNormalizer(), unnormalized(a), math.lgamma(a))],
}


@pytest.mark.parametrize(("name", "recipe"), cases("estimator", ESTIMATORS))
@examples(2)
@given(shape=st.floats(2, 6), seed=SEEDS)
def test_an_estimator_is_unbiased_or_its_bias_shrinks(name, recipe, shape, seed):
    assert recipe is not None, f"Add a recipe for the estimator {name!r}."
    estimator, source, truth = recipe(shape)
    require_built(estimator, "estimator", name)
    report = testing.check_estimator(
        estimator, source, truth=truth, traces=EVERY_KIND, rng=seed, runs=60
    )
    assert report.passed, report
    assert report.reason.startswith("It shows no bias") == estimator.unbiased


def jax_density():
    pytest.importorskip("jax")
    return mc.JaxDensity(lambda x: -(x**4).sum(), mc.Real(2))


def half_normal():
    return mc.Density(lambda x: -(x**2) / 2, mc.Positive(), gradient=np.negative, vectorized=True)


TARGETS = {
    "density": [half_normal, lambda: mc.Density(lambda x: -x @ x, mc.Simplex(3))],
    "posterior": [lambda: mc.Posterior(MIXED, lambda p: -p["a"] * p["k"] - p["z"][0] ** 2)],
    "jax-density": [jax_density],
    "inverse-cdf": [
        lambda: mc.InverseCdf(lambda u: -np.log1p(-u), log_density=np.negative, support=(0, np.inf))
    ],
    "empirical": [lambda: mc.Empirical([0.5, 2.0, 7.0], [3, 1, 2])],
    "gaussian-copula": [lambda: mc.GaussianCopula([stats.gamma(2), stats.beta(2, 3)], 0.6)],
    "box-muller": [mc.BoxMuller],
    "prior-transform": [lambda: mc.PriorTransform(np.cumsum, mc.Positive(3))],
    "uniform-on": [lambda: mc.UniformOn(lambda x: (x**2).sum(axis=1) < 1, [-1, -1], [1, 1])],
    "truncated": [lambda: mc.Truncated(stats.norm(), 2, np.inf)],
    "rejection": [lambda: mc.Rejection(half_normal(), stats.expon(), 0.5)],
    "adaptive-rejection": [lambda: mc.AdaptiveRejection(half_normal())],
}


@pytest.mark.parametrize(("name", "recipe"), cases("target", TARGETS))
def test_a_target_conforms(name, recipe):
    assert recipe is not None, f"Add a recipe for the target {name!r}."
    target = recipe()
    require_built(target, "target", name)
    report = (
        testing.check_distribution(target, rng=1, draws=DRAWS)
        if isinstance(target, mc.Distribution)
        else testing.check_target(target, rng=1)
    )
    assert report.passed, report


def test_every_recipe_is_for_a_built_in():
    recipes = {"proposal": PROPOSALS, "kernel": KERNELS, "estimator": ESTIMATORS, "target": TARGETS}
    assert {kind: sorted(each) for kind, each in recipes.items()} == {
        kind: built_in(kind) for kind in recipes
    }
