import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import TargetView, as_view
from tests.chains import batched

U = np.array([[-1.0], [0.5], [2.0]])
X = np.exp(U[:, 0])


def test_heat_tempers_the_density_and_its_gradient_but_never_the_jacobian():
    target = batched(np.negative, mc.Positive(), gradient=lambda x: -np.ones_like(x))
    view = unconstrained(TargetView(Evaluator(target), 4.0))
    np.testing.assert_allclose(view.log_density(U), -X / 4 + U[:, 0])
    np.testing.assert_allclose(view.gradient(U)[:, 0], -X / 4 + 1)


def test_a_power_scales_only_the_likelihood_and_may_differ_by_chain():
    posterior = mc.Posterior(stats.expon(), lambda x: -(x**2), vectorized=True)
    power = np.array([0.0, 0.5, 1.0])
    view = unconstrained(as_view(posterior)).powered(power)
    expected = -X - power * X**2 + U[:, 0]
    np.testing.assert_allclose(view.log_density(U), expected)
    np.testing.assert_allclose(view.select([2, 0]).log_density(U[[2, 0]]), expected[[2, 0]])
    with pytest.raises(mc.InputError, match=r"target\.select"):
        view.log_density(U[:2])


def test_a_point_that_overflows_the_map_is_impossible():
    view = unconstrained(as_view(stats.expon()))
    with np.errstate(all="ignore"):
        assert np.isneginf(view.log_density(np.array([[1e3], [np.inf], [np.nan]]))).all()
