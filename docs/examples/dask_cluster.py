"""A run that begins on one core, and is extended on a Dask cluster.

The cluster here is local, and its workers are threads, so that it starts at once. For a worker on
each core, pass `processes=True`; for a real cluster, use `Client(scheduler_address)`.
"""

import tempfile

import numpy as np
from distributed import Client, LocalCluster

import mcframe as mc

TIMES = np.array([0.5, 1.0, 2.0, 4.0])
OBSERVED = np.array([0.66, 0.42, 0.21, 0.03])


def log_density(rate):
    """The fit of a decay curve. It stands for a model that takes seconds to solve."""
    return -0.5 * np.sum(((np.exp(-rate * TIMES) - OBSERVED) / 0.05) ** 2)


def main():
    target = mc.Density(log_density, mc.Interval(0, 3))
    sampler = mc.Sampler(target, mc.MetropolisHastings(mc.RandomWalk(0.3))).burn_in(150)

    with tempfile.TemporaryDirectory() as store:
        sampler.run(100, rng=1, store=store)

        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            host="tcp://127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        with cluster, Client(cluster) as client:
            trace = sampler.run(105, rng=1, store=store, executor=client)

        print("rate:", mc.Mean().estimate(trace))
        same = np.array_equal(trace["x"], sampler.run(105, rng=1)["x"])
        print("the same draws as one run on one core:", same)


if __name__ == "__main__":
    main()
