import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mcframe as mc
from mcframe.finite import MarkovChain

ROWS = np.array([[0.9, 0.05, 0.05], [0.7, 0, 0.3], [0.8, 0, 0.2]])
LAW = np.array([160, 8, 13]) / 181
RARE = [[1, 1e-17], [2e-17, 1]]
CYCLE = np.roll(np.eye(3), 1, axis=1)
RUIN = [[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]]

layouts = pytest.mark.parametrize("layout", [np.array, sparse.csr_array, sparse.coo_matrix])


def close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=0)


@layouts
def test_the_chain_of_three_states(layout):
    chain = MarkovChain(layout(ROWS), states=["a", "b", "c"])
    assert (chain.is_irreducible, chain.period, chain.is_reversible) == (True, 1, False)
    for initial in ("a", 0, [1, 0, 0], {"a": 1}):
        close(chain.distribution(initial, 2), [0.885, 0.045, 0.070])
    close(chain.stationary(), LAW)
    close(chain.distribution("b", 10**15), LAW)
    close(np.sort_complex(chain.eigenvalues()), [0.05 - 0.05j, 0.05 + 0.05j, 1])
    close(chain.eigenvalues(1), [1])
    close(chain.spectral_gap, 1 - abs(0.05 + 0.05j))
    assert chain.in_global_balance(LAW)
    assert not chain.in_detailed_balance(LAW)
    assert not chain.in_global_balance([0.2, 0.3, 0.5])


@layouts
def test_moves_rarer_than_rounding_error_keep_their_precision(layout):
    chain = MarkovChain(layout(RARE))
    close(chain.stationary(), [2 / 3, 1 / 3])
    close(chain.spectral_gap, 3e-17)
    close(chain.distribution(0, 10**17)[1], (1 - np.exp(-3)) / 3, 1e-9)
    close(chain.mixing_time(0.25), np.log(8 / 3) / 3e-17, 1e-9)
    assert not chain.in_global_balance([0.5, 0.5])


def test_rare_moves_round_a_cycle_keep_theirs_too():
    leaving = np.array([1e-17, 2e-170, 4e-30])
    chain = MarkovChain(np.eye(3) + leaving[:, None] * CYCLE)
    close(chain.stationary(), (1 / leaving) / (1 / leaving).sum())


def test_a_gap_that_rounding_error_hides_gets_a_warning():
    chain = MarkovChain([[0.5, 0.5, 0], [0.5, 0.5, 1e-20], [0, 1e-20, 1]])
    with pytest.warns(mc.ConvergenceWarning, match="mixing_time"):
        assert chain.spectral_gap < 1e-13


def test_a_cycle_keeps_global_balance_without_detailed_balance():
    chain, uniform = MarkovChain(CYCLE), np.ones(3) / 3
    assert (chain.period, chain.is_aperiodic, chain.spectral_gap) == (3, False, 0)
    assert chain.in_global_balance(uniform)
    assert not chain.in_detailed_balance(uniform)
    assert not MarkovChain(0.6 * CYCLE + 0.4 * CYCLE.T).is_reversible
    close(chain.eigenvalues()[0], 1)
    with pytest.raises(mc.InputError, match=r"period 3.*lazy"):
        chain.mixing_time()


@layouts
def test_classes_and_all_stationary_laws(layout):
    chain = MarkovChain(layout(RUIN), states=["broke", "one", "two", "rich"])
    assert chain.classes == [["broke"], ["one", "two"], ["rich"]]
    assert chain.recurrent_classes == [["broke"], ["rich"]]
    assert chain.transient_classes == [["one", "two"]]
    assert (chain.is_irreducible, chain.spectral_gap) == (False, 0)
    assert chain.stationary_laws().tolist() == [[1, 0, 0, 0], [0, 0, 0, 1]]
    with pytest.raises(mc.InputError, match=r"'broke' and 'rich'.*stationary_laws\(\)"):
        chain.stationary()


def test_one_recurrent_class_gives_one_law():
    assert MarkovChain([[0, 1, 0], [0, 0, 1], [0, 1, 0]]).stationary().tolist() == [0, 0.5, 0.5]
    alone = MarkovChain([[1]])
    assert (alone.stationary().tolist(), alone.spectral_gap, alone.mixing_time()) == ([1], 1, 0)


def test_the_period_of_a_reducible_chain_is_that_of_its_law():
    assert MarkovChain(sparse.block_diag([sparse.coo_array(CYCLE), [[0, 1], [1, 0]]])).period == 6


@layouts
def test_gains_less_losses_are_the_change_in_one_step(layout):
    chain, law = MarkovChain(layout(ROWS)), np.array([0.2, 0.3, 0.5])
    gains, losses = chain.gains_and_losses(law)
    close(losses, [0.02, 0.3, 0.4])
    close(law + gains - losses, law @ ROWS)


