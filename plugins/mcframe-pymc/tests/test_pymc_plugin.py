import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from mcframe_pymc import PymcModel
from pytensor.compile import Mode
from pytensor.compile.ops import wrap_py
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
    assert np.all(np.abs(estimate.value - value) <= 4.5 * np.hypot(estimate.error, error)), name


class Stay(mc.Kernel):
    """It gives a trace that knows its model, without the cost of compiling a gradient."""

    def step(self, rng, target, state):
        return state


def test_labels_deterministics_and_the_likelihood_reach_arviz_and_the_store(tmp_path):
    data = {"y": np.linspace(-3, 28, 8), "sigma": np.linspace(9, 18, 8)}
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Deterministic("gain", theta - mu, dims="school")
        y = pm.Data("y", data["y"], dims="school")
        pm.Normal("obs", theta, data["sigma"], observed=y, dims="school")
    trace = mc.Sampler(PymcModel(model), Stay()).burn_in(0).run(4, rng=1, store=tmp_path / "run")
    assert trace.names == ("mu", "tau", "theta")
    np.testing.assert_allclose(trace["gain"], trace["theta"] - trace["mu"][..., None], atol=1e-9)
    pm.set_data({"y": 0 * data["y"]}, model)
    for out in map(mc.to_arviz, (trace, mc.load(tmp_path / "run"))):
        assert out.posterior["gain"].dims == ("chain", "draw", "school")
        assert out.observed_data["obs"].sel(school="A") == data["y"][0]
        expected = stats.norm.logpdf(data["y"], trace["theta"], data["sigma"])
        np.testing.assert_allclose(out.log_likelihood["obs"], expected, rtol=1e-6)


def radon(data):
    with pm.Model(coords={"county": range(data["J"])}):
        county = pm.Data("county_idx", data["county_idx"] - 1, dims="house")
        alpha, beta = (
            pm.Normal(k, pm.Normal(f"mu_{k}", 0, 10), pm.HalfNormal(f"sigma_{k}"), dims="county")
            for k in ("alpha", "beta")
        )
        level = alpha[county] + beta[county] * data["floor_measure"]
        pm.Normal("y", level, pm.HalfNormal("sigma_y"), observed=data["log_radon"], dims="house")
        return PymcModel()


def test_radon_has_its_density():
    county, floor, y = np.array([0, 2, 2, 1]), np.array([0, 1, 0, 1]), np.linspace(0.5, 2, 4)
    target = radon({"J": 3, "county_idx": county + 1, "floor_measure": floor, "log_radon": y})
    x = target.initial(np.random.default_rng(0), 3)
    level = x["alpha"][:, county] + x["beta"][:, county] * floor
    exact = stats.norm.logpdf(y, level, x["sigma_y"][:, None]).sum(1)
    exact += sum(stats.halfnorm.logpdf(x[f"sigma_{k}"]) for k in ("alpha", "beta", "y"))
    for k in ("alpha", "beta"):
        exact += stats.norm.logpdf(x[f"mu_{k}"], 0, 10)
        exact += stats.norm.logpdf(x[k].T, x[f"mu_{k}"], x[f"sigma_{k}"]).sum(0)
    np.testing.assert_allclose(target.log_density(x), exact, rtol=1e-6)


@in_the_full_sweep
@pytest.mark.usefixtures("optimized")
def test_centred_radon():
    data, known = reference("radon")
    assert_matches(mc.Sampler(radon(data)).run(rng=1), known)


def simplex_lkj_and_missing_data():
    rng = np.random.default_rng(0)
    rows = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 15)
    x = np.where(np.arange(12) % 5 == 0, np.nan, rng.normal(1, 1, 12))
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.ones((2, 3)))
        pm.Multinomial("counts", 9, shares, observed=[[1, 3, 5], [9, 0, 0]])
        root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        pm.MvNormal("rows", np.zeros(3), chol=root, observed=rows)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("x", pm.Normal("centre", 0, 3), observed=x)
    return model


def test_a_simplex_an_lkj_prior_and_missing_data_have_pymcs_unconstrained_density():
    model = simplex_lkj_and_missing_data()
    target, rng = PymcModel(model), np.random.default_rng(0)
    spaces = dict(target.space.spaces)
    assert list(spaces) == ["shares", "root", "centre", "x_unobserved"]
    u = {name: rng.normal(size=(3, space.dimension)) for name, space in spaces.items()}
    x, log_jacobian = target.space.constrain(np.hstack(list(u.values())))
    theirs = model.compile_logp(mode=Mode("py", None))
    shapes = {name: each.shape for name, each in model.initial_point().items()}
    for i, found in enumerate(target.log_density(x) + log_jacobian):
        names = {model.rvs_to_values[model[name]].name: each[i] for name, each in u.items()}
        point = {name: each.reshape(shapes[name]) for name, each in names.items()}
        assert found == pytest.approx(theirs(point), rel=1e-7)


