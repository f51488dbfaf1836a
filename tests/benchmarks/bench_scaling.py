"""How time and memory grow at ten times the usual draws and dimensions."""

import time
import warnings

import numpy as np
from scipy import stats

import mcframe as mc
from tests.benchmarks.measure import peak_memory, table
from tests.hard_targets import Skewed, SkewedWithGradient

DIMENSION = 10


def posterior(d):
    prior = stats.norm(np.zeros(d))
    return mc.Posterior(prior, lambda x: -0.5 * ((x - 1) ** 2).sum(axis=1), vectorized=True)


def abc(d):
    return mc.AbcRejection(stats.norm(np.zeros(d)), lambda rng, x: rng.normal(x[:, 0]), 0)


# Each makes a sampler for a dimension, and has its usual draws.
JOBS = {
    "default, no gradient": (lambda d: mc.Sampler(Skewed(d), autodiff=False), 500),
    "default, with a gradient": (lambda d: mc.Sampler(SkewedWithGradient(d)), 500),
    "`SmcSampler`": (lambda d: mc.SmcSampler(posterior(d)), 4000),
    "`ImportanceSampler`": (lambda d: mc.ImportanceSampler(posterior(d)), 20_000),
    "`DirectSampler`": (lambda d: mc.DirectSampler(stats.norm(np.zeros(d))), 50_000),
    "`AbcRejection`": (abc, 1000),
}


def cost(sampler, draws):
    """The processor seconds and the peak bytes of a run and its summary, and its evaluations."""

    def job():
        trace = sampler.run(draws, rng=0)
        mc.summary(trace)
        return trace.evaluations

    began = time.process_time()
    evaluations = job()
    return np.array([time.process_time() - began, peak_memory(job)[0], evaluations or np.nan])


def main():
    print("# Growth with dimension and with draws\n")
    print(
        f"A run and its summary in {DIMENSION} dimensions, and the factors by which its processor"
    )
    print("time, peak memory and evaluations grow. A factor of 10 is as fast as the job itself.")
    warnings.simplefilter("ignore", mc.ConvergenceWarning)
    rows = []
    for name, (make, draws) in JOBS.items():
        mc.summary(make(2).run(draws // 10, rng=0))  # imports are not part of the job
        usual = cost(make(DIMENSION), draws)
        grown = cost(make(DIMENSION), 10 * draws), cost(make(10 * DIMENSION), draws)
        factors = [" / ".join(f"{f:.1f}" for f in each / usual if f > 0) for each in grown]
        rows.append([name, f"{draws:,}", f"{usual[0]:.2f}", f"{usual[1] / 2**20:.0f}", *factors])
    print(table(["sampler", "draws", "seconds", "MiB", "10 × draws", "10 × dimension"], rows))


if __name__ == "__main__":
    main()
