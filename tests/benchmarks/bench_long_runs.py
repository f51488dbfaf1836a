"""Kills, the cost of a store, its memory, and what workers gain."""

import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client

import mcframe as mc
from tests.benchmarks.measure import median_times, peak_memory, table, timed, versions
from tests.runtime.cluster import local_cluster
from tests.runtime.killing import RUNS, kill_and_resume

CHAINS, DIMENSION = 32, 10


def costing(seconds):
    """A normal density that also burns this much processor time in each call."""

    def density(x):
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass
        return -0.5 * np.sum(x**2, axis=-1)

    return density


def sampler(seconds, *, vectorized, dimension=DIMENSION):
    target = mc.Density(costing(seconds), mc.Real(dimension), vectorized=vectorized)
    kernel = mc.MetropolisHastings(mc.RandomWalk(2 / np.sqrt(dimension)))
    return mc.Sampler(target, kernel, chains=CHAINS).burn_in(0)


def kills(folder):
    outcomes = {name: kill_and_resume(folder, 100, 0, name) for name in RUNS}
    print("## Kills\n")
    print(
        "A process that commits many times a second gets `SIGKILL` at a random moment, and is "
        "started again. After each kill the store must open, hold the start of the unbroken run, "
        "and hold no less than just before the kill. The benchmark fails at the first loss."
    )
    header = ["sampler", "kills before any draw", "kills later", "runs ended with the same bits"]
    print(table(header, [[name, *outcome] for name, outcome in outcomes.items()]))


def store_cost(folder):
    def row(label, seconds, draws):
        run = sampler(seconds, vectorized=True).run
        plain, stored = median_times(
            lambda: run(draws, rng=1),
            lambda: run(draws, rng=1, store=tempfile.mkdtemp(dir=folder)),
            repeats=3,
        )
        added = f"{stored / plain - 1:.1%}"
        return [label, f"{draws:,}", f"{plain:.2f} s", f"{stored:.2f} s", added]

    print("## Time that a store adds\n")
    print(f"{CHAINS} chains in {DIMENSION} dimensions; the median of three whole runs each.")
    rows = [row("1 ms", 0.001, 3000), row("next to nothing", 0, 10_000)]
    print(table(["a batch costs", "draws", "no store", "store", "added"], rows))


def memory(folder):
    run = sampler(0, vectorized=True, dimension=50).run
    run(1, store=folder / "first")  # so that importing Zarr is not counted

    def row(label, store):
        few, many = (
            peak_memory(lambda n=n: run(n, rng=1, store=store and store / str(n)))[0]
            for n in (1000, 10_000)
        )
        return [
            label,
            f"{few / 2**20:.1f} MiB",
            f"{many / 2**20:.1f} MiB",
            f"{many / few - 1:.0%}",
        ]

    print("## Peak memory\n")
    print(f"{CHAINS} chains in 50 dimensions; all that Python and NumPy hold, by `tracemalloc`.")
    rows = [row("store", folder), row("no store", None)]
    print(table(["", "1,000 draws", "10,000 draws", "growth"], rows))


def workers():
    run = sampler(0.005, vectorized=False).run
    none, one, two = (timed(run, 60, rng=1, workers=n) for n in (None, 1, 2))
    assert np.array_equal(none[1]["x"], one[1]["x"])
    assert np.array_equal(none[1]["x"], two[1]["x"])
    print("## Workers\n")
    print(
        f"A one-point density of 5 ms, at {none[1].evaluations:,} points. The times include "
        "starting and stopping the workers, and all three runs give the same draws."
    )
    rows = [
        [label, f"{seconds:.2f} s", f"{seconds / two[0]:.2f}"]
        for label, (seconds, _) in (
            ("no workers", none),
            ("`workers=1`", one),
            ("`workers=2`", two),
        )
    ]
    print(table(["", "time", "over that of 2 workers"], rows))


def overheads():
    def row(label, steps, **options):
        run = sampler(0, vectorized=True).run
        start = timed(run, 1, rng=1, **options)[0]
        whole, plain = timed(run, steps, rng=1, **options)[0], timed(run, steps, rng=1)[0]
        # A cluster is up already, and only its first run loads the libraries.
        fixed = timed(run, 1, rng=1, **options)[0]
        batch = (whole - plain - fixed) / (steps - 1)
        return [label, f"{start:.2f} s", f"{batch * 1e3:.1f} ms", f"{2e3 * batch / CHAINS:.2f} ms"]

    rows = [row("`workers=2`", 2000, workers=2)]
    with local_cluster(n_workers=2) as cluster, Client(cluster) as client:
        rows.append(row("Dask, 2 local workers", 100, executor=client))
    print("## When workers begin to pay\n")
    print(
        "The overhead is measured with a density that costs next to nothing. The last column is "
        f"the [cost model](../clusters.md#when-workers-pay) for 2 workers and {CHAINS} chains."
    )
    print(table(["", "first call", "overhead of a batch", "pays from, for one point"], rows))


def main():
    print("# Long runs\n")
    print(f"Stores are on a local disk, and every write is synced. {versions('zarr', 'loky')}.\n")
    with tempfile.TemporaryDirectory() as name:
        for part in (kills, store_cost, memory):
            part(Path(tempfile.mkdtemp(dir=name)))
    workers()
    overheads()


if __name__ == "__main__":
    main()
