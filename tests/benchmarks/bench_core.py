"""What the framework costs over a bare NumPy loop."""

import numpy as np

import mcframe as mc
from tests.benchmarks.measure import median_times, peak_memory, table

CHAINS, DIMENSION, STEPS, SCALE = 64, 10, 20_000, 0.75


class Normal(mc.Target):
    space = mc.Real(DIMENSION)

    def log_density(self, x):
        return -0.5 * (x**2).sum(axis=1)


def bare():
    rng, log_density = np.random.default_rng(0), Normal().log_density
    x = rng.standard_normal((CHAINS, DIMENSION))
    here, draws = log_density(x), np.empty((STEPS, CHAINS, DIMENSION))
    for step in range(STEPS):
        y = x + SCALE * rng.standard_normal(x.shape)
        there = log_density(y)
        accepted = np.log(rng.random(CHAINS)) < there - here
        x, here = np.where(accepted[:, None], y, x), np.where(accepted, there, here)
        draws[step] = x
    return draws


def main():
    kernel = mc.MetropolisHastings(mc.RandomWalk(SCALE))
    sampler = mc.Sampler(Normal(), kernel, chains=CHAINS).burn_in(0)
    ours, theirs = median_times(lambda: sampler.run(STEPS, rng=0), bare, repeats=7)
    print("# The framework's own cost\n")
    print(
        f"A fixed random walk on a {DIMENSION}-D normal: {CHAINS} chains, {STEPS:,} steps; "
        "the median of 7."
    )
    row = [f"{ours:.3f} s", f"{theirs:.3f} s", f"{ours / theirs:.2f}"]
    print(table(["`Sampler`", "bare NumPy loop", "ratio"], [row]))
    rows = []
    for name, run in {
        "`run(20_000)`": lambda: sampler.run(STEPS, rng=0),
        "`.thin(10).run(2000)`": lambda: sampler.thin(10).run(2000, rng=0),
        "`run(until=[Ess(20_000), RHat()])`": lambda: sampler.run(
            until=[mc.Ess(20_000), mc.RHat()], rng=0
        ),
    }.items():
        peak, trace = peak_memory(run)
        kept = trace["x"].nbytes
        rows.append([name, f"{kept / 2**20:.1f}", f"{peak / 2**20:.1f}", f"{peak / kept:.2f}"])
    print("Peak memory, by `tracemalloc`.")
    print(table(["run", "kept draws (MiB)", "peak (MiB)", "ratio"], rows))


if __name__ == "__main__":
    main()
