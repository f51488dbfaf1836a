"""Programs that were written against release 0.1.0, in ways that later additions could break."""

import copy
import pickle
from collections.abc import Callable

import attrs
import numpy as np
import pytest
import scipy.stats

import mcframe as mc
from mcframe.evaluation.evaluator import Evaluator

X = np.array([0.5, 1.0, 2.0])
PRIOR = scipy.stats.norm()


def log_likelihood(x):
    return -(x**2) / 2


def slope(x):
    return -2 * x


class WithHelpers(mc.Posterior):
    _space = _periodic = "the user's own"

    def _gradient(self, x):
        return slope(x)

    def gradient(self, x):
        assert self._space == self._periodic == "the user's own"
        return self._gradient(x)


@attrs.frozen(eq=False)
class WithFields(mc.Posterior):
    gradient: Callable = slope
    periodic: bool = True


class WithOwnInit(mc.Posterior):
    prior = mc.Posterior(PRIOR, log_likelihood).prior
    log_likelihood, gradient = staticmethod(log_likelihood), staticmethod(slope)
    vectorized = True

    def __init__(self):
        pass


@pytest.mark.parametrize(
    "make",
    [
        lambda: WithHelpers(PRIOR, log_likelihood),
        lambda: copy.copy(attrs.evolve(WithFields(PRIOR, log_likelihood, slope), periodic=False)),
        WithOwnInit,
    ],
)
def test_a_subclass_of_posterior_keeps_its_own_names(make):
    evaluator = Evaluator(make())
    assert evaluator.capabilities.has_gradient
    assert evaluator.gradient(X) == pytest.approx(slope(X))
    assert evaluator.log_density(X) == pytest.approx(PRIOR.logpdf(X) + log_likelihood(X))


@pytest.mark.parametrize(
    "again", [attrs.evolve, copy.copy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_a_copy_of_a_posterior_keeps_its_options(again):
    prior = scipy.stats.uniform(0, 3)
    posterior = again(mc.Posterior(prior, log_likelihood, gradient=np.negative, periodic="x"))
    assert isinstance(posterior.space, mc.Periodic)
    assert Evaluator(posterior).gradient(X) == pytest.approx(-X)


def test_a_quantity_that_is_no_log_density_is_taken_in_its_own_unit():
    km = pytest.importorskip("astropy.units").km
    trace = mc.Trace(X[None])
    assert trace.evaluate(lambda x: x * km)[0] == pytest.approx(X)
    target = mc.Density(log_likelihood, mc.Real(), gradient=lambda x: -x / km)
    assert Evaluator(target).gradient(X) == pytest.approx(-X)


def test_a_trace_that_was_pickled_without_derived_values_opens():
    state = mc.Trace(X[None]).__getstate__()
    del state["derived"]
    trace = object.__new__(mc.Trace)
    trace.__setstate__(state)
    assert not trace.derived
    assert trace["x"][0] == pytest.approx(X)
