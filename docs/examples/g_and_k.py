"""Fit the g-and-k distribution, which is easy to simulate and has no density in closed form.

It is defined by its quantile function (Rayner and MacGillivray 2002). The four summaries are
estimates of location, spread, skewness and kurtosis from the octiles (Drovandi and Pettitt 2011).
"""

import numpy as np
from scipy import stats

import mcframe as mc

SIZE = 200
TRUTH = {"a": 3.0, "b": 1.0, "g": 2.0, "k": 0.5}
PRIOR = {name: stats.uniform(0, 10) for name in TRUTH}


def simulate(rng, p):
    a, b, g, k = (np.reshape(p[name], (-1, 1)) for name in "abgk")
    z = rng.standard_normal((len(a), SIZE))
    return a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z


def summary(data):
    e1, e2, e3, e4, e5, e6, e7 = np.sort(data, axis=1)[:, SIZE // 8 :: SIZE // 8].T
    spread = e6 - e2
    return np.column_stack([e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread])


OBSERVED = simulate(np.random.default_rng(0), TRUTH)[0]

if __name__ == "__main__":
    trace = mc.AbcSmc(PRIOR, simulate, OBSERVED, summary=summary).run(1000, rng=1)
    print(mc.summary(trace))
    print("The data were simulated at", TRUTH)
    print(f"Tolerance {trace.info['tolerance']:.3g}, after {trace.evaluations:,} simulations.")
    print(f"The tolerance moves the result by about {trace.info['tolerance_effect']:.2f} sd.")
