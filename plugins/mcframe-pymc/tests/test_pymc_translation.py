"""Models that PyTensor's own translation to JAX gets wrong or refuses, and the fallbacks."""

import datetime
import types

import jax
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from mcframe_pymc import PymcModel, graphs, loops, operations, supports
from scipy import stats

import mcframe as mc

Y = np.array([0.3, -1.1, 0.8, 1.9, -0.4, 0.6])
STEP = 1e-6


def slope(function, x):
    return (function(x + STEP) - function(x - STEP)) / (2 * STEP)


def few_draws(target):
    """A trace that knows its model, without the cost of compiling a gradient."""

    class Stay(mc.Kernel):
        def step(self, rng, target, state):
            return state

    return mc.Sampler(target, Stay(), chains=2).burn_in(0).run(4, rng=1)


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("kernel", ["ExpQuad", "Matern32"])
def test_a_gaussian_process_has_the_right_gradient(kernel):
    inputs, x = np.random.default_rng(0).normal(size=(20, 1)), np.linspace(0.4, 1.4, 6)
    outputs = np.sin(inputs[:, 0])
    with pm.Model():
        covariance = getattr(pm.gp.cov, kernel)(1, pm.HalfFlat("length"))
        pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", inputs, outputs, 0.5, jitter=0)
        target = PymcModel()

    @np.vectorize
    def exact(length):
        r = np.abs(inputs - inputs.T) / length
        k = np.exp(-(r**2) / 2) if kernel == "ExpQuad" else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
        return stats.multivariate_normal.logpdf(outputs, cov=k + 0.25 * np.eye(20))

    assert target.gradient({"length": x})["length"] == pytest.approx(slope(exact, x), rel=1e-5)


@pytest.mark.usefixtures("optimized")
def test_a_maximum_along_an_axis_has_the_right_gradient():
    v, w = np.array([[0.3], [1.7], [-0.9], [1.1]]), np.array([1.3, -0.7, 0.9, 0.11])

    def total(a, b):
        return (a * v + b * w * v + a * b * w).max(axis=1).sum()

    with pm.Model():
        pm.Potential("total", total(pm.Flat("a"), pm.Flat("b")))
        target = PymcModel()
    a, b = np.random.default_rng(0).normal(size=(2, 256))
    expected = slope(lambda b: np.vectorize(total)(a, b), b)
    assert target.gradient({"a": a, "b": b})["b"] == pytest.approx(expected, abs=1e-6)


def test_extremes_have_a_slope_at_ties_and_in_an_unused_branch():
    """It is not compiled, as XLA happens to turn this product of 0 and NaN into 0."""
    with pm.Model():
        x = pm.Flat("x", shape=(2, 2))
        unused = pt.switch(x.min() > 0, pt.logsumexp(pt.sqrt(x)), 0)
        pm.Potential("extremes", x.max(axis=-1) @ np.array([1.0, 10]) + 100 * x.min() + unused)
        translation = PymcModel().fn
    with jax.enable_x64(True):
        gradient = jax.grad(lambda x: translation({"x": x})[0])(np.array([[2.0, 2], [-1, 3]]))
    np.testing.assert_allclose(gradient, [[0.5, 0.5], [100, 10]])


def test_truncated_censored_and_probit_data_have_their_likelihoods_far_into_the_tails():
    with pm.Model():
        mu = pm.Flat("mu")
        pm.TruncatedNormal("truncated", mu, 1, lower=0, observed=np.abs(Y))
        pm.Censored("censored", pm.Normal.dist(mu), lower=0, upper=None, observed=Y.clip(0))
        pm.OrderedProbit("probit", mu / 10, [-1.0, 1.0], observed=[0, 1, 2], compute_p=False)
        target = PymcModel()

    def exact(mu):
        mu = mu[:, None]
        return {
            "truncated": stats.norm.logpdf(np.abs(Y), mu) - stats.norm.logcdf(mu),
            "censored": np.where(Y > 0, stats.norm.logpdf(Y, mu), stats.norm.logcdf(-mu)),
            "probit": np.log(np.diff(stats.norm.cdf([-np.inf, -1, 1, np.inf], mu / 10))),
        }

    x = np.array([-45, -3, 0, 0.4, 45])
    found = target.log_likelihood({"mu": x})
    for name, values in exact(x).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6)
    expected = slope(lambda mu: sum(each.sum(1) for each in exact(mu).values()), x)
    assert target.gradient({"mu": x})["mu"] == pytest.approx(expected, rel=1e-5)


def test_a_discrete_variable_starts_at_its_initval():
    """In this occupancy model, z must be 1 where the species was seen and 0 outside its habitat."""
    seen, habitat = np.tile([2, 1, 0, 0], 15), np.tile([1, 1, 1, 0], 15)
    with pm.Model():
        z = pm.Bernoulli("z", pm.Beta("psi", 1, 1) * habitat, initval=habitat)
        pm.Binomial("y", 4, z * pm.Beta("p", 1, 1), observed=seen)
        pm.Poisson("count", 3, initval=40)
        pm.DiscreteUniform("k", 0, 110, initval=7)
        target = PymcModel()
    x = target.initial(np.random.default_rng(0), 8)
    assert (x["z"] == habitat).all()
    assert (x["count"] == 40).all()
    assert (x["k"] == 7).all()
    assert np.isfinite(target.log_density(x)).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_bounds_that_pytensor_keeps_in_eight_bits_do_not_overflow():
    with pm.Model():
        pm.DiscreteUniform("k", -100, 110)
        assert PymcModel().log_density({"k": np.array([3])}) == pytest.approx(-np.log(211))


