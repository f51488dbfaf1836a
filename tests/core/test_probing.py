"""Points that only a search or a probe chose."""

import math
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.evaluator import Evaluator
from mcframe.runtime.workers import Workers
from tests.chains import walk

X = np.array([1.0, -1.0, 2.0, 3.0, -2.0, 4.0, 5.0])

pytestmark = pytest.mark.filterwarnings("error")


def raises(x):
    if np.any(x < 0):
        raise RuntimeError("the solver failed")
    return -x


def warns(x):
    if np.any(x < 0):
        warnings.warn("excess work done", stacklevel=1)
    return -x


FAULTS = [raises, lambda x: -(np.sqrt(x) ** 2), lambda x: np.where(x < 0, np.inf, -x)]


@pytest.mark.parametrize("fn", FAULTS)
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("threads", [False, True])
def test_a_point_that_fails_is_impossible_and_the_others_keep_their_values(fn, vectorized, threads):
    filters = list(warnings.filters)
    with (
        ThreadPoolExecutor(3) as pool,
        closing(Workers(None, pool if threads else None)) as workers,
    ):
        evaluator = Evaluator(
            mc.Density(fn, mc.Real(), vectorized=vectorized), None, workers.spread
        )
        with evaluator.tally.probing():
            values = evaluator.log_density(X)
    np.testing.assert_allclose(values, np.where(X < 0, -np.inf, -X))
    assert (evaluator.tally.failed_probes, evaluator.tally.nans) == (2, 0)
    assert warnings.filters == filters


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_point_at_which_the_function_only_warns_keeps_its_value(vectorized):
    evaluator = Evaluator(mc.Density(warns, mc.Real(), vectorized=vectorized))
    with evaluator.tally.probing():
        for x in (X[:1], X):
            np.testing.assert_array_equal(evaluator.log_density(x), -x)
    assert evaluator.tally.failed_probes == 0


def test_probes_are_forgiven_in_other_processes():
    with closing(Workers(1, None)) as workers:
        target = mc.Density(lambda x: math.log(x), mc.Real())
        evaluator = Evaluator(target, None, workers.spread)
        with evaluator.tally.probing():
            assert np.array_equal(evaluator.log_density(X) == -np.inf, X < 0)
        with pytest.raises(ValueError, match="declare the bounds"):
            evaluator.log_density(X)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_gradient_that_fails_is_nan(vectorized):
    evaluator = Evaluator(mc.Density(abs, mc.Real(), gradient=raises, vectorized=vectorized))
    with evaluator.tally.probing():
        np.testing.assert_array_equal(evaluator.gradient(X), np.where(X < 0, np.nan, -X))


@pytest.mark.parametrize("fn", [lambda x: float(x) ** 0.5, lambda x: x if x > 0 else None])
def test_a_result_that_is_not_real_is_forgiven_once_the_function_has_worked(fn):
    evaluator = Evaluator(mc.Density(fn, mc.Real()))
    with evaluator.tally.probing():
        with pytest.raises(mc.InputError, match="real numbers"):
            evaluator.log_density(X)
        evaluator.log_density(X[:1])
        assert np.array_equal(evaluator.log_density(X) == -np.inf, X < 0)


def test_a_function_of_one_point_is_called_once_for_each():
    calls = []
    evaluator = Evaluator(mc.Posterior(stats.norm(), lambda x: calls.append(x) or raises(x)))
    with evaluator.tally.probing():
        evaluator.log_density(X)
    assert calls == X.tolist()


@pytest.mark.parametrize("category", [DeprecationWarning, UserWarning])
def test_a_function_that_warns_everywhere_is_still_sampled_and_heard(category):
    def log_prob(x):
        warnings.warn("an old option", category, stacklevel=1)
        return -0.5 * x**2

    with pytest.warns(category, match="old option"):
        trace = walk(mc.Density(log_prob, mc.Real()), 1.0).burn_in(0).run(5, rng=1)
    assert "failed_probes" not in trace.info


def near_one(x):
    return -0.5 * (math.log(x) / 0.01) ** 2


def test_a_random_start_that_fails_is_drawn_again_and_counted():
    trace = walk(mc.Density(near_one, mc.Real()), 1e-5).burn_in(0).run(5, rng=1)
    assert trace.info["failed_probes"] > 0


def test_a_start_of_the_users_own_raises_with_the_point_and_the_advice():
    with pytest.raises(
        ValueError, match=r"(?s)(domain error|positive input).*x=-1.*declare the bounds"
    ):
        walk(mc.Density(near_one, mc.Real())).run(5, init=-1.0, rng=1)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (50, 90)])
def test_a_bug_throughout_the_support_raises_at_once(low, high):
    calls = []

    def log_prob(x):
        calls.append(x)
        return {}["typo"] if low < x < high else -np.inf

    with pytest.raises(KeyError, match="typo"):
        walk(mc.Density(log_prob, mc.Real())).run(5, rng=1)
    assert len(calls) < (200 if low < 0 else 2000)


def test_a_bug_inside_the_mass_raises():
    target = mc.Density(lambda x: -0.5 * x @ x if x[0] < 1.5 else {}["typo"], mc.Real(2))
    with pytest.raises(KeyError, match="typo"):
        mc.Sampler(target).run(rng=1)


def test_another_threads_warning_is_not_swallowed():
    inside, done = threading.Event(), threading.Event()

    def other():
        inside.wait()
        warnings.warn("from elsewhere", stacklevel=1)
        done.set()

    def log_density(x):
        inside.set()
        done.wait()
        return -x * x / 2

    threading.Thread(target=other).start()
    with pytest.warns(UserWarning, match="from elsewhere"):
        mc.Sampler(mc.Density(log_density, mc.Real(), vectorized=True)).run(50, rng=1)
