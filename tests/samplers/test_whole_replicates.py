"""Rounding to whole replicates stays within the user's max_draws."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc


class Rising(mc.Distribution):
    """With no map and no normalising constant, a rare event takes subset simulation."""

    space = mc.Interval(0, 1)

    def draw(self, rng, n):
        return np.sqrt(rng.random(n))

    def log_density(self, x):
        return np.log(x)


POSTERIOR = mc.Posterior(stats.norm(), lambda x: -(x**2), vectorized=True)
CASES = [
    *[
        (mc.DirectSampler(stats.expon(), points=points), draws, 1501)
        for points in ("antithetic", "latin", "sobol", "halton")
        for draws in (None, 300, 1400)
    ],
    (mc.SmcSampler(POSTERIOR), None, 1009),
    (mc.SmcSampler(POSTERIOR), 500, 1009),
    (mc.RareEventSampler(Rising(), np.negative, -0.2), None, 120_000),
]


@pytest.mark.parametrize(("sampler", "draws", "limit"), CASES)
def test_a_run_stops_at_the_last_replicate_that_fits(sampler, draws, limit):
    never = mc.StandardError(mc.Mean(), absolute=1e-12)
    with pytest.warns(mc.ConvergenceWarning, match="max_draws"):
        trace = sampler.run(draws, until=never, max_draws=limit, rng=0)
    # Sobol rows can only double.
    doubles = getattr(sampler, "points", None) == "sobol" and draws == 300
    assert (0.5 if doubles else 0.75) * limit < np.prod(trace.shape) <= limit
