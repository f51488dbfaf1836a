"""The stationary laws of large sparse chains, beside power iteration."""

import time

import numpy as np

from mcframe.finite import MarkovChain
from tests import finite_chains as awkward
from tests.benchmarks.measure import peak_memory, table, timed

N = 100_000
CHAINS = {
    "ring with a drift": lambda rng: awkward.torus(rng, (N,)),
    "2-D lattice, reversible": lambda rng: awkward.torus(rng, (317, 317), drift=0),
    "2-D lattice, two wells 100 nats deep": lambda _: awkward.wells(317, barrier=100),
    "3-D lattice with a drift": lambda rng: awkward.torus(rng, (46, 47, 47)),
    "random graph": lambda rng: awkward.random_graph(rng, N),
    "random graph of period 50": lambda rng: awkward.periodic(rng, N, period=50),
    "10 random graphs, joined by moves of 1e-14": lambda rng: awkward.islands(rng, N, count=10),
    "random graph with a long loop": lambda rng: awkward.lollipop(rng, N),
}


def power_iteration(matrix, seconds):
    """The law of the lazy chain after as many steps as fit in the time."""
    backward, law = matrix.T.tocsr(), np.full(matrix.shape[0], 1 / matrix.shape[0])
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        law = 0.1 * law + 0.9 * (backward @ law)
    return law / law.sum()


def row(name, build):
    matrix, exact = build(np.random.default_rng(0))

    def solve():
        return MarkovChain(matrix).stationary()

    seconds, law = timed(solve)
    errors = (np.abs(each - exact).sum() for each in (law, power_iteration(matrix, seconds)))
    peak = peak_memory(solve)[0]
    share = f"{peak / 2**20:.0f} MiB, {peak / (8 * len(exact) ** 2):.2%}"
    return name, f"{len(exact):,}", f"{seconds:.2f} s", share, *(f"{e:.0e}" for e in errors)


def main():
    print("# Stationary distributions of sparse chains\n")
    print(
        "`MarkovChain(matrix).stationary()` on chains whose answers are known exactly. The error "
        "is summed over the states; the baseline is power iteration, given the same time. Memory "
        "is the peak held by Python and NumPy, and its share of a dense matrix (75 GiB)."
    )
    header = "chain", "states", "time", "memory", "error", "baseline's error"
    print(table(header, [row(*each) for each in CHAINS.items()]))


if __name__ == "__main__":
    main()