@pytest.mark.parametrize(("precision", "sigma"), [("float32", 1.0), ("float64", 1e9)])
def test_rounding_in_a_zero_sum_is_not_impossible(precision, sigma):
    data = Y.astype(np.float32) - Y.astype(np.float32).mean()
    with pytensor.config.change_flags(floatX=precision), pm.Model():
        pm.ZeroSumNormal("z", sigma, shape=4)
        pm.ZeroSumNormal("y", sigma, shape=6, observed=sigma * data.astype(precision))
        target = PymcModel()
    x = target.space.constrain(sigma * np.random.default_rng(0).normal(size=(50, 3)))[0]
    squares = ((x["z"] / sigma) ** 2).sum(1) + data @ data
    exact = -squares / 2 - (3 + 5) * np.log(np.sqrt(2 * np.pi) * sigma)
    np.testing.assert_allclose(target.log_density(x), exact, rtol=1e-6)
    assert target.space.contains({"z": x["z"].astype(np.float32).astype(np.float64)}).all()


def test_data_that_do_not_sum_to_zero_stay_impossible():
    with pm.Model():
        pm.ZeroSumNormal("y", pm.HalfNormal("sigma"), shape=6, observed=Y)
        assert PymcModel().log_density({"sigma": np.ones(1)}) == -np.inf


def test_dates_and_durations_reach_arviz_as_such(tmp_path):
    days = np.arange("2024-01-01", "2024-01-04", dtype="datetime64[D]")
    coords = {
        "index": pd.DatetimeIndex(days),
        "array": days.astype("datetime64[ns]"),
        "date": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
        "zoned": pd.date_range("2024-01-01", periods=3, tz="Europe/Oslo"),
        "lag": pd.to_timedelta([1, 2, 3], "h"),
    }
    with pm.Model(coords=coords):
        for axis in coords:
            pm.Normal(f"by_{axis}", dims=axis)
        posterior = mc.to_arviz(few_draws(PymcModel())).posterior
    for axis in ("index", "array", "date", "zoned"):
        np.testing.assert_array_equal(posterior[axis], days)
    np.testing.assert_array_equal(posterior["lag"], np.array([1, 2, 3], "timedelta64[h]"))
    assert posterior["by_index"].sel(index=slice("2024-01-02", "2024-01-03")).sizes["index"] == 2


def test_deterministics_and_potentials_may_use_a_variable_beside_its_parent():
    with pm.Model():
        top = pm.HalfFlat("top")
        inner = pm.Uniform("inner", 0, top)
        innermost = pm.Uniform("innermost", 0, inner)
        y = pm.Normal("y", top, observed=2.0)
        pm.Deterministic("gap", top - inner + innermost * y)
        pm.Potential("tilt", inner * top)
        translation = PymcModel().fn
    zero = np.zeros(())
    value, derived = translation({**dict.fromkeys(translation.spaces, zero), "top": zero + 8})
    assert derived == pytest.approx({"gap": 8, "inner": 4, "innermost": 2})
    assert value == pytest.approx(2 * np.log(0.25) + stats.norm.logpdf(2, 8) + 32)


def latent_series():
    def step(last, rho):
        new = pm.Normal.dist(rho * last, 1)
        return new, pm.pytensorf.collect_default_updates([new])

    def series(rho, size):
        return pytensor.scan(step, outputs_info=[pt.zeros(())], non_sequences=[rho], n_steps=6)[0]

    pm.CustomDist("z", pm.Flat("rho"), dist=series)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_latent_series_made_by_scan_has_its_density():
    with pm.Model():
        latent_series()
        found = PymcModel().log_density({"rho": np.array([0.7]), "z": Y[None]})
    assert found == pytest.approx(stats.norm.logpdf(Y, 0.7 * np.append(0, Y[:-1])).sum())


def test_a_simulator_is_refused_with_the_cause():
    with pm.Model():
        mu = pm.Normal("mu")
        pm.Simulator("y", lambda rng, mu, size: rng.normal(mu, 1, size), mu, observed=Y)
        with pytest.raises(mc.InputError, match=r"'y'.*AbcSmc") as caught:
            PymcModel()
    assert caught.value.__cause__


def test_a_variable_with_no_density_is_refused_with_the_cause():
    with pm.Model():
        pm.CustomDist("y", pm.Normal("mu"), random=lambda mu, rng, size: mu, observed=1.0)
        with pytest.raises(mc.InputError, match=r"'y'.*NotImplementedError") as caught:
            PymcModel()
    assert caught.value.__cause__


def test_it_works_without_the_internals_of_pymc_and_pytensor(monkeypatch):
    """The loop has no description, the transform no bounds, and one rewrite has another name."""
    mode = graphs.get_mode("JAX")
    without_rewrite = types.SimpleNamespace(including=lambda name: mode)
    monkeypatch.setattr(graphs, "get_mode", lambda name: without_rewrite)
    monkeypatch.setattr(operations, "scanned", lambda op, body: loops.scanned(object(), body))
    box = supports._box  # noqa: SLF001
    bare = supports.transforms.IntervalTransform.__new__(supports.transforms.IntervalTransform)
    monkeypatch.setattr(supports, "_box", lambda rv, transform, shape: box(rv, bare, shape))
    with pm.Model():
        rate = pm.Uniform("rate", -1, 2)
        powers = pytensor.scan(
            pt.mul, outputs_info=[rate], non_sequences=[rate], n_steps=3, return_updates=False
        )
        pm.Bernoulli("y", powers[-1], observed=1)
        target = PymcModel()
    assert isinstance(target.fn.spaces["rate"], mc.JaxSpace)
    x = {"rate": np.array([0.5, 1.5])}
    np.testing.assert_allclose(target.log_density(x), [np.log(0.5**4 / 3), -np.inf])
    assert target.gradient(x)["rate"][0] == pytest.approx(4 / 0.5)
