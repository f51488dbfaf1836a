"""`predict`, and ArviZ's `loo`, `compare` and `plot_ppc`, on a normal mean with a normal prior."""

import pickle

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.targets import observed_model

az = pytest.importorskip("arviz")
pyplot = pytest.importorskip("matplotlib.pyplot")

Y = np.random.default_rng(0).normal(1, 1, 12)
OLD = az.__version__.startswith("0.")


def posterior(y):
    return stats.norm(y.sum() / (len(y) + 1), (len(y) + 1) ** -0.5)


def log_likelihood(p, y=Y):
    return stats.norm.logpdf(y, p["mu"][:, None])


def simulate(rng, p):
    return rng.normal(p["mu"][:, None], 1, (len(p["mu"]), len(Y)))


class Model(mc.ObservedModel):
    space = mc.Named(mu=mc.Real())

    def __init__(self):
        self.y = Y.copy()

    def log_density(self, x):
        return log_likelihood(x, self.y).sum(axis=1) - x["mu"] ** 2 / 2

    def observed(self):
        return {"height": self.y}

    def log_likelihood(self, x):
        return {"height": log_likelihood(x, self.y)}

    def dims(self):
        return {"height": ["tree"]}

    def coords(self):
        return {"tree": list("abcdefghijkl")}


@pytest.fixture(scope="module", params=["chains", "weighted"])
def trace(request):
    if request.param == "chains":
        return mc.Sampler(Model()).run(rng=0)
    return mc.ImportanceSampler(Model(), {"mu": stats.norm(0, 1.5)}).run(20_000, rng=0)


def test_loo_is_the_exact_leave_one_out(trace):
    others = [posterior(np.delete(Y, i)) for i in range(len(Y))]
    exact = stats.norm.logpdf(Y, [p.mean() for p in others], [np.hypot(1, p.std()) for p in others])
    # Each term is -log E[1 / p(y | mu)], so these are the draws' influences on the terms.
    error = mc.Mean(lambda p: np.exp(exact - log_likelihood(p))).estimate(trace).error
    loo = az.loo(mc.to_arviz(trace, log_likelihood=log_likelihood, rng=0), pointwise=True)
    assert np.all(np.abs(np.asarray(loo.loo_i if OLD else loo.elpd_i) - exact) < 4 * error)


def test_compare_prefers_the_right_model(trace):
    wrong = mc.Trace({"mu": np.random.default_rng(0).normal(-2, 0.01, (4, 500))})
    fits = {
        "wrong": mc.to_arviz(wrong, log_likelihood=lambda p: {"height": log_likelihood(p)}),
        "right": mc.to_arviz(trace, rng=0),
    }
    assert list(az.compare(fits).index) == ["right", "wrong"]


@pytest.mark.parametrize("draws", [None, 3000])
def test_predictions_have_the_predictive_moments(trace, draws):
    predicted, known = mc.predict(trace, simulate, draws=draws, rng=0), posterior(Y)
    assert predicted.shape == (trace.shape if draws is None else (1, draws))
    for f, truth in ((None, known.mean()), (lambda y: (y - known.mean()) ** 2, 1 + known.var())):
        estimate = mc.Mean(f).estimate(predicted)
        assert np.all(np.abs(estimate.value - truth) < 4 * estimate.error)


def test_predictions_stay_beside_their_draws_and_can_be_plotted(trace):
    def echo(rng, p):
        return np.repeat(p["mu"][:, None], len(Y), axis=1)

    for predictive in (mc.predict(trace, echo), echo):
        data = mc.to_arviz(trace, predictive=predictive)
        assert (data.posterior_predictive["height"].sel(tree="c") == data.posterior["mu"]).all()
    few = mc.predict(trace, simulate, draws=5, rng=0)
    data = mc.to_arviz(trace, predictive=few, observed=Y, log_likelihood=False)
    az.plot_ppc(data) if OLD else az.plot_ppc_dist(data, num_samples=5)
    assert len(pyplot.gcf().axes[0].lines) > 5
    pyplot.close("all")


def test_simulate_sees_derived_values_and_no_impossible_draw():
    sd = np.array([[1.0, -1, 2]])
    trace = mc.Trace({"sd": sd}, derived={"twice": 2 * sd}, log_weights=[[0, -np.inf, 1]])
    predicted = mc.predict(trace, lambda rng, p: {"a": np.sqrt(*p.values()), "b": p["twice"]})
    assert predicted["b"].tolist() == [[2, 4, 4]]


def test_a_store_keeps_the_labels_and_a_small_likelihood(tmp_path, monkeypatch):
    pytest.importorskip("zarr")
    for name in ("small", "large"):
        live = mc.Sampler(Model()).run(20, rng=0, store=tmp_path / name)
        monkeypatch.setattr(observed_model, "_MOST_STORED", 10)
    expected, large = mc.to_arviz(live).log_likelihood["height"], mc.load(tmp_path / "large")
    assert mc.to_arviz(mc.load(tmp_path / "small")).log_likelihood["height"].equals(expected)
    assert mc.to_arviz(large, log_likelihood=Model()).log_likelihood["height"].equals(expected)
    assert not hasattr(mc.to_arviz(large), "log_likelihood")
    assert mc.to_arviz(large).observed_data["height"].sel(tree="b") == Y[1]


def test_data_that_have_changed_since_the_run_are_noticed():
    trace = mc.Sampler(model := Model()).run(20, rng=0)
    model.y += 1
    with pytest.raises(mc.InputError, match="data have changed"):
        mc.to_arviz(trace)
    assert pickle.loads(pickle.dumps(trace.info["model"]))["target"] == "Model"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"log_likelihood": lambda p: p["mu"]}, "Leave out the sum"),
        ({"log_likelihood": np.zeros(3)}, "must be a function"),
        ({"predictive": np.zeros(3)}, "needs a Trace"),
        ({"predictive": lambda rng, p: Y}, "a row for each point"),
        ({"observed": ["a"]}, "must be numbers"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(mc.InputError, match=words):
        mc.to_arviz(mc.Trace({"mu": np.zeros((2, 5))}), **options)
