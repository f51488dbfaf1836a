import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.kernels.slice import stepping_out as slicing
from mcframe.testing import check_kernel
from tests.chains import assert_near, batched, normal
from tests.hard_targets import Gaussian


class TwoHumps(mc.Distribution):
    """Its slices have gaps, which stepping out may or may not cross."""

    space = mc.Real()

    def draw(self, rng, n):
        return np.where(rng.random(n) < 0.3, rng.normal(-2, 0.3, n), rng.normal(1, 1, n))

    def log_density(self, x):
        return np.logaddexp(-0.5 * ((x + 2) / 0.3) ** 2, np.log(0.7) - 0.5 * (x - 1) ** 2)


@pytest.mark.parametrize("width", [None, 0.7])
def test_it_keeps_detailed_balance_across_gaps(width):
    report = check_kernel(mc.Slice(width=width), TwoHumps(), rng=0, draws=200_000)
    assert report.passed, report


def test_it_keeps_detailed_balance_when_stepping_out_runs_short(monkeypatch):
    monkeypatch.setattr(slicing, "MOST_STEPS", 4)
    report = check_kernel(mc.Slice(width=0.3), stats.gamma([2, 3]), rng=0, draws=100_000)
    assert report.passed, report


def test_looking_ahead_changes_no_draw(monkeypatch):
    def run():
        return mc.Sampler(TwoHumps(), mc.Slice(width=0.02), chains=4).burn_in(0).run(10, rng=0)

    ahead = run()
    monkeypatch.setattr(slicing, "_BATCH", 1)
    np.testing.assert_allclose(run()["x"], ahead["x"], atol=1e-12)


def test_it_tunes_to_scales_far_apart_and_to_correlation():
    target = Gaussian([5, -300, 1e5], [1e-4, 1, 1e4], correlation=0.995)
    trace = mc.Sampler(target, mc.Slice()).run(100, rng=0)
    assert_near(mc.Mean().estimate(trace), target.mean)
    assert_near(mc.Mean(lambda x: (x - target.mean) ** 2).estimate(trace), target.sd**2)
    assert mc.Ess(0.5 * 32 * 100).evaluate(trace).ok
    assert trace.stats["evaluations"].mean() < 6 * 3


def test_a_heavy_tail_is_not_taken_for_an_endless_one():
    cauchy = batched(lambda x: -np.log1p(x**2), mc.Real())
    trace = mc.Sampler(cauchy, mc.Slice()).run(400, rng=0)
    assert_near(mc.Probability(lambda x: np.abs(x) > 10).estimate(trace), 2 * stats.cauchy.sf(10))


def test_it_stays_inside_a_support_that_only_the_density_knows():
    triangle = batched(lambda x: np.where((x > 0).all(1) & (x.sum(1) < 1), 0, -np.inf))
    trace = mc.Sampler(triangle, mc.Slice()).burn_in(50).run(150, rng=0, init=[0.1, 0.1])
    assert_near(mc.Mean().estimate(trace), 1 / 3)


@pytest.mark.parametrize(
    ("density", "space"),
    [(np.zeros_like, mc.Real()), (np.positive, mc.Real()), (np.zeros_like, mc.Positive())],
)
def test_a_slice_without_end_is_an_error(density, space):
    with pytest.raises(mc.SamplingError, match=r"slice without end.*improper"):
        mc.Sampler(batched(density, space), mc.Slice()).run(10, rng=0)


def test_shrinkage_ends_on_a_point_mass():
    spike = batched(lambda x: np.where(x == 0, 0, -np.inf), mc.Real())
    trace = mc.Sampler(spike, mc.Slice(), chains=2).burn_in(0).run(2, rng=0, init=0.0)
    assert not trace["x"].any()


@pytest.mark.parametrize("width", [0, -1, np.inf, "wide", [1, 2, 3]])
def test_a_bad_width_is_refused(width):
    with pytest.raises(mc.InputError, match="Slice's width"):
        mc.Sampler(batched(normal), mc.Slice(width=width)).run(1)
