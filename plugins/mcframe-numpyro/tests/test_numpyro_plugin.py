import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from mcframe_numpyro import NumpyroModel
from numpyro.contrib.control_flow import scan
from scipy import stats

import mcframe as mc

pytestmark = pytest.mark.filterwarnings("error::mcframe.ConvergenceWarning")
ROOT = Path(__file__).resolve().parents[1]
in_the_full_sweep = pytest.mark.skipif(
    os.environ.get("MCFRAME_SWEEP") != "all", reason="a long run: set MCFRAME_SWEEP=all"
)


def reference(name):
    folder = os.environ.get("MCFRAME_REFERENCE_DATA", ROOT.parents[2] / "shared" / "data")
    if not (path := Path(folder, "hierarchical", f"{name}.json")).exists():
        pytest.skip(f"no reference data at {path}: set MCFRAME_REFERENCE_DATA")
    content = json.loads(path.read_text())
    return {key: np.array(each) for key, each in content["data"].items()}, content["reference"]


def assert_matches(trace, known):
    assert not mc.summary(trace).warnings
    for label, row in known.items():
        values = np.log(trace[label[4:]]) if label.startswith("log ") else trace[label]
        assert_mean(mc.Trace(values), None, row["mean"], row["sd"] / np.sqrt(row["ess"]))
        square = mc.Trace((values - row["mean"]) ** 2)
        assert_mean(square, None, row["sd"] ** 2, 2 * row["sd"] ** 2 / np.sqrt(row["ess"]))


def assert_mean(trace, name, value, error=0):
    estimate = mc.Mean(name).estimate(trace)
    own = np.nan_to_num(estimate.error)  # A constant entry has none.
    assert np.all(np.abs(estimate.value - value) <= 4.5 * np.hypot(own, error)), name


class Stay(mc.Kernel):
    """It gives a trace that knows its model, without the cost of compiling a gradient."""

    def step(self, rng, target, state):
        return state


def schools(sigma, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(sigma)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.deterministic("gain", theta - mu)
        numpyro.sample("obs", dist.Normal(theta, sigma), obs=y)


def test_labels_deterministic_sites_and_the_likelihood_reach_arviz():
    data = {"y": np.linspace(-3, 28, 8), "sigma": np.linspace(9, 18, 8)}
    target = NumpyroModel(schools, data["sigma"], y=data["y"])
    trace = mc.Sampler(target, Stay()).burn_in(0).run(4, rng=1)
    assert trace.names == ("mu", "tau", "theta")
    np.testing.assert_allclose(trace["gain"], trace["theta"] - trace["mu"][..., None], atol=1e-9)
    out = mc.to_arviz(trace)
    assert out.posterior["theta"].dims == out.log_likelihood["obs"].dims
    assert out.observed_data["obs"].dims == ("school",)
    expected = stats.norm.logpdf(data["y"], trace["theta"], data["sigma"])
    np.testing.assert_allclose(out.log_likelihood["obs"], expected, rtol=1e-12)
    assert not jax.config.jax_enable_x64


def radon(county, floor, log_radon):
    effects = {}
    for name in ("alpha", "beta"):
        mean = numpyro.sample(f"mu_{name}", dist.Normal(0, 10))
        sd = numpyro.sample(f"sigma_{name}", dist.HalfNormal(1))
        with numpyro.plate("county", len(np.unique(county))):
            effects[name] = numpyro.sample(name, dist.Normal(mean, sd))[county]
    sigma = numpyro.sample("sigma_y", dist.HalfNormal(1))
    with numpyro.plate("house", len(county)):
        level = effects["alpha"] + effects["beta"] * floor
        numpyro.sample("y", dist.Normal(level, sigma), obs=log_radon)


def test_radon_has_its_density():
    county, floor, y = np.array([0, 2, 2, 1]), np.array([0, 1, 0, 1]), np.linspace(0.5, 2, 4)
    target = NumpyroModel(radon, county, floor, y)
    x = target.initial(np.random.default_rng(0), 3)
    level = x["alpha"][:, county] + x["beta"][:, county] * floor
    exact = stats.norm.logpdf(y, level, x["sigma_y"][:, None]).sum(1)
    exact += sum(stats.halfnorm.logpdf(x[f"sigma_{k}"]) for k in ("alpha", "beta", "y"))
    for k in ("alpha", "beta"):
        exact += stats.norm.logpdf(x[f"mu_{k}"], 0, 10)
        exact += stats.norm.logpdf(x[k].T, x[f"mu_{k}"], x[f"sigma_{k}"]).sum(0)
    np.testing.assert_allclose(target.log_density(x), exact, rtol=1e-12)


@in_the_full_sweep
def test_centred_radon():
    data, known = reference("radon")
    jax.config.update("jax_disable_most_optimizations", False)  # This one is large enough to gain.
    target = NumpyroModel(radon, data["county_idx"] - 1, data["floor_measure"], data["log_radon"])
    assert_matches(mc.Sampler(target).run(rng=1), known)


def test_a_simplex_an_lkj_prior_and_imputed_data_have_their_exact_means():
    counts = np.array([[1, 3, 5], [9, 0, 0]])

    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones((2, 3))))
        numpyro.sample("counts", dist.Multinomial(9, shares), obs=counts)
        numpyro.sample("root", dist.LKJCholesky(3, 2.0))
        centre = numpyro.sample("centre", dist.Normal())
        gap = numpyro.sample("gap", dist.Normal().mask(False))
        numpyro.sample("x", dist.Normal(centre, 1), obs=jnp.array([1.0, gap, 2.0]))

    trace = mc.Sampler(NumpyroModel(model)).run(until=mc.Ess(1000), rng=1)
    assert trace.fixed == {"root[0, 0]", "root[0, 1]", "root[0, 2]", "root[1, 2]"}
    assert set(trace.info["model"]["observed"]) == {"counts"}
    for name, value in {"shares": (counts + 1) / 12, "centre": 1, "gap": 1}.items():
        assert_mean(trace, name, value)
    # Under LKJ(η) in d dimensions, each correlation has variance 1 / (2η + d - 1).
    assert_mean(trace, lambda p: (p["root"][:, 1] * p["root"][:, 2]).sum(axis=1) ** 2, 1 / 6)


