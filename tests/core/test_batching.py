"""No function of a batch is given more points than fit in memory."""

import warnings

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.batching import LARGEST_BATCH, InBatches
from mcframe.evaluation.evaluator import Evaluator

PRIOR = stats.norm(np.zeros(2), 3)


def limited(function, most, error=MemoryError):
    def call(x):
        if len(x) > most:
            raise error("RESOURCE_EXHAUSTED: no room")
        return function(x)

    return call


def log_likelihood(x):
    return -0.5 * (x**2).sum(1), {"twice": 2 * x}


def posterior(wrap):
    return mc.Posterior(PRIOR, wrap(log_likelihood), vectorized=True)


RUNS = {
    "chains": lambda wrap: mc.Sampler(posterior(wrap), chains=200).run(5, rng=1),
    "nested": lambda wrap: mc.NestedSampler(posterior(wrap)).run(500, rng=1),
    "smc": lambda wrap: mc.SmcSampler(posterior(wrap)).run(2000, rng=1),
    "importance": lambda wrap: mc.ImportanceSampler(posterior(wrap), PRIOR).run(9000, rng=1),
    "rare": lambda wrap: mc.RareEventSampler(PRIOR, wrap(lambda x: x.sum(1)), 12).run(5000, rng=1),
    "region": lambda wrap: mc.DirectSampler(
        mc.UniformOn(wrap(lambda x: x[:, 0] < x[:, 1]), [0, 0], [1, 1])
    ).run(9000, rng=1),
    "quantile": lambda wrap: mc.DirectSampler(mc.InverseCdf(wrap(np.sqrt))).run(9000, rng=1),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_function_that_runs_out_of_memory_gets_smaller_batches_and_the_same_draws(name):
    with warnings.catch_warnings(action="ignore", category=mc.ConvergenceWarning):
        plain, cut = RUNS[name](lambda f: f), RUNS[name](lambda f: limited(f, 150))
    assert cut.evaluations == plain.evaluations
    for key in (*plain.names, *plain.derived):
        np.testing.assert_array_equal(cut[key], plain[key])
    np.testing.assert_array_equal(cut.log_weights, plain.log_weights)


def test_densities_and_gradients_get_bounded_batches():
    sizes = []

    def noted(function):
        return lambda x: sizes.append(len(x)) or function(x)

    target = mc.Density(noted(np.cos), mc.Real(), gradient=noted(np.sin), vectorized=True)
    x = np.linspace(0, 1, 20_000)
    values, gradient = Evaluator(target).log_density_and_gradient(x)
    np.testing.assert_array_equal([values, gradient], [np.cos(x), np.sin(x)])
    assert (max(sizes), sum(sizes)) == (LARGEST_BATCH, 2 * len(x))


@pytest.mark.parametrize("error", [MemoryError, RuntimeError])
def test_the_bound_is_halved_once_and_for_all(error):
    sizes, small = [], limited(np.negative, 300, error)
    function, x = InBatches(lambda x: sizes.append(len(x)) or small(x)), np.arange(1000.0)
    for _ in range(2):
        np.testing.assert_array_equal(function(x), -x)
    assert sizes == [1000, 500, *[250] * 8]


def test_a_function_that_has_no_room_for_one_point_is_an_error():
    with pytest.raises(MemoryError, match="no room"):
        RUNS["importance"](lambda f: limited(f, 0))


DRAWS = np.random.default_rng(0).normal(size=(4, 5000))


def test_a_function_of_the_draws_gets_bounded_batches():
    values = mc.Trace(DRAWS).evaluate(limited(lambda x: np.stack([x > 3, x**2], 1), 700))
    np.testing.assert_array_equal(values, np.stack([DRAWS > 3, DRAWS**2], -1))


@pytest.mark.filterwarnings("ignore:The function's value")
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x > np.quantile(x, 0.999),
        lambda x: x == x.max(),
        lambda x: x.clip(*np.quantile(x, [0.001, 0.999])),
        lambda x: x * DRAWS.ravel(),
    ],
)
def test_a_statistic_of_all_the_draws_still_sees_them_all(function):
    values = mc.Trace(DRAWS).evaluate(function)
    np.testing.assert_array_equal(values.ravel(), function(DRAWS.ravel()))
