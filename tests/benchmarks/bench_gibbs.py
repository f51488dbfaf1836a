"""Gibbs with exact conditionals, beside the loop that a user would write by hand."""

import numpy as np

import mcframe as mc
from tests.benchmarks.measure import median_times, table

CHAINS, BURN_IN, DRAWS = 64, 1000, 10_000
GROUPS = np.random.default_rng(0).normal(0, 2, 20)


def bare_normal(rng):
    x = y = np.zeros(CHAINS)
    kept_x, kept_y = np.empty((2, DRAWS, CHAINS))
    for step in range(-BURN_IN, DRAWS):
        x = 0.8 * y + 0.6 * rng.standard_normal(CHAINS)
        y = 0.8 * x + 0.6 * rng.standard_normal(CHAINS)
        if step >= 0:
            kept_x[step], kept_y[step] = x, y


def bare_exponentials(rng):
    x = y = np.ones(CHAINS)
    kept_x, kept_y = np.empty((2, DRAWS, CHAINS))
    for step in range(-BURN_IN, DRAWS):
        x = rng.exponential(1 / (1 + y))
        y = rng.exponential(1 / (1 + x))
        if step >= 0:
            kept_x[step], kept_y[step] = x, y


def draw_means(rng, mu, precision):
    total = 1 + precision[:, None]
    noise = rng.standard_normal((CHAINS, len(GROUPS)))
    return (GROUPS + (precision * mu)[:, None]) / total + noise / np.sqrt(total)


def draw_mu(rng, means, precision):
    return means.mean(axis=1) + rng.standard_normal(CHAINS) / np.sqrt(len(GROUPS) * precision)


def draw_precision(rng, means, mu):
    squares = ((means - mu[:, None]) ** 2).sum(axis=1)
    return rng.standard_gamma(1 + len(GROUPS) / 2, CHAINS) / (1 + squares / 2)


def bare_hierarchy(rng):
    mu, precision = np.zeros(CHAINS), np.ones(CHAINS)
    kept_means = np.empty((DRAWS, CHAINS, len(GROUPS)))
    kept_mu, kept_precision = np.empty((2, DRAWS, CHAINS))
    for step in range(-BURN_IN, DRAWS):
        means = draw_means(rng, mu, precision)
        mu = draw_mu(rng, means, precision)
        precision = draw_precision(rng, means, mu)
        if step >= 0:
            kept_means[step], kept_mu[step], kept_precision[step] = means, mu, precision


PROBLEMS = {
    "correlated normal, 2-D": (
        bare_normal,
        mc.Named(x=mc.Real(), y=mc.Real()),
        {
            "x": lambda rng, p: 0.8 * p["y"] + 0.6 * rng.standard_normal(CHAINS),
            "y": lambda rng, p: 0.8 * p["x"] + 0.6 * rng.standard_normal(CHAINS),
        },
    ),
    "exp(−x − y − xy)": (
        bare_exponentials,
        mc.Named(x=mc.Positive(), y=mc.Positive()),
        {
            "x": lambda rng, p: rng.exponential(1 / (1 + p["y"])),
            "y": lambda rng, p: rng.exponential(1 / (1 + p["x"])),
        },
    ),
    "hierarchical normal, 22-D": (
        bare_hierarchy,
        mc.Named(means=mc.Real(len(GROUPS)), mu=mc.Real(), precision=mc.Positive()),
        {
            "means": lambda rng, p: draw_means(rng, p["mu"], p["precision"]),
            "mu": lambda rng, p: draw_mu(rng, p["means"], p["precision"]),
            "precision": lambda rng, p: draw_precision(rng, p["means"], p["mu"]),
        },
    ),
}


def row(name, bare, space, blocks):
    sampler = mc.Sampler(space, mc.Gibbs(blocks), chains=CHAINS).burn_in(BURN_IN)
    theirs, ours = median_times(
        lambda: bare(np.random.default_rng(1)),
        lambda: sampler.run(DRAWS, rng=1, progress=False),
        repeats=7,
    )
    sweeps = (f"{seconds / (BURN_IN + DRAWS) * 1e6:.1f}" for seconds in (theirs, ours))
    return [name, *sweeps, f"{ours / theirs:.2f}"]


def main():
    print("# Gibbs beside a bare NumPy loop\n")
    print(
        f"Both sides run the same exact conditionals on {CHAINS} chains, for {BURN_IN:,} sweeps of "
        f"burn-in and {DRAWS:,} that are kept. The loop writes into arrays made beforehand, and "
        "checks nothing. The time of `Gibbs` is that of the whole `run`. Medians of seven."
    )
    header = ["target", "loop, µs a sweep", "`Gibbs`, µs a sweep", "ratio"]
    print(table(header, [row(name, *problem) for name, problem in PROBLEMS.items()]), end="")


if __name__ == "__main__":
    main()
