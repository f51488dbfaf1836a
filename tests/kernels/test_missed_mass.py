"""Mass that every chain would miss together, so that no diagnostic could see it."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import mcframe as mc
from tests import blocks, composed
from tests.chains import assert_near, batched

SMALL_GOAL = mc.Ess(400)


def alone(block, *, gradient):
    slope = (lambda x: block.evaluate(x)[1]) if gradient else None
    return batched(lambda x: block.evaluate(x)[0], mc.Real(block.size), gradient=slope)


@pytest.mark.parametrize(
    ("parts", "normals", "gradient", "until"),
    [
        ("long_neck", 1, False, None),
        ("long_neck banana", 400, True, None),
        ("long_neck mirror", 30, True, SMALL_GOAL),
        ("student_funnel heavy", 1, False, SMALL_GOAL),
        ("student_groups mirror", 30, True, None),
        ("laplace_funnel", 1, True, SMALL_GOAL),
        ("spike_and_slab", 30, True, SMALL_GOAL),
        ("shared_mean minor_mode", 10, False, SMALL_GOAL),
        ("loading", 30, True, SMALL_GOAL),
        ("neck_with_children", 1, False, SMALL_GOAL),
        ("frequency skewed", 400, True, SMALL_GOAL),
        ("narrow_mode banana", 400, True, SMALL_GOAL),
    ],
    ids=str,
)
def test_a_block_is_right_beside_others(parts, normals, gradient, until):
    chosen = [getattr(blocks, name)() for name in parts.split()]
    problem = composed.compose([*chosen, blocks.normals(normals)], np.random.default_rng(0))
    assert (
        composed.verdict(problem, gradient=gradient, until=until, rng=0, autodiff=False) == "right"
    )


def test_without_the_check_of_the_tails_a_long_neck_is_missed():
    block, stages = blocks.long_neck(), mc.default_stages()[:3]
    unchecked = [
        type(each)(each.kernel, each.adapters[:-1], schedule=each.schedule) for each in stages
    ]
    target = alone(block, gradient=False)
    without, checked = (
        mc.Sampler(target, mc.Staged(each, search=1), autodiff=False).run(300, rng=0)["x"][..., 0]
        < -6
        for each in (unchecked, stages)
    )
    v = np.linspace(-40, 8, 20_001)
    variance = 1 + np.exp(2 * v)[:, None]
    fits = (np.log(variance) + blocks.spread(20, 1.65) ** 2 / variance).sum(axis=1)
    truth = special.softmax(-v * v / 50 - fits / 2)[v < -6].sum()
    assert without.mean() < truth / 4
    estimate = mc.Mean().estimate(mc.Trace(checked.astype(float)))
    assert abs(estimate.value - truth) < 4 * estimate.error < truth


@pytest.mark.parametrize("gradient", [False, True])
def test_the_check_measures_a_scales_sd_without_the_chains(gradient):
    block = blocks.long_neck()
    runs = [
        mc.Sampler(alone(block, gradient=gradient), autodiff=False).run(10, rng=seed)
        for seed in range(8)
    ]
    assert all(trace.info["tails"] == "checked" for trace in runs)
    errors = np.log([trace.info["measured_sd"]["x[0]"] / block.sd for trace in runs])
    # Without the neck, the error would be -1.1.
    assert abs(errors.mean()) < 4 * stats.sem(errors) < 1


@pytest.mark.parametrize("gradient", [False, True])
def test_a_prior_of_one_over_tau_is_called_improper(gradient):
    block = blocks.centred("improper", blocks.spread(20, 1.65), lambda v: (0 * v, 0 * v))
    with pytest.warns(mc.ConvergenceWarning) as heard:
        mc.Sampler(alone(block, gradient=gradient), autodiff=False).run(max_draws=50, rng=0)
    assert any("x[0] does not fall off as it falls" in str(each.message) for each in heard)


def test_a_small_goal_finds_a_minor_mode_of_equal_width():
    """A tenth of the mass, 10 sd from the rest, well inside the prior."""
    centre = 10 / np.sqrt(8) * (-1.0) ** np.arange(8)

    def log_likelihood(x):
        near, far = (x**2).sum(1), ((x - centre) ** 2).sum(1)
        return np.logaddexp(np.log(0.9) - near / 2, np.log(0.1) - far / 2)

    target = mc.Posterior(stats.uniform(np.full(8, -20.0), 40), log_likelihood, vectorized=True)
    runs = [mc.Sampler(target).run(until=SMALL_GOAL, rng=seed) for seed in range(10)]
    assert all((trace["x"] @ centre > 50).any() for trace in runs)


def mirrored(x):
    return -50 * (x[:, 0] ** 2 - 1) ** 2 - 0.5 * (x[:, 1:] ** 2).sum(1)


def test_a_mirror_mode_beside_320_other_parameters():
    def slope(x):
        return np.column_stack([-200 * (x[:, 0] ** 2 - 1) * x[:, 0], -x[:, 1:]])

    trace = mc.Sampler(batched(mirrored, mc.Real(321), gradient=slope)).run(
        until=mc.Ess(1000), rng=1
    )
    assert (trace.info["modes"], trace.info["search"]) == (2, "settled")
    assert_near(mc.Mean("x[0]").estimate(trace), 0)


def test_where_it_cannot_afford_to_look_it_says_so_and_the_chains_keep_their_modes():
    trace = (
        mc.Sampler(batched(mirrored, mc.Real(321)), chains=16, autodiff=False)
        .burn_in(4)
        .run(8, rng=1)
    )
    assert trace.info["search"] == "did not look"
    assert not mc.RHat().evaluate(mc.Trace(trace["x"][..., 0])).ok
    assert set(np.sign(trace["x"][:, -1, 0])) == {-1, 1}


def test_a_far_mode_that_chains_were_started_in_is_kept_beside_a_funnel():
    neck = blocks.neck()

    def log_density(p):
        return neck.evaluate(p["x"])[0] + np.logaddexp(-(p["b"] ** 2), -((p["b"] - 1e4) ** 2))

    target = batched(log_density, mc.Named(x=mc.Real(9), b=mc.Real()))
    both = [{"x": np.sin(np.arange(9) + i), "b": 1e4 * (i % 2)} for i in range(32)]
    trace = mc.Sampler(target).run(until=mc.Ess(1000), init=both, rng=1)
    assert_near(mc.Probability(lambda p: p["b"] > 100).estimate(trace), 1 / 2)


def test_a_harmless_warning_hides_no_mode():
    def log_density(x):
        if x[0] > 0:
            warnings.warn("extrapolating", stacklevel=1)
        left, right = ((x + 6) ** 2).sum(), ((x - 6) ** 2).sum()
        return np.logaddexp(np.log(0.3) - left / 2, np.log(0.7) - right / 2)

    with pytest.warns(UserWarning, match="extrapolating"):
        trace = mc.Sampler(mc.Density(log_density, mc.Real(2))).run(rng=1)
    assert_near(mc.Mean().estimate(trace), 2.4)


def test_block_steps_serve_where_one_fit_of_everything_cannot():
    block = blocks.skewed(60)
    trace = mc.Sampler(alone(block, gradient=False), mc.BlockSteps()).run(300, rng=0)
    assert trace.info["blocks"] >= 60 / 8
    assert_near(mc.Mean(lambda x: x.mean(axis=1)).estimate(trace), block.mean)
    assert mc.Ess(0.1 * 300 * trace.shape[0]).evaluate(trace).ok
