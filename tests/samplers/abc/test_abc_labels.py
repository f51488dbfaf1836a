"""ABC on dicts and pandas objects, which are matched by label and never by position."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcframe as mc

PRIOR = stats.gamma(2)
OBSERVED = {"deaths": 3, "births": 1}  # the simulators have the other order


def counts(rng, rate):
    return {"births": rng.poisson(rate), "deaths": rng.poisson(2 * rate)}


def table(rng, rate):
    cases = rng.poisson(rate * np.array([1, 2]))
    return pd.DataFrame({"beds": [5, 9], "cases": cases}, index=["north", "south"])


TABLE = pd.DataFrame({"cases": [3, 1], "beds": [9, 5]}, index=["south", "north"])


def assert_mean(trace, name, exact):
    estimate = mc.Mean(name).estimate(trace)
    assert abs(estimate.value - exact) < 4 * estimate.error
    assert not estimate.warnings


def run(simulate, observed, **options):
    options = {"tolerance": 1, "scale": None if "distance" in options else 1, **options}
    return mc.AbcRejection(PRIOR, simulate, observed, **options).run(20, rng=1)


def test_outputs_by_name_need_no_summary():
    trace = mc.AbcRejection(PRIOR, counts, OBSERVED, tolerance=0).run(500, rng=1)
    assert_mean(trace, "x", 6 / 4)


def test_a_series_is_matched_to_simulated_columns():
    def simulate(rng, p):
        return pd.DataFrame({"hare": rng.normal(p["a"], 0.3), "lynx": rng.normal(p["b"], 0.3)})

    prior = {"a": stats.norm(0, 3), "b": stats.norm(0, 3)}
    trace = mc.AbcSmc(prior, simulate, pd.Series({"lynx": -2.0, "hare": 2.0})).run(300, rng=1)
    assert_mean(trace, "a", 2 * 9 / 9.09)


def test_a_summary_may_pick_a_column():
    def simulate(rng, rate):
        return pd.DataFrame({"day": np.arange(3), "cases": rng.poisson(rate, 3)})

    observed = pd.DataFrame({"day": np.arange(3), "cases": [1, 0, 2]})
    options = {"summary": lambda data: data["cases"].sum(), "tolerance": 0, "vectorized": False}
    assert_mean(mc.AbcRejection(PRIOR, simulate, observed, **options).run(60, rng=1), "x", 5 / 4)


@pytest.mark.parametrize("observed", [OBSERVED, pd.Series(OBSERVED), pd.DataFrame([OBSERVED])])
@pytest.mark.parametrize(
    ("kind", "vectorized"), [(dict, True), (pd.DataFrame, True), (dict, False), (pd.Series, False)]
)
def test_every_pairing_of_kinds_gives_the_draws_of_plain_arrays(observed, kind, vectorized):
    def plain(rng, rate):
        return np.transpose(list(counts(rng, rate).values()))

    trace = run(lambda rng, rate: kind(counts(rng, rate)), observed, vectorized=vectorized)
    np.testing.assert_array_equal(trace["x"], run(plain, [1, 3], vectorized=vectorized)["x"])


@pytest.mark.parametrize("summary", [None, lambda data: data.to_numpy().ravel()])
def test_rows_and_columns_are_both_matched(summary):
    options = {"vectorized": False, "summary": summary}
    plain = run(lambda rng, p: table(rng, p).to_numpy(), [[5, 1], [9, 3]], vectorized=False)
    np.testing.assert_array_equal(run(table, TABLE, **options)["x"], plain["x"])


def test_an_order_that_changes_between_simulations_is_undone():
    def shuffled(rng, rate):
        data = counts(rng, rate)
        return dict(sorted(data.items(), key=lambda item: item[1]))

    traces = [run(each, OBSERVED, vectorized=False) for each in (shuffled, counts)]
    np.testing.assert_array_equal(traces[0]["x"], traces[1]["x"])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_scale_is_matched_by_label(kind):
    by_label = run(counts, OBSERVED, scale=kind({"deaths": 3, "births": 0.5}))
    np.testing.assert_array_equal(by_label["x"], run(counts, OBSERVED, scale=[0.5, 3])["x"])


def test_a_distance_is_given_the_labels():
    trace = run(counts, OBSERVED, distance=lambda a, b: abs(a["deaths"] - b["deaths"]), tolerance=0)
    assert (trace.stats["summaries"][0, :, 1] == 3).all()


def test_labels_that_the_summary_ignores_need_not_match():
    extra = run(counts, {**OBSERVED, "year": 1990}, summary=lambda data: data["births"])
    plain = run(counts, OBSERVED, summary=lambda data: data["births"])
    np.testing.assert_array_equal(extra["x"], plain["x"])


def test_a_summary_written_for_arrays_is_still_given_arrays():
    options = {"summary": lambda data: data[:, 1].sum(), "vectorized": False, "tolerance": 0}
    assert (run(table, TABLE, **options).stats["summaries"] == 4).all()


@pytest.mark.parametrize(
    ("simulate", "observed", "options", "listed"),
    [
        (counts, {"births": 1, "death": 3}, {}, "Missing: 'deaths'. Not expected: 'death'"),
        (counts, pd.Series({"births": 1}), {}, "Missing: 'deaths'"),
        (counts, {**OBSERVED, "year": 1}, {}, "Not expected: 'year'"),
        (counts, OBSERVED, {"scale": {"births": 1, "died": 2}}, "Not expected: 'died'"),
        (
            counts,
            {"births": 1, "death": 3},
            {"summary": lambda data: sum(data.values())},
            "Not expected: 'death'",
        ),
        (table, TABLE.rename(columns={"beds": "Beds"}), {"vectorized": False}, "columns.*'Beds'"),
        (table, TABLE.rename(index={"north": "east"}), {"vectorized": False}, "index.*'east'"),
    ],
)
def test_labels_that_do_not_match_are_listed(simulate, observed, options, listed):
    with pytest.raises(mc.InputError, match=listed):
        run(simulate, observed, **options)
