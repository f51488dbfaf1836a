import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import assert_invariant

SD = np.array([1e-3, 1e2])
PRIOR = {"a": stats.norm(0, 1000 * SD), "b": stats.gamma(3)}
TARGET = mc.Posterior(PRIOR, lambda p: -0.5 * ((p["a"] / SD) ** 2).sum(axis=1), vectorized=True)


def test_it_leaves_a_target_invariant():
    assert_invariant("coordinate-walk", on=stats.dirichlet([2, 3, 4]), rng=0, draws=50_000)


@pytest.mark.parametrize(
    ("kernel", "key"),
    [
        ("coordinate-walk", "scales"),
        (mc.Gibbs({"a": "coordinate-walk", "b": mc.Slice()}), "a.scales"),
        (mc.ParallelTempering("coordinate-walk", rungs=3, hottest=4), "0.scales"),
    ],
    ids=["alone", "Gibbs", "ParallelTempering"],
)
def test_it_tunes_itself_wherever_it_runs(kernel, key):
    trace = mc.Sampler(TARGET, kernel).run(300, rng=1)
    assert np.allclose(trace.info[key][:2] / SD, 2.42, rtol=0.5)
    squares = mc.Mean(lambda p: (p["a"] / SD) ** 2).estimate(trace)
    assert np.all(np.abs(squares.value - 1) < 4.5 * squares.error)
