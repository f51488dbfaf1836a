"""One exponential rate or two? Compare the models by their evidence, with SMC."""

import numpy as np
from scipy import stats

import mcframe as mc

times = np.array([0.02, 0.05, 0.09, 0.13, 0.18, 0.24, 0.31, 0.4, 0.52, 0.7])
times = np.append(times, [0.9, 1.4, 2.1, 2.9, 3.8, 5.0, 6.5, 8.6, 11.5, 16.0])


def one_rate(rate):
    return len(times) * np.log(rate) - rate * times.sum()


def two_rates(p):
    share, fast = p["share"][:, None], p["fast"][:, None]
    slow = p["ratio"][:, None] * fast
    each = share * fast * np.exp(-fast * times) + (1 - share) * slow * np.exp(-slow * times)
    return np.log(each).sum(axis=1)


prior = {"share": stats.uniform(), "ratio": stats.uniform(), "fast": stats.expon()}
one, two = (
    mc.SmcSampler(posterior).run(4000, rng=seed).estimates["log_evidence"]
    for seed, posterior in enumerate(
        [
            mc.Posterior(stats.expon(), one_rate, vectorized=True),
            mc.Posterior(prior, two_rates, vectorized=True),
        ]
    )
)
print(f"log evidence of one rate: {one}, and of two: {two}")
print("log Bayes factor:", mc.Estimate(two.value - one.value, np.hypot(one.error, two.error)))
