import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mcframe as mc
from mcframe.finite import MarkovChain
from mcframe.finite.hitting_iteration import iterated_totals
from mcframe.finite.matrices import moves_of
from tests import finite_chains as awkward


def gamblers_ruin(goal, win):
    """Fortunes from 0 to `goal`, at both of which the game ends."""
    playing = np.r_[0, np.ones(goal - 1), 0]
    bands = [(1 - win) * playing[1:], 1 - playing, win * playing[:-1]]
    return sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr")


@pytest.mark.parametrize("goal", [2, 200, 100_000])
def test_a_fair_game(goal):
    chain, fortune = MarkovChain(gamblers_ruin(goal, 0.5)), np.arange(goal + 1)
    assert_allclose(chain.hitting_times([0, goal]), fortune * (goal - fortune), rtol=1e-11)
    assert_allclose(chain.absorption_probabilities()[:, 1], fortune / goal, rtol=1e-11)


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csr_array.toarray])
def test_an_unfair_game_is_right_down_to_its_smallest_chance(layout):
    chain, fortune = MarkovChain(layout(gamblers_ruin(300, 0.25))), np.arange(301)
    wins = (3.0**fortune - 1) / (3.0**300 - 1)
    assert_allclose(chain.hitting_probabilities(300), wins, rtol=1e-12)
    assert_allclose(chain.absorption_probabilities()[:, 1], wins, rtol=1e-12)
    assert_allclose(chain.hitting_times({0, 300}), 2 * (fortune - 300 * wins), rtol=1e-12)


def test_moves_too_rare_to_show_on_the_diagonal():
    chain = MarkovChain([[0, 1, 1e-17, 0], [1, 0, 0, 3e-17], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert_allclose(chain.hitting_times([2, 3]), [5e16, 5e16, 0, 0], rtol=1e-14)
    assert_allclose(chain.absorption_probabilities()[:2], [[0.25, 0.75]] * 2, rtol=1e-14)
    assert_allclose(MarkovChain([[1, 1e-300], [0, 1]]).hitting_times(1), [1e300, 0])


def test_a_time_is_infinite_where_the_target_may_be_missed():
    rows = [[0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 1e-17, 0, 1], [0, 0, 0, 1]]
    chain = MarkovChain(rows, ["start", "goal", "beyond", "lost"])
    assert chain.hitting_times("goal").tolist() == [2, 0, np.inf, np.inf]
    assert_allclose(chain.hitting_probabilities("goal"), [1, 1, 1e-17, 0], rtol=1e-14)
    assert chain.absorption_probabilities().tolist() == [[1]] * 4


def test_a_class_of_several_states_absorbs_as_one():
    chain = MarkovChain([[0.4, 0.1, 0.2, 0.3], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    assert chain.recurrent_classes == [[1, 2], [3]]
    assert_allclose(chain.absorption_probabilities(), [[0.5, 0.5], [1, 0], [1, 0], [0, 1]])


def test_a_dense_chain_agrees_with_its_linear_system():
    matrix = np.random.default_rng(0).dirichlet(np.ones(150), 150)
    expected = np.linalg.solve(np.eye(148) - matrix[2:, 2:], np.ones(148))
    assert_allclose(MarkovChain(matrix).hitting_times([0, 1])[2:], expected, rtol=1e-11)


CHAINS = {
    "lattice": lambda rng: awkward.torus(rng, (60, 60)),
    "wells": lambda _: awkward.wells(50, barrier=200),
    "random graph": lambda rng: awkward.random_graph(rng, 8000),
    "islands": lambda rng: awkward.islands(rng, 8000, count=2),
    "lollipop": lambda rng: awkward.lollipop(rng, 16_000),
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_mean_time_of_return_is_one_over_the_stationary_probability(name):
    matrix, law = CHAINS[name](np.random.default_rng(0))
    chain = MarkovChain(matrix)
    assert 1 + (chain.matrix @ chain.hitting_times(0))[0] == pytest.approx(1 / law[0], rel=1e-8)


def test_iteration_settles_on_many_groups_that_are_rarely_left():
    """A chain this small would be given to elimination, so the iteration is called directly."""
    matrix, law = awkward.islands(np.random.default_rng(0), 1600, count=40)
    playing = np.r_[np.ones(1599), 0]
    times = iterated_totals(moves_of(sparse.diags_array(playing) @ matrix), playing[:, None])
    assert 1 + (matrix @ times)[-1, 0] == pytest.approx(1 / law[-1], rel=1e-8)


def test_tiny_chances_keep_their_precision_where_elimination_would_fill_in():
    """The level in a game of gambler's ruin, beside a place on a random graph."""
    places, _ = awkward.random_graph(np.random.default_rng(0), 3000)
    chain = MarkovChain(sparse.kron(gamblers_ruin(6, 1e-12), places))
    level = np.repeat(np.arange(7), 3000)
    wins = (1e12**level - 1) / (1e12**6 - 1)
    assert_allclose(chain.hitting_probabilities(level == 6), wins, rtol=1e-9)


def test_a_time_beyond_double_precision_is_not_called_infinite():
    matrix = gamblers_ruin(1000, 0.9).toarray()
    matrix[-1, -2:] = 0.1, 0.9
    with pytest.raises(mc.SamplingError, match="beyond double precision"):
        MarkovChain(matrix).hitting_times(0)


def test_the_ways_to_name_targets():
    chain = MarkovChain(np.roll(np.eye(3), 1, axis=1), [(0, 0), (0, 1), "end"])
    for targets in (0, 1), [(0, 1)], np.array([False, True, False]):
        assert chain.hitting_times(targets).tolist() == [1, 0, 2]
    assert chain.hitting_times(((0, 1), "end")).tolist() == [1, 0, 0]
    for targets, message in ([], "one or more"), ([True], "each of the 3"), ("edn", "mean 'end'"):
        with pytest.raises(mc.InputError, match=message):
            chain.hitting_times(targets)
