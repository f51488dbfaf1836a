"""`sample` in place of `pm.sample`."""

import numpy as np
import pymc as pm
import pytest
from mcframe_pymc import PymcModel, sample

import mcframe as mc

pytestmark = pytest.mark.filterwarnings("error::mcframe.ConvergenceWarning")
X, Y = np.array([1.0, 2, 3]), np.array([1.8, 4.3, 5.9])


@pytest.fixture
def model():
    with pm.Model(coords={"day": ["mon", "tue", "wed"]}) as model:
        slope = pm.Normal("slope")
        pm.Uniform("above", slope, slope + 1)
        line = pm.Deterministic("line", slope * pm.Data("x", X, dims="day"), dims="day")
        pm.Normal("y", line, observed=pm.Data("seen", Y, dims="day"), dims="day")
    return model


def test_a_call_written_for_pymc_gives_what_pymc_would(model):
    with model, pytest.warns(UserWarning, match="ignores target_accept, as .* cores, as"):
        data = sample(1500, tune=300, random_seed=1, target_accept=0.9, cores=2, step=None)
    assert set(data.posterior.data_vars) == {"slope", "above", "line"}
    assert data.posterior["line"].shape == data.log_likelihood["y"].shape == (4, 1500, 3)
    assert set(data.constant_data.data_vars) == {"x"}
    assert data.constant_data["x"].sel(day="tue") == 2
    assert not data.sample_stats["diverging"].any()
    slope = mc.Mean().estimate(mc.Trace(data.posterior["slope"].values))
    assert abs(slope.value - X @ Y / (1 + X @ X)) < 4 * slope.error
    # PyMC sees from the constant data that `line` must be computed again.
    pm.set_data({"x": 100 * X}, model=model)
    few = data.isel(draw=slice(2))
    predicted = pm.sample_posterior_predictive(few, model=model, random_seed=1, progressbar=False)
    assert predicted.posterior_predictive["y"].mean() > 100
    assert list(PymcModel(model).observed()) == ["y"]


def test_a_short_run_warns_and_starts_where_it_is_told():
    with pm.Model() as model:
        pm.Normal("y", pm.Poisson("k", 3) + pm.Poisson("other", 3), observed=4)
    options = {"draws": 1, "tune": 0, "random_seed": 1, "var_names": ["k"]}
    starts = [{"k": 10**9}, {model["k"]: 2}]
    with pytest.warns(mc.ConvergenceWarning, match="Leave out draws"):
        data = sample(model, initvals=starts, idata_kwargs={"log_likelihood": False}, **options)
    assert list(data.posterior.data_vars) == ["k"]
    assert list(data.posterior["k"].values[:, 0] > 10**6) == [True, False]
    assert not hasattr(data, "log_likelihood")
    assert not data.sample_stats["diverging"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "slice"}, "cannot honour step"),
        ({"return_inferencedata": False}, "plain trace"),
        ({"drawz": 5}, "no option 'drawz'"),
        ({"idata_kwargs": {"log_prior": True}}, "'log_prior'"),
        ({"random_seed": 1, "rng": 2}, "both"),
        ({"var_names": ["slop"]}, "'slop'. It takes slope"),
        ({"initvals": {"slope": "prior"}}, "numbers of shape"),
        ({"initvals": [{}], "chains": 2}, "each of 2 chains"),
    ],
)
def test_what_cannot_be_honoured_is_refused_before_the_run(options, message):
    with pm.Model() as model:
        pm.Normal("slope")
    with pytest.raises(mc.InputError, match=message):
        sample(model, **options)
