import numpy as np
import pytest
import scipy.stats

import mcframe as mc
from mcframe.adaptation.adapter import with_parameters
from mcframe.proposals.pcn.fitted_mixture import FittedMixture, Shares
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.testing import check_proposal
from mcframe.transforms.marginal import Marginal
from tests import hard_targets as hard

COVARIANCE = np.array([[2.0, 0.9], [0.9, 1.0]])


def test_every_move_is_accepted_on_its_own_gaussian():
    proposal = mc.CrankNicolson(0.7, mean=[1, -2], scale=COVARIANCE)
    target = scipy.stats.multivariate_normal([1, -2], COVARIANCE)
    trace = mc.Sampler(target, mc.MetropolisHastings(proposal)).burn_in(0).run(100, rng=0)
    assert trace.stats["accepted"].all()


def test_it_fits_its_own_reference_in_burn_in():
    target = hard.Gaussian([30, -2, 0], [0.01, 1, 20], 0.95)
    trace = mc.Sampler(target, mc.MetropolisHastings("crank-nicolson")).run(300, rng=1)
    assert trace.stats["accepted"].mean() > 0.7
    assert np.abs(hard.scores(target, trace)).max() < 4.5


@pytest.mark.parametrize("shares", [*np.eye(3), (0.4, 0.3, 0.3)])
def test_each_move_about_a_poor_mapped_mixture_keeps_detailed_balance(shares):
    roots = [np.linalg.cholesky(COVARIANCE), np.array([0.5, 2.0])]
    fit = StudentMixture.of([0.3, 0.7], [[1, 0], [-1, 1]], roots, [3, 20])
    marginal = Marginal(
        np.arange(2),
        np.array([0.2, 0]),
        np.array([1, 2.0]),
        np.array([0.3, 1.5]),
        np.array([2, 0.6]),
    )
    mixture = FittedMixture(
        fit, 0.6, Shares(*shares), 0.7, jitter=1, marginal=marginal, reach=np.array([2.0, 3])
    )
    proposal = with_parameters(mc.CrankNicolson(), mixture)
    report = check_proposal(proposal, on=scipy.stats.dirichlet([2, 3, 1]), rng=2, draws=200_000)
    assert report.passed, report.reason


def test_the_mixtures_density_is_scipys():
    fit = StudentMixture.of([1], [[1, 2]], [np.linalg.cholesky(COVARIANCE)], 5)
    x = np.random.default_rng(3).normal(size=(20, 2)) * 5
    body, guard = (scipy.stats.multivariate_t([1, 2], COVARIANCE, df).pdf(x) for df in (5, 2.5))
    assert np.allclose(np.exp(fit.log_density(x)), 0.85 * body + 0.15 * guard)


@pytest.mark.parametrize("options", [{"step": 1.5}, {"step": 0}, {"scale": -1}, {"mean": "a"}])
def test_bad_options_are_refused(options):
    with pytest.raises(mc.InputError, match=next(iter(options))):
        mc.CrankNicolson(**options)
