"""Priors that are only a map from the unit cube."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import mcframe as mc

SAMPLERS = pytest.mark.parametrize("sampler", [mc.NestedSampler, mc.SmcSampler])


def assert_near(estimate, exact):
    assert not estimate.warnings
    assert np.all(np.abs(estimate.value - exact) < 4 * estimate.error)


class Rising(mc.Distribution):
    """The density is 1 / (1 - x[0]) where x[0] < x[1]."""

    space = mc.Interval(0, 1, 2)

    def from_uniform(self, u):
        return np.column_stack([u[:, 0], u[:, 0] + u[:, 1] * (1 - u[:, 0])])

    def draw(self, rng, n):
        return self.from_uniform(rng.random((n, 2)))


def peak(x):
    return stats.norm.logpdf(x, [0.2, 0.6], 0.02).sum(axis=1), {"gap": x[:, 1] - x[:, 0]}


RISING = mc.Posterior(Rising(), peak, vectorized=True)


@SAMPLERS
def test_a_map_from_the_unit_cube_is_all_the_prior_that_is_needed(sampler):
    trace = sampler(RISING).run(rng=1)
    first = stats.norm(0.2, 0.02)
    evidence = first.expect(lambda x: 1 / (1 - x), lb=0, ub=0.4)
    mean = first.expect(lambda x: x / (1 - x), lb=0, ub=0.4) / evidence
    assert_near(trace.estimates["log_evidence"], np.log(evidence))
    assert_near(mc.Mean("x").estimate(trace), [mean, 0.6])
    kept = trace.log_weights > -np.inf
    assert np.allclose(trace["gap"][kept], np.diff(trace["x"])[kept, 0])
    assert "log_density" not in trace.stats


@SAMPLERS
def test_a_dict_may_mix_transforms_integers_and_densities(sampler):
    count = mc.PriorTransform(lambda u: np.floor(3 * u), mc.Integer(0, 2), vectorized=True)

    def log_likelihood(p):
        return stats.norm.logpdf(1.8, p["k"] + p["shift"], 0.4)

    prior = {"k": count, "shift": stats.norm(0, 0.3), "held": 2.0}
    trace = sampler(mc.Posterior(prior, log_likelihood, vectorized=True)).run(rng=1)
    each = stats.norm.pdf(1.8, np.arange(3), 0.5) / 3
    assert_near(trace.estimates["log_evidence"], np.log(each.sum()))
    assert_near(mc.Mean("k").estimate(trace), each @ np.arange(3) / each.sum())
    assert trace["k"].dtype.kind == "i"
    assert trace.fixed == {"held"}


def in_place(u):
    u[0] = 20 * u[0] - 10
    u[1] = u[0] + ndtri(u[1])
    return u


def in_place_only(u):
    in_place(u)


def into_one_buffer(u, buffer=np.zeros(2)):  # noqa: B008
    buffer[:] = in_place(u)
    return buffer


@pytest.mark.parametrize(
    ("fn", "vectorized"),
    [
        (in_place, False),
        (in_place_only, False),
        (into_one_buffer, False),
        (lambda u: list(in_place(u)), False),
        (lambda u: tuple(in_place(u)), False),
        (lambda u: dict(zip("ab", in_place(u), strict=True)), False),
        (lambda u: in_place(u.T).T, True),
        (lambda u: dict(zip("ab", in_place(u.T), strict=True)), True),
    ],
)
def test_every_way_to_write_a_transform_gives_the_same_points(fn, vectorized):
    u = np.random.default_rng(0).random((5, 2))
    given = u.copy()
    prior = mc.PriorTransform(fn, mc.Named(a=mc.Real(), b=mc.Real()), vectorized=vectorized)
    x = prior.from_uniform(given)
    assert np.array_equal(given, u)
    assert np.array_equal(x["a"], 20 * u[:, 0] - 10)
    assert np.array_equal(x["b"], x["a"] + ndtri(u[:, 1]))


def test_a_program_for_dynesty_or_ultranest_runs_unchanged():
    def with_a_derived_parameter(cube):
        return [*in_place(cube), cube[1] - cube[0]]

    def log_likelihood(x):
        return -0.5 * (x[1] - 1) ** 2 - 0.5 * np.log(2 * np.pi)

    prior = mc.PriorTransform(with_a_derived_parameter, mc.Real(3), uniforms=2)
    trace = mc.NestedSampler(mc.Posterior(prior, log_likelihood)).run(rng=1)
    assert_near(trace.estimates["log_evidence"], -np.log(20))
    assert_near(mc.Mean("x").estimate(trace), [1, 1, 0])


@SAMPLERS
def test_a_posterior_beyond_the_precision_of_the_cube_is_warned_of(sampler):
    prior = mc.PriorTransform(ndtri, mc.Real(), vectorized=True)
    far = mc.Posterior(prior, lambda x: stats.norm.logpdf(x, 9, 0.2), vectorized=True)
    with pytest.warns(mc.ConvergenceWarning) as caught:
        trace = sampler(far).run(1000, rng=1)
    for found in ([w.message for w in caught], trace.estimates["log_evidence"].warnings):
        assert sum("cannot resolve" in str(each) for each in found) == 1


@SAMPLERS
def test_a_stored_run_is_resumed(sampler, tmp_path):
    pytest.importorskip("zarr")
    first = sampler(RISING).run(1000, rng=1, store=tmp_path)
    x = np.array(first["x"])
    longer = sampler(RISING).run(2000, rng=1, store=tmp_path)
    assert longer["x"].size > x.size
    assert np.array_equal(longer["x"][: x.shape[0], : x.shape[1]], x)


@pytest.mark.parametrize("kernel", [None, mc.MetropolisHastings(mc.RandomWalk()), "slice"])
def test_chains_name_the_samplers_that_need_no_density(kernel):
    with pytest.raises(mc.InputError, match="NestedSampler and SmcSampler"):
        mc.Sampler(RISING, kernel).run(10, rng=1)


@pytest.mark.parametrize(
    ("fn", "space", "vectorized", "message"),
    [
        (lambda u: None, mc.Real(2), False, "return statement"),
        (lambda u: [*u, 1], mc.Real(2), False, "gave 3 numbers.*uniforms="),
        (lambda u: list(u.T), mc.Real(3), True, r"shape \(3, 2\) for 2 points"),
        (in_place, mc.Real(2), True, r"u\[:, 0\] for u\[0\]"),
        (np.random.default_rng(0).normal, mc.Real(2), False, "no random numbers"),
        (lambda u: 3 * u, mc.Integer(0, 3), False, "np.floor"),
        (lambda u: {"b": u[0]}, mc.Named(a=mc.Real()), False, "gave shape"),
        (in_place, 2, False, "must be a space"),
    ],
)
def test_a_wrong_transform_is_refused_at_once(fn, space, vectorized, message):
    with pytest.raises(mc.InputError, match=message):
        mc.PriorTransform(fn, space, vectorized=vectorized)


@SAMPLERS
def test_a_transform_that_leaves_its_space_is_refused(sampler):
    prior = mc.PriorTransform(ndtri, mc.Positive(), vectorized=True)
    with pytest.raises(mc.InputError, match="outside its space Positive"):
        sampler(mc.Posterior(prior, lambda x: 0.0)).run(rng=1)
