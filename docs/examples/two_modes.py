"""Weigh two distant modes by parallel tempering, from a start that a random walk never leaves."""

import numpy as np

import mcframe as mc


class TwoModes(mc.Target):
    """0.3 N(-5, I) + 0.7 N(5, I)."""

    space = mc.Real(2)

    def log_density(self, x):
        squares = ((x[:, None] - [[-5], [5]]) ** 2).sum(axis=2)
        return np.logaddexp.reduce(np.log([0.3, 0.7]) - squares / 2, axis=1)


if __name__ == "__main__":
    for kernel in (mc.MetropolisHastings(mc.RandomWalk(1.0)), mc.ParallelTempering()):
        trace = mc.Sampler(TwoModes(), kernel).run(500, rng=1, init=[-5, -5])
        weight = mc.Probability(lambda x: x[:, 0] < 0).estimate(trace)
        print(f"{trace.info['kernel']}: the first mode holds {weight}")
    print("temperatures:", trace.info["temperatures"].round(1))
    print("swap rates:", trace.stats["swapped"].mean(axis=(0, 1)).round(2))
    print("round trips:", int(trace.stats["round_trips"][:, -1].sum()))
