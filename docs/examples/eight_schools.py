"""How much does coaching raise test scores? A hierarchical model of eight experiments.

It is written as textbooks do, in the centred form. The sampler finds the funnel and removes it.
The figures are from Rubin (1981), Estimation in parallel randomized experiments.
"""

from pathlib import Path

import numpy as np

import mcframe as mc

EFFECT = np.array([28, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15, 10, 16, 11, 9, 11, 10, 18])


class Schools(mc.Target):
    """School j's true effect is theta[j] ~ N(mu, tau²), and it is measured with a known error."""

    space = mc.Named(mu=mc.Real(), tau=mc.Positive(), theta=mc.Real(8))

    def log_density(self, p):
        mu, tau, theta = p["mu"], p["tau"], p["theta"]  # a batch of n points: (n,), (n,) and (n, 8)
        z = (theta - mu[:, None]) / tau[:, None]
        prior = -0.5 * (mu / 5) ** 2 - np.log1p((tau / 5) ** 2) - 8 * np.log(tau)
        return prior - 0.5 * (z**2 + ((EFFECT - theta) / ERROR) ** 2).sum(axis=1)


trace = mc.Sampler(Schools()).estimate(helps=mc.Probability(lambda p: p["mu"] > 0)).run(rng=1)
print(mc.summary(trace))
print(f"\nThe probability that coaching helps on average is {trace.estimates['helps']}")

picture = Path("build", "eight_schools.png").resolve()
picture.parent.mkdir(exist_ok=True)
axes = mc.plot.pairs(trace, ["mu", "tau", "theta[0]"])
axes[0, 0].figure.savefig(picture)
print(f"A picture of the posterior is in {picture}")
