"""Summaries of chosen rows with a model's labels, and exports in bounded memory."""

import tracemalloc

import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.statistics import chains
from mcframe.targets import pointwise_blocks
from mcframe.targets.observed_model import model_info

X = np.linspace(0, 1, 500)


@attrs.frozen
class Model(mc.ObservedModel):
    labels: tuple = ("a", "<b>", "c")
    space = mc.Named(mu=mc.Real(), z=mc.Real(3))

    def log_density(self, x):
        return -(x["mu"] ** 2 + (x["z"] ** 2).sum(axis=1)) / 2

    def observed(self):
        return {"y": X}

    def log_likelihood(self, x):
        return {"y": -((X - x["mu"][:, None]) ** 2) / 2}

    def dims(self):
        return {"z": ["group"], "size": ["group"]}

    def coords(self):
        return {"group": self.labels}

    def __mcframe_constants__(self):
        return {"size": np.array([4, 5, 6])}


def trace_of(model, **fields):
    x = np.random.default_rng(0).standard_normal((4, 1000, 4))
    return mc.Trace({"mu": x[..., 0], "z": x[..., 1:]}, info=model_info(model), **fields)


TRACE = trace_of(Model())


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        ("mu", ["mu"]),
        (["z", "mu"], ["z[0]", "z[1]", "z[2]", "mu"]),
        (["z[c]", "z[0]", "z[2]"], ["z[2]", "z[0]"]),
    ],
)
def test_chosen_rows_are_those_of_the_whole_table(names, keys):
    part, whole = mc.summary(TRACE, names), mc.summary(TRACE)
    assert list(part) == keys
    assert all(part[key] == pytest.approx(whole[key], rel=1e-12) for key in keys)
    assert any("Only these rows" in note for note in part.notes) == (len(keys) < 4)


def test_a_chosen_angle_and_a_fixed_entry_are_treated_as_in_the_whole_table():
    draws = np.random.default_rng(0).vonmises(3, 4, (4, 500, 2))
    info = {"periodic": {"w": (-np.pi, np.pi)}}
    trace = mc.Trace({"w": draws, "c": np.ones((4, 500, 2))}, info=info, fixed=["c"])
    part, whole = mc.summary(trace, ["w[1]", "c[0]"]), mc.summary(trace)
    assert all(part[key] == pytest.approx(whole[key], nan_ok=True) for key in part)
    assert not part.warnings


def test_what_the_run_found_in_other_rows_is_not_hidden():
    failed = mc.Finding("R-hat", 2.0, "fail", "The largest is 2, for z[0].")
    assert "z[0]" in mc.summary(trace_of(Model(), findings=(failed,)), "mu").warnings[0]


@pytest.mark.parametrize(
    ("names", "message"),
    [("nu", "Unknown variable 'nu'"), ("z[d]", r"'z\[a\]'"), ([], "takes names"), (3, "takes")],
)
def test_an_unknown_name_is_refused(names, message):
    with pytest.raises(mc.InputError, match=message):
        mc.summary(TRACE, names)


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (("a", "<b>", "c"), "z[<b>]"),
        ((2020, 2021, 2022), "z[2021]"),
        ((1, 2, 3), "z[group=2]"),
        (("a", "a", "c"), "z[1]"),
        (tuple(np.arange("2024-01-01", "2024-01-04", dtype="M8[D]")), "z[2024-01-02]"),
    ],
)
def test_a_row_is_shown_by_its_label_and_keeps_its_position(labels, shown):
    table = mc.summary(trace_of(Model(labels)))
    assert table[shown] is table["z[1]"]
    assert table["z[1]"]["mean"] == pytest.approx(TRACE["z[1]"].mean())
    assert str(table).splitlines()[3].startswith(f"{shown} ")
    assert "<b>" not in table._repr_html_()
    assert dict(table.to_pandas().loc[shown]) == table[shown]


def test_a_frame_does_not_lose_the_warnings():
    apart = attrs.evolve(TRACE, draws={"z": TRACE["z"] + np.eye(4, 3)[:, None] * [3, 0, 0]})
    with pytest.warns(mc.ConvergenceWarning, match=r"R-hat is above 1.01 for z\[a\]"):
        mc.summary(apart).to_pandas()


@pytest.mark.parametrize(
    "values",
    [
        lambda z: z,
        lambda z: np.round(z),
        lambda z: np.where(z > 2, -1e6, 1 + 1e-15 * z),
        lambda z: np.sign(z) * np.exp(100 * z),
    ],
)
def test_normal_scores_are_those_of_the_ranks(values):
    x = values(np.random.default_rng(0).standard_normal((4, 250)))
    ranks = [stats.rankdata(each) for each in (x, np.abs(x - np.median(x)))]
    expected = stats.norm.ppf((np.reshape(ranks, (2, 4, 250)) - 3 / 8) / (x.size + 1 / 4))
    assert np.allclose(chains.normal_scores(x, folded=True), expected)


@pytest.mark.filterwarnings("ignore::FutureWarning")
class TestExport:
    @pytest.fixture(autouse=True)
    def _arviz(self):
        pytest.importorskip("arviz")

    @pytest.mark.parametrize("log_weights", [None, TRACE["mu"] / 4])
    def test_a_thinned_export_is_the_sliced_one(self, log_weights):
        trace = trace_of(Model(), log_weights=log_weights, stats={"accepted": TRACE["mu"] > 0})
        predicted = mc.predict(trace, lambda rng, x: x["mu"][:, None] + X)
        whole, thin = (mc.to_arviz(trace, predictive=predicted, rng=1, thin=k) for k in (1, 7))
        for group in ("posterior", "sample_stats", "log_likelihood", "posterior_predictive"):
            for name, values in whole[group].data_vars.items():
                assert np.array_equal(thin[group][name], values[:, ::7])
        with pytest.raises(mc.InputError, match="thin must be"):
            mc.to_arviz(trace, thin=0)

    @pytest.mark.parametrize("given", [None, Model().log_likelihood])
    def test_the_likelihood_takes_little_more_memory_than_its_result(self, given, monkeypatch):
        monkeypatch.setattr(pointwise_blocks, "_BLOCK", 2**15)
        mc.to_arviz(TRACE, log_likelihood=False)
        tracemalloc.start()
        try:
            found = mc.to_arviz(TRACE, log_likelihood=given).log_likelihood["y"].values
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < 1.3 * found.nbytes
        assert np.array_equal(found, -((X - TRACE["mu"][..., None]) ** 2) / 2)

    def test_constant_data_are_carried_through_a_store(self, tmp_path):
        pytest.importorskip("zarr")
        kernel = mc.MetropolisHastings(mc.RandomWalk())
        mc.Sampler(Model(), kernel).burn_in(0).run(5, rng=1, store=tmp_path)
        assert mc.to_arviz(mc.load(tmp_path)).constant_data["size"].sel(group="c") == 6
