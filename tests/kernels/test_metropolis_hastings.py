import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mcframe as mc
from tests.chains import assert_near, batched, normal, walk
from tests.posteriors import EightSchools, KidIq, worst_miss

STATES, GRID = 4, 2000
entries = st.one_of(st.just(0.0), st.floats(0.01, 1))


@attrs.frozen
class Listed(mc.Proposal):
    """Proposes the given states, with the Hastings term of a proposal matrix."""

    y: np.ndarray
    moves: np.ndarray

    def propose(self, rng, x):
        with np.errstate(divide="ignore"):
            return self.y, np.log(self.moves[self.y, x]) - np.log(self.moves[x, self.y])


class EvenGrid:
    """In place of a generator: each run of GRID numbers has its quantiles evenly spaced."""

    def random(self, n):
        return (np.arange(n) % GRID + 0.5) / GRID

    def standard_exponential(self, n):
        return -np.log(self.random(n))


def flows(weights, moves, claimed):
    """π(x) P(x, y) of the kernel, to within 1 / GRID of each proposal's own flow."""
    x, y = (np.repeat(each, GRID) for each in np.nonzero(weights[:, None] * moves))
    with np.errstate(divide="ignore"):
        target = batched(np.log(weights).__getitem__, mc.Integer(0, STATES - 1))
    kernel = mc.MetropolisHastings(Listed(y, claimed))
    after = kernel.step(EvenGrid(), target, kernel.start(None, target, x)).position
    flow = np.zeros((STATES, STATES))
    np.add.at(flow, (x, after), weights[x] * moves[x, y] / GRID)
    return flow


@given(
    weights=arrays(float, STATES, elements=entries, fill=st.nothing()).filter(np.any),
    moves=arrays(float, (STATES, STATES), elements=entries, fill=st.nothing()),
)
def test_detailed_balance_holds_on_finite_targets(weights, moves):
    moves = moves + 0.01 * np.eye(STATES)
    moves /= moves.sum(axis=1, keepdims=True)
    flow, offered = flows(weights, moves, moves), weights[:, None] * moves
    assert np.all(np.abs(flow - flow.T) <= np.maximum(offered, offered.T) / GRID)
    # No move that balance allows is refused.
    assert np.all(flow >= np.minimum(offered, offered.T) - offered / GRID)


def test_it_fails_without_the_hastings_term():
    moves = np.tile([0.7, 0.1, 0.1, 0.1], (STATES, 1))
    flow = flows(np.ones(STATES), moves, np.ones_like(moves))
    assert np.abs(flow - flow.T).max() > 0.5


def test_hastings_example():
    kernel = mc.MetropolisHastings(mc.UniformWalk(3.0))
    trace = mc.Sampler(batched(normal), kernel, chains=64).burn_in(100).run(1000, rng=1)
    assert_near(mc.Mean().estimate(trace), 0)
    assert_near(mc.Mean(np.square).estimate(trace), 1)


def test_the_banana():
    banana = batched(lambda p: -10 * (p[:, 0] ** 2 - p[:, 1]) ** 2 - (p[:, 1] - 0.25) ** 4)
    trace = walk(banana, chains=64).run(2000, rng=1)
    assert_near(mc.Mean().estimate(trace), [0, 0.385821])
    assert_near(mc.Mean(np.square).estimate(trace), [0.405763, 0.314821])


@pytest.mark.parametrize("model", [EightSchools, KidIq])
def test_reference_posteriors(model):
    target = model()
    trace = walk(target, chains=32).run(max_draws=30_000, rng=1)
    assert worst_miss(target, trace.points()) < 0.1


@pytest.mark.parametrize(
    ("propose", "words"),
    [
        (lambda x: x + 1, "must return"),
        (lambda x: (x + 1, None), "must return"),
        (lambda x: (x[:, 0], np.zeros(len(x))), "They must match"),
        (lambda x: (x + 1, np.zeros(x.shape)), "Sum it over"),
    ],
)
def test_a_malformed_proposal_is_named(propose, words):
    class Mine(mc.Proposal):
        def propose(self, rng, x):
            return propose(x)

    with pytest.raises(mc.InputError, match=f"Mine.propose .*{words}"):
        mc.Sampler(batched(normal), mc.MetropolisHastings(Mine())).run(5, rng=0)