@pytest.mark.parametrize("initial", [None, 0])
def test_the_mixing_time_is_when_the_distance_first_falls_to_the_tolerance(initial):
    chain = MarkovChain([[0.99, 0.01], [0.03, 0.97]])
    close(chain.distance(10, initial), (0.75 if initial is None else 0.25) * 0.96**10)
    steps = chain.mixing_time(0.01, initial)
    assert chain.distance(steps, initial) <= 0.01 < chain.distance(steps - 1, initial)


@pytest.mark.parametrize("chains", [3, 100])
def test_simulated_paths_give_the_matrix_back(chains):
    paths = MarkovChain(ROWS).simulate(0, 60_000 // chains, 1, chains=chains)
    counts = np.zeros((3, 3))
    np.add.at(counts, (paths[:, :-1], paths[:, 1:]), 1)
    visits = counts.sum(axis=1, keepdims=True)
    assert (paths[:, 0] == 1).all()
    assert (np.abs(counts - visits * ROWS) <= 4 * np.sqrt(visits * ROWS * (1 - ROWS))).all()


def test_a_path_is_made_of_the_states_names():
    assert MarkovChain(CYCLE, "abc").simulate(0, 4, "b").tolist() == list("bcabc")
    cells = [(0, 0), (0, 1), (1, 1)]
    assert MarkovChain(CYCLE, cells).simulate(0, 2, (0, 0)).tolist() == cells
    assert MarkovChain(CYCLE, [2, 0, 1]).distribution(0, 0).tolist() == [0, 1, 0]


def test_a_chain_from_an_observed_sequence():
    chain = MarkovChain.from_sequence("bbabaab")
    assert chain.states == ("a", "b")
    close(chain.matrix, [[1 / 3, 2 / 3], [2 / 3, 1 / 3]])
    with pytest.raises(mc.InputError, match=r"never leaves the state 'c'.*pseudocount"):
        MarkovChain.from_sequence("aac")
    close(MarkovChain.from_sequence("aaac", pseudocount=1).matrix, [[0.6, 0.4], [0.5, 0.5]])


@given(
    n=st.integers(2, 7),
    seed=st.integers(0, 10**6),
    layout=st.sampled_from([np.array, sparse.csr_array]),
)
def test_metropolis_hastings_keeps_detailed_balance(n, seed, layout):
    rng = np.random.default_rng(seed)
    weights = np.exp(20 * rng.normal(size=n))
    neighbours = np.abs(np.subtract.outer(range(n), range(n))) == 1
    proposal = rng.random((n, n)) * (neighbours | (rng.random((n, n)) < 0.5))
    proposal /= proposal.sum(axis=1, keepdims=True)
    chain = MarkovChain.metropolis_hastings(weights, layout(proposal))
    assert chain.is_reversible
    assert chain.in_detailed_balance(weights / weights.sum())
    close(chain.stationary(), weights / weights.sum())


def test_metropolis_hastings_leaves_impossible_states_for_good():
    chain = MarkovChain.metropolis_hastings([0, 1, 3], np.full((3, 3), 1 / 3))
    close(chain.stationary(), [0, 0.25, 0.75])


def test_the_matrix_is_copied_and_may_be_single_precision():
    rows = ROWS.astype(np.float32)
    chain = MarkovChain(rows)
    rows[:] = 0
    close(chain.stationary(), LAW, 1e-6)


@layouts
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.5], [0.5, 0.4]], "row 1 sums to 0.9, not 1. Divide"),
        (ROWS.T, "row 0 sums to 2.4.*columns do sum to 1.*transpose"),
        ([[1.5, -0.5], [0, 1]], "-0.5 in row 0, column 1"),
        ([[1, 0], [np.nan, 1]], "nan in row 1, column 0"),
        ([[0.5, 0.5]], r"square.*\(1, 2\)"),
    ],
)
def test_a_matrix_that_is_not_stochastic_is_refused(layout, matrix, message):
    with pytest.raises(mc.InputError, match=message):
        MarkovChain(layout(matrix))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: MarkovChain([[1], [0, 1]]), "equal length"),
        (lambda _: MarkovChain(ROWS, "ab"), "2 names.*3 rows"),
        (lambda _: MarkovChain(ROWS, "aba"), "'a' more than once"),
        (lambda _: MarkovChain(2 * ROWS, "xyz"), r"row 0 \('x'\)"),
        (lambda _: MarkovChain.from_sequence([]), "length"),
        (lambda _: MarkovChain.metropolis_hastings([-1, 1, 1], ROWS), "none negative"),
        (lambda chain: chain.distribution("rian", 1), "Did you mean 'rain'"),
        (lambda chain: chain.distribution([0.5, 0.5], 1), "each of the 3 states"),
        (lambda chain: chain.distribution([1, 1, 1], 1), "their sum 3"),
        (lambda chain: chain.distribution("sun", -1), "steps"),
        (lambda chain: chain.simulate(0, 10**15, "sun"), "memory"),
        (lambda chain: chain.mixing_time(0), "tolerance"),
    ],
)
def test_other_bad_input(call, message):
    with pytest.raises(mc.InputError, match=message):
        call(MarkovChain(ROWS, ["sun", "rain", "fog"]))
