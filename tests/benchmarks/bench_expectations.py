"""The mean of a costly model on workers, and of a cheap one over a stream of 10⁹ draws."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import mcframe as mc
from tests.benchmarks.measure import table, timed

COST, DRAWS = 0.02, 2000
STREAMED, CHUNKS = 10**9, (2**14, 2**16, 10**6)
CHEAP = {
    "x², normal": (stats.norm(), lambda rng, n: rng.standard_normal(n), np.square),
    "a call's payoff, normal": (
        stats.norm(),
        lambda rng, n: rng.standard_normal(n),
        lambda x: np.maximum(100 * np.exp(0.03 + 0.2 * x) - 100, 0),
    ),
    "exp(u), uniform": (stats.uniform(), lambda rng, n: rng.random(n), np.exp),
}


def costly(x):
    """Keeps a core busy for `COST` seconds."""
    end = time.process_time() + COST
    while time.process_time() < end:
        pass
    return {"y": x @ x}


def workers():
    from distributed import Client

    from tests.runtime.cluster import local_cluster

    sampler = mc.DirectSampler(stats.norm(np.zeros(3))).derive(costly, vectorized=False)
    runs = {"no workers": timed(sampler.run, DRAWS, rng=1)}
    runs["`workers=2`"] = timed(sampler.run, DRAWS, rng=1, workers=2)
    with local_cluster(n_workers=2) as cluster, Client(cluster) as client:
        runs["Dask, 2 local workers"] = timed(sampler.run, DRAWS, rng=1, executor=client)
    alone, first = runs["no workers"]
    assert all(np.array_equal(trace["y"], first["y"]) for _, trace in runs.values())
    rows = [[name, f"{each:.1f}", f"{alone / each:.2f}×"] for name, (each, _) in runs.items()]
    return table(["", "seconds", "speed-up"], rows)


def bare(name, chunk, draws):
    _, draw, function = CHEAP[name]
    rng, total, squares = np.random.default_rng(1), 0.0, 0.0
    for _ in range(draws // chunk):
        values = function(draw(rng, chunk))
        total, squares = total + values.sum(), squares + values @ values


def streamed(name):
    """The seconds, and the most memory that the process has held, in MB."""
    distribution, _, function = CHEAP[name]
    sampler = mc.DirectSampler(distribution).estimate(mean=mc.Mean(function)).stream()
    seconds = timed(sampler.run, STREAMED, rng=1)[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def streams():
    rows = []
    for name in CHEAP:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, memory = fresh.submit(streamed, name).result()
        chunk = min(CHUNKS, key=lambda each, name=name: timed(bare, name, each, 3 * 10**7)[0])
        theirs = timed(bare, name, chunk, STREAMED)[0]
        rows.append(
            [name, f"{seconds:.1f}", f"{theirs:.1f}", f"{seconds / theirs:.2f}", f"{memory:.0f}"]
        )
    return table(["function", "mcframe, s", "bare loop, s", "ratio", "whole process, MB"], rows)


def main():
    of_streams = streams()  # first, as a child's peak memory starts at its parent's
    print(f"""# Expectations of a model

## A costly model on workers

`derive` calls a model of {COST * 1000:.0f} ms at {DRAWS:,} draws. The time of `workers=2` includes
starting and stopping them, and the Dask cluster is already running. All three give the same values.
{workers()}
## 10⁹ streamed draws

The bare loop draws with NumPy, calls the function, and adds up the values and their squares, in the
quickest of three sizes of chunk. The memory includes Python, NumPy and SciPy.
{of_streams}""")


if __name__ == "__main__":
    main()
