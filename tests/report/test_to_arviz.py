import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import walk

az = pytest.importorskip("arviz")
pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(scope="module")
def trace():
    target = {"tau": stats.gamma(3), "z": stats.norm([0, 5])}
    return walk(target, 1.0, 4).burn_in(0).run(200, rng=0)


def test_groups_dimensions_and_statistics_have_arviz_names(trace):
    data = mc.to_arviz(trace)
    assert type(data).__name__ == ("InferenceData" if az.__version__[0] == "0" else "DataTree")
    assert data.posterior["z"].dims == ("chain", "draw", "z_dim_0")
    assert data.posterior.attrs["inference_library"] == "mcframe"
    np.testing.assert_array_equal(data.posterior["z"], trace["z"])
    np.testing.assert_array_equal(data.sample_stats["lp"], trace.stats["log_density"])


def test_arviz_summarises_it_as_we_do(trace):
    theirs, ours = az.summary(mc.to_arviz(trace), round_to="none"), mc.summary(trace)
    assert list(theirs.index) == list(ours)
    for column in ("mean", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(theirs[column], [row[column] for row in ours.values()], 1e-3)


def test_arviz_plots_it(trace):
    az.plot_trace(mc.to_arviz(trace), var_names=["tau"])
    assert any(ax.lines for ax in pyplot.gcf().axes)
    pyplot.close("all")


def test_it_survives_netcdf_with_its_labels(trace, tmp_path):
    data = mc.to_arviz(trace, dims={"z": ["school"]}, coords={"school": ["A", "B"]})
    data.to_netcdf(str(tmp_path / "run.nc"))
    again = az.from_netcdf(str(tmp_path / "run.nc"))
    np.testing.assert_array_equal(again.posterior["z"].sel(school="B"), trace["z"][..., 1])
    np.testing.assert_array_equal(again.sample_stats["accepted"], trace.stats["accepted"])


def test_divergences_are_booleans_and_many_short_chains_keep_their_axes():
    data = mc.to_arviz(mc.Trace(np.zeros((64, 5)), stats={"diverging": np.eye(64, 5)}))
    assert dict(data.posterior.sizes) == {"chain": 64, "draw": 5}
    assert data.sample_stats["diverging"].dtype == bool


def test_many_small_replicates_become_one_chain():
    data = mc.to_arviz(mc.Trace(np.arange(100).reshape(50, 2), dependence="replicates"))
    assert data.posterior["x"].values.tolist() == [list(range(100))]


def test_weighted_draws_are_resampled():
    x = np.arange(1000)[None] % 2
    weighted = mc.Trace(x, log_weights=np.log(1 + 3 * x), dependence="independent")
    mean = float(mc.to_arviz(weighted, rng=0).posterior["x"].mean())
    assert abs(mean - 0.8) < 4 * np.sqrt(0.8 * 0.2 / 1000)


def test_heavy_weights_are_not_hidden():
    x = np.random.default_rng(0).normal(size=(1, 2000))
    with pytest.warns(mc.ConvergenceWarning, match="Pareto k"):
        mc.to_arviz(mc.Trace(x, log_weights=2 * x**2, dependence="independent"), rng=0)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("draw", {}, "Rename it"),
        ("a/b", {}, "Rename it"),
        ("zed", {"dims": {"ze": ["a"]}}, "Did you mean 'zed'"),
        ("z", {"dims": {"z": ["a", "b"]}}, "has shape"),
        ("z", {"coords": {"school": [1, 2]}}, "Unknown axis"),
        ("z", {"coords": {"z_dim_0": [1, 2, 3]}}, "do not fit"),
    ],
)
def test_what_arviz_cannot_hold_is_refused(name, options, words):
    with pytest.raises(mc.InputError, match=words):
        mc.to_arviz(mc.Trace({name: np.zeros((2, 5, 2))}), **options)
