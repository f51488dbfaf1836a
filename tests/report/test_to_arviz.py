import numpy as np
import pandas as pd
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


DRAWS = mc.Trace({"level": np.zeros((2, 5, 3))})
DAYS = pd.date_range("2024-01-01", periods=3)
ALONG = {"level": ["place"], "y": ["place"]}


def observed_along(labels, observed):
    data = mc.to_arviz(DRAWS, dims=ALONG, coords={"place": labels}, observed=observed)
    return data.observed_data["y"].values.tolist()


@pytest.mark.parametrize(
    ("labels", "index"),
    [
        (list("abc"), list("abc")),
        ([7, 8, 9], ["7", "8", "9"]),
        (DAYS, DAYS),
        (DAYS.to_numpy().astype("datetime64[D]"), DAYS),
        (DAYS.date, DAYS),
        (DAYS, DAYS.strftime("%Y-%m-%d")),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS.tz_localize("Asia/Tokyo")),
        (np.arange(3).astype("timedelta64[h]"), pd.to_timedelta([0, 1, 2], "h")),
    ],
)
def test_an_observed_series_is_matched_by_label(labels, index):
    assert observed_along(labels, pd.Series([1, 2, 3], index).iloc[[2, 0, 1]]) == [1, 2, 3]


def test_a_numbered_series_and_labels_that_repeat_are_read_in_order():
    assert observed_along(list("cab"), pd.Series([1, 2, 3])) == [1, 2, 3]
    assert observed_along(list("aab"), pd.Series([1, 2, 3], list("aab"))) == [1, 2, 3]


def test_observed_labels_that_do_not_match_are_listed():
    with pytest.raises(mc.InputError, match=r"observed 'y'.*Missing: 'c'.*Not expected: 'd'"):
        observed_along(list("abc"), pd.Series([1, 2, 3], list("abd")))


def test_a_table_is_matched_along_both_axes_and_may_have_gaps():
    table = pd.DataFrame({"v": [4, None], "u": [3, 1]}, ["b", "a"], dtype="Int64")
    coords = {"row": ["a", "b"], "column": ["u", "v"]}
    data = mc.to_arviz(DRAWS, dims={"y": list(coords)}, coords=coords, observed=table)
    np.testing.assert_array_equal(data.observed_data["y"], [[1, np.nan], [3, 4]])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_of_the_data_label_their_axis_in_every_group(zone, tmp_path):
    y = pd.Series([1.0, 2, 3], DAYS.tz_localize(zone))
    data = mc.to_arviz(
        DRAWS,
        dims=ALONG | {"w": ["place"]},
        observed={"y": y, "w": y[::-1]},
        log_likelihood=lambda p: {"y": p["level"]},
    )
    data.to_netcdf(str(tmp_path / "run.nc"))
    again = az.from_netcdf(str(tmp_path / "run.nc"))
    assert again.observed_data["w"].sel(place=slice("2024-01-02", None)).values.tolist() == [2, 3]
    for group in (again.posterior, again.log_likelihood):
        np.testing.assert_array_equal(group["place"], DAYS)


def test_columns_are_paired_with_likelihoods_by_name():
    table = pd.DataFrame({"b": [4, 5, 6], "a": [1, 2, 3]})
    options = {"log_likelihood": lambda p: dict.fromkeys("ab", p["level"])}
    for observed in (table, table["a"]):
        data = mc.to_arviz(DRAWS, observed=observed, **options)
        assert data.observed_data["a"].values.tolist() == [1, 2, 3]


def test_data_on_part_of_an_axis_keep_its_labels():
    model = {
        "observed": {"y": np.array([1, 3])},
        "dims": {"level": ["place"], "y": ["place[y]"]},
        "coords": {"place[y]": np.array([0, 2])},
    }
    trace = mc.Trace(DRAWS.draws, info={"model": model})
    assert mc.to_arviz(trace).observed_data["y"].sel(place=2) == 3
    for observed in (None, {"y": pd.Series({"c": 3, "a": 1})}):
        data = mc.to_arviz(trace, coords={"place": list("abc")}, observed=observed)
        assert data.observed_data["y"].to_series().to_dict() == {"a": 1, "c": 3}
