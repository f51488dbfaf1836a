"""Rare events within a few thousand scores: right, or with a warning."""

import warnings

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import assert_near
from tests.rare import NORMAL, PROBLEMS

SMOOTH = "four_branch", "rp14", "rp28", "rp110", "correlated_lognormals"


def normals(dimension):
    return stats.norm(np.zeros(dimension))


def halves(x):
    """Two independent standard normals, each from half of the inputs."""
    return x.reshape(len(x), 2, -1).sum(axis=2) / np.sqrt(x.shape[1] / 2)


def within_budget(sampler, rng, cap=3000):
    """The trace of a run to 10%, and whether it gave any warning."""
    rule = mc.StandardError(sampler.probability, relative=0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = sampler.run(until=rule, max_evaluations=cap, rng=rng)
    assert trace.evaluations <= cap
    assert caught or not trace.estimates["probability"].warnings
    return trace, bool(caught)


@pytest.mark.parametrize("name", SMOOTH)
def test_ten_percent_with_honest_errors_and_no_bias(name):
    problem, runs = PROBLEMS[name], 40
    results = [within_budget(problem.sampler(), seed) for seed in range(runs)]
    found = [trace.estimates["probability"] for trace, warned in results if not warned]
    assert len(found) >= 0.9 * runs
    covered = sum(each.interval[0] <= problem.probability <= each.interval[1] for each in found)
    assert stats.binom.cdf(covered, len(found), 0.94) > 1e-3
    values = [trace.estimates["probability"].value for trace, _ in results]
    assert stats.ttest_1samp(values, problem.probability).pvalue > 1e-4


HARD = {
    **{name: PROBLEMS[name] for name in PROBLEMS if name not in SMOOTH},
    # One score hides a second way to fail: a jump, the outside of a sphere, and forty regions.
    "jump": (30, lambda x: np.where(halves(x)[:, 0] > 4.5, 1, halves(x)[:, 1] - 5.5), 3.4166e-6),
    "sphere": (
        12,
        lambda x: np.maximum(1e6 * ((x[:, 1:] ** 2).sum(axis=1) - 40), x[:, 0] - 4),
        stats.chi2(11).sf(40) + NORMAL.sf(4),
    ),
    "many": (20, lambda x: abs(x).max(axis=1) - 5, 40 * NORMAL.sf(5)),
}


@pytest.mark.parametrize("name", HARD)
def test_a_harder_event_is_right_or_warns(name):
    if name in PROBLEMS:
        sampler, truth = HARD[name].sampler(), HARD[name].probability
    else:
        dimension, score, truth = HARD[name]
        sampler = mc.RareEventSampler(normals(dimension), score, 0)
    for seed in range(4):
        trace, warned = within_budget(sampler, seed)
        found = trace.estimates["probability"]
        assert warned or abs(found.value - truth) < 4 * found.error


@pytest.mark.parametrize("name", PROBLEMS)
def test_with_no_cap_each_is_right(name):
    assert_near(
        PROBLEMS[name].sampler().run(rng=0).estimates["probability"], PROBLEMS[name].probability
    )


@pytest.mark.parametrize("cap", [3000, None])
@pytest.mark.parametrize("join", [lambda margins: margins, lambda margins: margins.max(axis=1)])
def test_two_ways_to_fail_in_different_units(join, cap):
    sampler = mc.RareEventSampler(
        normals(30), lambda x: join((halves(x) - [4.5, 5.5]) * [2e7, 1e-3]), 0
    )
    trace = sampler.run(max_evaluations=cap, rng=0)
    assert_near(trace.estimates["probability"], NORMAL.sf(4.5) + NORMAL.sf(5.5))
    np.testing.assert_allclose(trace.info["design_distances"], [4.5, 5.5], rtol=0.01)


@pytest.mark.parametrize(
    ("hidden", "probability"),
    [
        (lambda x: 4 - ((x - [4.5, 0, 0, 0, 0, 0]) ** 2).sum(axis=1), stats.ncx2.cdf(4, 6, 4.5**2)),
        (lambda x: x[:, [0, 2]].min(axis=1) - 2.5, NORMAL.sf(2.5) ** 2),
        (lambda x: (x[:, 2:].sum(axis=1) > 8) - 0.5, NORMAL.sf(4)),
    ],
    ids=["ball", "corner", "step"],
)
def test_a_hidden_region_is_found(hidden, probability):
    sampler = mc.RareEventSampler(normals(6), lambda x: np.maximum(1e6 * hidden(x), x[:, 1] - 4), 0)
    assert_near(within_budget(sampler, 0)[0].estimates["probability"], probability + NORMAL.sf(4))


def test_the_design_point_and_the_shares_are_those_of_the_formula():
    inputs = {"strength": stats.norm(10, 1.2), "load": stats.norm(4, 0.9), "other": stats.expon()}
    sampler = mc.RareEventSampler(inputs, lambda p: p["load"] - p["strength"], 0, vectorized=False)
    info = within_budget(sampler, 0)[0].info
    assert info["design_distances"] == pytest.approx([4], rel=0.005)
    assert info["design_points"]["load"] == pytest.approx([6.16], rel=0.005)
    assert info["input_shares"] == pytest.approx(
        {"strength": 0.64, "load": 0.36, "other": 0}, abs=0.01
    )


def test_dependent_inputs_that_act_alike_share_alike():
    info = within_budget(PROBLEMS["correlated_lognormals"].sampler(), 0)[0].info
    np.testing.assert_allclose(info["input_shares"], 0.1, atol=0.01)


def test_each_way_has_its_own_level_and_its_own_probability():
    sampler = mc.RareEventSampler(
        normals(2), lambda x: [1e9 * x[0], x[1]], [4e9, 3.5], vectorized=False
    )
    trace = sampler.run(3000, max_evaluations=5000, rng=0)
    assert_near(trace.estimates["probability"], NORMAL.sf(4) + NORMAL.sf(3.5))
    assert trace.info["design_ways"].tolist() == [1, 0]
    np.testing.assert_array_equal(trace.stats["scores"], trace["x"] * [1e9, 1])
    with pytest.raises(mc.InputError, match="3 levels"):
        mc.RareEventSampler(normals(2), lambda x: x, [1, 2, 3]).run()


@pytest.mark.parametrize("cap", [3000, None])
def test_a_certain_event_is_one_at_once(cap):
    trace = mc.RareEventSampler(NORMAL, np.negative, -4000).run(max_evaluations=cap, rng=1)
    assert (trace.estimates["probability"].value, trace.estimates["probability"].warnings) == (
        1,
        (),
    )
    assert trace.evaluations <= 1000


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_model_may_fail_at_the_searchs_wild_points(vectorized):
    def fragile(x):
        calls.append(x.size // 4)
        if (np.abs(x) > 7.5).any():
            raise ArithmeticError("The solver diverged.")
        return x.sum(axis=-1) / 2

    calls = []
    trace = within_budget(mc.RareEventSampler(normals(4), fragile, 3.5, vectorized=vectorized), 0)[
        0
    ]
    assert_near(trace.estimates["probability"], NORMAL.sf(3.5))
    assert trace.info["failed_probes"] > 0
    assert sum(calls) == trace.evaluations
