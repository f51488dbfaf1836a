"""E[exp U] = e - 1 from 4,096 draws, with ever smaller errors."""

import numpy as np
from scipy import stats

import mcframe as mc

mean = mc.Mean(np.exp)
ways = {
    "plain": ("random", mean),
    "antithetic pairs": ("antithetic", mean),
    "control variate": ("random", mc.ControlVariates(np.exp, "x", 0.5)),
    "Sobol points": ("sobol", mean),
}
for name, (points, estimator) in ways.items():
    trace = mc.DirectSampler(stats.uniform(), points=points).run(4096, rng=1)
    print(f"{name:17}", estimator.estimate(trace))
print(f"{'exact':17} {np.e - 1:.8f}")
