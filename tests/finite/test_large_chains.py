import numpy as np
import pytest
from scipy import sparse

import mcframe as mc
from mcframe.finite import MarkovChain
from tests import finite_chains as awkward
from tests.benchmarks.measure import peak_memory

CHAINS = {
    "reversible lattice": lambda rng: awkward.torus(rng, (80, 80), drift=0),
    "ring": lambda rng: awkward.torus(rng, (8000,)),
    "lattice": lambda rng: awkward.torus(rng, (80, 80)),
    "wells": lambda _: awkward.wells(80, barrier=200),
    "queues": lambda _: awkward.queues(80),
    "queues whose far states underflow": lambda _: awkward.queues(80, load=1e-8),
    "random graph": lambda rng: awkward.random_graph(rng, 8000),
    "periodic": lambda rng: awkward.periodic(rng, 8000, period=8),
    "islands": lambda rng: awkward.islands(rng, 16_000, count=4),
    "lollipop": lambda rng: awkward.lollipop(rng, 16_000),
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_stationary_law_of_an_awkward_sparse_chain(name):
    matrix, law = CHAINS[name](np.random.default_rng(0))
    assert np.abs(MarkovChain(matrix).stationary() - law).sum() < 1e-9


def test_no_dense_matrix_is_formed():
    matrix, law = awkward.random_graph(np.random.default_rng(0), 20_000)
    assert peak_memory(MarkovChain(matrix).stationary)[0] < 0.01 * 8 * len(law) ** 2


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csr_array.toarray])
def test_even_tiny_probabilities_are_right_to_many_digits(layout):
    matrix, law = awkward.wells(41, barrier=300)
    assert law.min() < 1e-100
    np.testing.assert_allclose(MarkovChain(layout(matrix)).stationary(), law, rtol=1e-11)


def test_a_state_that_all_others_may_reset_to():
    lattice, _ = awkward.torus(np.random.default_rng(0), (50, 50))
    reset = sparse.csr_array((np.ones(2500), (np.arange(2500), np.full(2500, 7))), lattice.shape)
    chain = MarkovChain(0.999 * lattice + 0.001 * reset)
    assert chain.in_global_balance(chain.stationary(), tolerance=1e-13)


def ring(n, stay):
    ahead = sparse.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
    return MarkovChain(stay * sparse.eye_array(n) + (1 - stay) * (ahead + ahead.T) / 2)


def test_the_gap_of_a_slow_chain_comes_from_either_end_of_its_spectrum():
    assert ring(5001, 0.5).spectral_gap == pytest.approx(np.sin(np.pi / 5001) ** 2, rel=1e-6)
    assert ring(5001, 0).spectral_gap == pytest.approx(1 - np.cos(np.pi / 5001), rel=1e-6)
    assert ring(5000, 0).period == 2
    np.testing.assert_allclose(ring(5000, 0).eigenvalues(2), [1, -1])


def test_the_gap_of_a_fast_chain():
    matrix, _ = awkward.islands(np.random.default_rng(0), 2000, count=2, link=0.1)
    chain = MarkovChain(matrix)
    late, later = chain.distance(1500, 0), chain.distance(1501, 0)
    assert chain.spectral_gap == pytest.approx(1 - later / late, rel=1e-4)


def test_a_large_chain_mixes_from_a_given_start():
    chain = MarkovChain(awkward.random_graph(np.random.default_rng(0), 2000)[0])
    steps = chain.mixing_time(initial=0)
    assert chain.distance(steps, 0) <= 0.25 < chain.distance(steps - 1, 0)
    with pytest.raises(mc.InputError, match="Pass initial"):
        chain.mixing_time()
    with pytest.raises(mc.InputError, match=r"too many.*stationary"):
        chain.distribution(0, 10**12)
