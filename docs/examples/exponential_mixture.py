"""Fit a mixture of two exponentials by Gibbs sampling, with a latent label for each time.

A time has the rate λ with probability p, and otherwise the slower rate τλ. The priors of p and τ
are uniform, and that of λ is exponential. Three blocks have exact conditionals, and τ has a kernel.
"""

import numpy as np

import mcframe as mc

TIMES = np.array([0.02, 0.05, 0.09, 0.13, 0.18, 0.24, 0.31, 0.40, 0.52, 0.70])
TIMES = np.append(TIMES, [0.9, 1.4, 2.1, 2.9, 3.8, 5.0, 6.5, 8.6, 11.5, 16.0])
N = len(TIMES)


def log_joint_by_label(q):
    """The log density of each time together with the label "fast", and with "slow"."""
    p, rate, slow = q["p"][:, None], q["rate"][:, None], (q["tau"] * q["rate"])[:, None]
    return np.log(p * rate) - rate * TIMES, np.log((1 - p) * slow) - slow * TIMES


def draw_labels(rng, q):
    fast, slow = log_joint_by_label(q)
    return rng.logistic(size=fast.shape) < fast - slow


def draw_p(rng, q):
    fast = q["fast"].sum(axis=1)
    return rng.beta(1 + fast, 1 + N - fast)


def draw_rate(rng, q):
    exposure = np.where(q["fast"], 1, q["tau"][:, None]) @ TIMES
    return rng.gamma(1 + N, 1 / (1 + exposure))


class TwoRates(mc.Target):
    space = mc.Named(
        p=mc.Interval(0, 1), rate=mc.Positive(), tau=mc.Interval(0, 1), fast=mc.Integer(0, 1, N)
    )

    def log_density(self, q):
        return np.where(q["fast"], *log_joint_by_label(q)).sum(axis=1) - q["rate"]

    def default_kernel(self):
        walk = mc.MetropolisHastings(mc.RandomWalk())
        return mc.Gibbs({"fast": draw_labels, "p": draw_p, "rate": draw_rate, "tau": walk})


if __name__ == "__main__":
    sampler = (
        mc.Sampler(TwoRates()).omit("fast").estimate(slow=mc.Mean(lambda q: q["tau"] * q["rate"]))
    )
    trace = sampler.burn_in(300).run(3000, rng=1)
    print(mc.summary(trace))
    print("the slow rate:", trace.estimates["slow"])