@in_the_full_sweep
@pytest.mark.usefixtures("optimized")
def test_a_simplex_an_lkj_prior_and_missing_data_agree_with_pymcs_nuts():
    model = simplex_lkj_and_missing_data()
    trace = mc.Sampler(PymcModel(model)).run(rng=1)
    assert not mc.summary(trace).warnings
    options = {"compile_kwargs": {"mode": "JAX"}, "compute_convergence_checks": False}
    theirs = pm.sample(1500, tune=400, chains=1, random_seed=0, model=model, quiet=True, **options)
    theirs = mc.Trace({name: theirs.posterior[name].values for name in trace.names})
    for name in trace.names:
        for f in (name, lambda p, name=name: p[name] ** 2):
            their = mc.Mean(f).estimate(theirs)
            assert_mean(trace, f, their.value, their.error)


def test_moving_bounds_potentials_and_transforms_have_their_exact_means():
    with pm.Model():
        top = pm.Gamma("top", 3, 1)
        pm.Potential("tilt", -top)
        pm.Uniform("inner", 0, top)
        pm.Beta("share", 2, 6)
        pm.TruncatedNormal("above", 0, 1, lower=[0, 1])
        pm.ZeroSumNormal("balanced", shape=3)
        pm.Normal("pair", transform=pm.distributions.transforms.ordered, shape=2, initval=[-1, 1])
        target = PymcModel()
    trace = mc.Sampler(target).run(until=mc.Ess(1000), rng=1)
    known = {"top": 1.5, "inner": 0.75, "share": 0.25, "pair": np.array([-1, 1]) / np.sqrt(np.pi)}
    for name, value in {**known, "above": stats.truncnorm.mean([0, 1], np.inf)}.items():
        assert_mean(trace, name, value)
    assert_mean(trace, lambda p: p["balanced"] ** 2, 2 / 3)
    again = pickle.loads(pytest.importorskip("cloudpickle").dumps(target))
    x = target.initial(np.random.default_rng(0), 2)
    np.testing.assert_array_equal(again.log_density(x), target.log_density(x))


def test_a_discrete_variable_is_sampled():
    with pm.Model():
        k = pm.Categorical("k", [0.5, 0.3, 0.2])
        pm.Normal("y", pm.Normal("x", k), observed=2.0)
        target = PymcModel()
    exact = np.log([0.5, 0.3, 0.2]) + stats.norm.logpdf(1, [0, 1, 2]) + stats.norm.logpdf(2, 1)
    assert target.log_density({"k": np.arange(3), "x": np.ones(3)}) == pytest.approx(exact)
    trace = mc.Sampler(target).run(until=mc.Ess(400), rng=1)
    weights = [0.5, 0.3, 0.2] * stats.norm.pdf(2, [0, 1, 2], np.sqrt(2))
    assert_mean(trace, "k", np.average([0, 1, 2], weights=weights))


def test_an_invalid_parameter_is_impossible():
    with pm.Model():
        pm.Bernoulli("y", pm.Normal("p"), observed=1)
        values = PymcModel().log_density({"p": np.array([0.5, 2.0])})
    np.testing.assert_allclose(values, [stats.norm.logpdf(0.5) + np.log(0.5), -np.inf])


@wrap_py([pt.dscalar], [pt.dscalar])
def black_box(x):
    return x


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: pm.Multinomial("k", 3, [0.5, 0.5]), "discrete variable 'k'"),
        (lambda: pm.Normal("y", observed=1), "no free variable"),
        (lambda: pm.PolyaGamma("w", 1, 0.3), "'w'.*PolyaGamma"),
        (lambda: pm.PolyaGamma("y", 1, pm.Normal("z"), observed=0.2), "'y'.*PolyaGamma"),
        (lambda: pm.Potential("p", black_box(pm.Normal("x"))), "black_box"),
        (lambda: pm.Deterministic("d", pm.Normal("x") + pm.Normal.dist()), "'d'. It draws random"),
        (
            lambda: pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(np.ones(9), batch_size=2)),
            "of 'y' are random",
        ),
    ],
)
def test_what_cannot_be_sampled_is_named(build, words):
    with pm.Model():
        build()
        with pytest.raises(mc.InputError, match=words):
            PymcModel()


def test_the_entry_point_registers_it_without_importing_pymc():
    code = "import sys, mcframe as mc; print(mc.plugins.get('target', 'pymc'), *sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "PymcModel" in words[1]
    assert not {"jax", "pymc"} & set(words)


def test_the_readme_runs_and_finds_the_posterior_of_the_centred_schools(capsys):
    code, names = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL), {}
    exec(code[1], names)
    assert "elpd" in capsys.readouterr().out
    assert_matches(names["trace"], reference("schools")[1])


def test_occupied_sites_are_summed_out_and_still_drawn():
    seen = np.tile([0, 0, 2, 0, 3, 1, 0, 0], 3)
    with pm.Model() as model:
        occupied = pm.Bernoulli("occupied", pm.Uniform("share"), shape=len(seen))
        pm.Binomial("seen", 4, 0.3 * occupied, observed=seen)
    grid = np.linspace(0, 1, 2001)[1:-1, None]
    there = grid * stats.binom.pmf(seen, 4, 0.3)
    either = there + (1 - grid) * (seen == 0)
    weights = either.prod(axis=1) / either.prod(axis=1).sum()
    trace = mc.Sampler(PymcModel(model)).run(rng=0)
    assert trace.info["summed_out"] == ("occupied",)
    estimate = mc.Mean("occupied").estimate(trace)
    assert not estimate.warnings
    assert np.all(np.abs(estimate.value - weights @ (there / either)) < 4 * estimate.error)
