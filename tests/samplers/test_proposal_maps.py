"""The maps and the mixtures from which the samplers that start at the prior build proposals."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.samplers.abc.box_cox import BoxCox
from mcframe.samplers.importance_proposals import DefensiveMixture, TransformedMixture
from mcframe.samplers.nested.proposal import cut_open
from mcframe.samplers.prior_coordinates import NormalScores, Sinh, Turns
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.targets.conversion import as_distribution
from mcframe.transforms.checks import transform_fault
from mcframe.transforms.inversion import invert
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Composed
from mcframe.transforms.triangular import fit_triangular

X = np.random.default_rng(0).uniform(0.1, 0.9, (500, 2))
X[:, 1] *= 4 * X[:, 0] * (1 - X[:, 0])
MAPS = [
    Sinh(),
    Turns(mc.Periodic(-1, 3, (2,))),
    BoxCox(np.array([0.2, -1]), np.array([0.7, -0.2])),
    cut_open(np.array([False, True]), X, np.ones(500)),
    fit_triangular(X, np.ones(500)),
]


@pytest.mark.parametrize("transform", MAPS, ids=lambda each: type(each).__name__)
def test_each_map_has_the_inverse_and_the_jacobian_that_it_claims(transform):
    assert transform_fault(transform, X[:3], gradients=False) is None
    both = Composed((transform, Linear(np.ones(2), np.array([2.0, 3.0]))))
    z, log_jacobian = invert(both, X)
    assert np.allclose(both.forward(z)[0], X)
    assert np.allclose(both.forward(z)[1], log_jacobian)


def test_the_weights_of_a_defensive_mixture_are_bounded_and_have_a_mean_of_1():
    rng, prior = np.random.default_rng(0), NormalScores(as_distribution(stats.norm([0, 0])))
    narrow = StudentMixture.of([1], [[1, -0.5]], [np.array([0.3, 0.5])], 6)
    proposal = DefensiveMixture((TransformedMixture(narrow, Sinh()),), np.array([0.8, 0.2]))
    z = proposal.draw(rng, prior, 50_000)
    weights = np.exp(proposal.log_weights(z, prior.log_density(z)))
    assert weights.max() <= 1 / 0.2
    # A run may keep only the start of a batch, so that must be a fair sample too.
    for some in weights, weights[:5000]:
        assert abs(some.mean() - 1) < 4 * stats.sem(some)