def test_moving_bounds_masks_factors_and_scans_have_their_exact_means(tmp_path):
    y = np.array([1.0, np.nan, 3.0])

    def model():
        top = numpyro.sample("top", dist.Gamma(3))
        numpyro.factor("tilt", -top)
        numpyro.sample("inner", dist.Uniform(0, top))
        centre = numpyro.sample("centre", dist.Normal())
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(centre), obs=np.nan_to_num(y), obs_mask=~np.isnan(y))
        scan(lambda last, _: (numpyro.sample("walk", dist.Normal(last + 1)), None), 0.0, None, 2)

    trace = mc.Sampler(NumpyroModel(model)).run(until=mc.Ess(1000), rng=1, store=tmp_path / "run")
    known = {"top": 1.5, "inner": 0.75, "centre": 4 / 3, "y[1]": 4 / 3, "walk": [1, 2]}
    for name, value in known.items():
        assert_mean(trace, name, value)
    stored = mc.to_arviz(mc.load(tmp_path / "run"))
    assert stored.observed_data["y_observed"].values.tolist() == [1, 3]
    expected = stats.norm.logpdf([1, 3], trace["centre"][..., None])
    np.testing.assert_allclose(stored.log_likelihood["y_observed"], expected)


def test_a_discrete_site_is_sampled():
    def model():
        on = numpyro.sample("on", dist.Bernoulli(0.3))
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(2.0 * on)), 1), obs=2.0)

    target, odds = NumpyroModel(model), 0.3 / 0.7 * np.exp(1)
    exact = np.log([0.7, 0.3]) + stats.norm.logpdf(0.5, [0, 2]) + stats.norm.logpdf(2, 0.5)
    assert target.log_density({"on": np.arange(2), "x": np.full(2, 0.5)}) == pytest.approx(exact)
    trace = mc.Sampler(target).run(until=mc.Ess(400), rng=1)
    assert_mean(trace, "on", odds / (1 + odds))


def test_it_can_be_sent_to_a_worker():
    target = NumpyroModel(schools, np.ones(2), y=np.zeros(2))
    again = pickle.loads(pytest.importorskip("cloudpickle").dumps(target))
    x = target.initial(np.random.default_rng(0), 2)
    np.testing.assert_array_equal(again.log_density(x), target.log_density(x))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("z", dist.Normal())


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: numpyro.sample("k", dist.Multinomial(3, np.ones(2) / 2)), "discrete site 'k'"),
        (lambda: numpyro.sample("d", dist.Delta(1.0)), "'d' is a Delta"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
        (lambda: schools(np.ones(2), np.array([1, np.nan])), "'obs' hold NaN"),
        (subsampled, "plate 'rows'"),
        (None, "model's function"),
    ],
)
def test_what_cannot_be_sampled_is_named(model, words):
    with pytest.raises(mc.InputError, match=words):
        NumpyroModel(model)


def test_the_entry_point_registers_it_without_importing_numpyro():
    code = "import sys, mcframe as mc; print(mc.plugins.get('target', 'numpyro'), *sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "NumpyroModel" in words[1]
    assert not {"jax", "numpyro"} & set(words)


def test_the_readme_runs_and_finds_the_posterior_of_the_centred_schools(capsys):
    code, names = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL), {}
    exec(code[1], names)
    printed = capsys.readouterr().out
    assert "theta[7]" in printed
    assert "elpd" in printed
    assert_matches(names["trace"], reference("schools")[1])
