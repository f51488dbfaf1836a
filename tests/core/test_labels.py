"""A pandas object is read by its labels."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcframe as mc
from mcframe.inputs.labels import positions_of

SPACE = mc.Named(a=mc.Real(), z=mc.Real(2), c=mc.Fixed(7))
FLAT = mc.Density(lambda p: 0.0, SPACE)


class Stay(mc.Kernel):
    def step(self, rng, target, state):
        return state


def start_of(target, init):
    trace = mc.Sampler(target, Stay(), chains=2).burn_in(0).run(1, init=init, rng=0)
    return {name: trace[name][:, 0].tolist() for name in trace.names}


def test_labels_match_in_any_order_and_as_a_csv_file_gives_them():
    assert positions_of(["b", "a"], pd.Index(["a", "b"]), "") == [1, 0]
    assert positions_of([1.0, 2.0], pd.Index(["2", " 1"]), "") == [1, 0]
    assert positions_of([1, 0], pd.RangeIndex(2), "") == [1, 0]
    assert positions_of(["b", "a"], pd.RangeIndex(2), "") == [0, 1]
    with pytest.raises(mc.InputError, match=r"Missing: 'b'.*Not expected: 'c'.*Repeated: 'a'"):
        positions_of(["b", "a"], ["a", "c", "a"], "The rows")


POINT = pd.Series({"z[1]": 3.0, "a": 1.0, "z[0]": 2.0})


@pytest.mark.parametrize(
    "init",
    [
        POINT,
        pd.Series({"z": [2.0, 3.0], "a": 1.0}),
        pd.DataFrame([POINT, POINT]),
        [POINT, POINT[::-1]],
    ],
)
def test_a_start_is_read_by_label(init):
    assert start_of(FLAT, init) == {"a": [1, 1], "z": [[2, 3], [2, 3]], "c": [7, 7]}


def test_a_start_with_other_labels_is_refused_with_them():
    with pytest.raises(mc.InputError, match=r"Missing: 'a'.*Not expected: 'alpha'"):
        start_of(FLAT, POINT.rename({"a": "alpha"}))


class Levels(mc.ObservedModel):
    space = mc.Named(level=mc.Real(2))

    def __init__(self, labels):
        self.labels = labels

    def log_density(self, x):
        return -(x["level"] ** 2).sum(1)

    def observed(self):
        return {}

    def log_likelihood(self, x):
        return {}

    def dims(self):
        return {"level": ["place"]}

    def coords(self):
        return {"place": self.labels}


def test_a_start_follows_the_models_own_labels():
    init = {"level": pd.Series({"south": 2.0, "north": 1.0})}
    assert start_of(Levels(("north", "south")), init) == {"level": [[1, 2], [1, 2]]}


DAYS = np.array(["2024-01-01", "2024-01-02"], "datetime64[ns]")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (DAYS, DAYS),
        (tuple(pd.DatetimeIndex(DAYS, tz="Asia/Tokyo")), DAYS),
        ([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)], DAYS),
        (pd.to_timedelta([1, 2], "h"), np.array([1, 2], "timedelta64[h]")),
        ([("a", 1), ("a", 2)], np.array(["('a', 1)", "('a', 2)"])),
    ],
)
def test_dates_stay_dates_in_a_store(labels, expected, tmp_path):
    mc.Sampler(Levels(labels), Stay(), chains=2).burn_in(0).run(4, rng=0, store=tmp_path / "run")
    found = mc.to_arviz(mc.load(tmp_path / "run")).posterior["place"].values
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", [mc.Interval, mc.Integer, mc.Periodic])
def test_bounds_are_paired_by_label(kind):
    space = kind(pd.Series({"a": 0, "b": 1}), pd.Series({"b": 9, "a": 5}))
    assert space == kind([0, 1], [5, 9])


def test_values_and_weights_are_paired_by_label():
    table = pd.DataFrame({"x": [1, 2, 3], "y": [10, 20, 30], "w": [0.0, 0, 1]}, index=[5, 6, 7])
    found = mc.Empirical({"x": table.x, "y": table.y[::-1]}, table.w[::-1]).draw(0, 1)
    assert (found["x"], found["y"]) == (3, 30)
    assert mc.Empirical(pd.Series([1, 2, 3]), table.w).draw(0, 1) == 3


def test_the_means_of_controls_are_read_by_label():
    assert mc.ControlVariates("f", ["a", "b"], pd.Series({"b": 2, "a": 1})).means == (1, 2)


@pytest.mark.parametrize(("vectorized", "table"), [(False, pd.Series), (True, pd.DataFrame)])
def test_a_gradient_is_read_by_label(vectorized, table):
    target = mc.Density(
        lambda p: -(p["a"] ** 2) - 3 * p["b"] ** 2,
        mc.Named(a=mc.Real(), b=mc.Real()),
        gradient=lambda p: table({"b": -6 * p["b"], "a": -2 * p["a"]}),
        vectorized=vectorized,
    )
    assert mc.testing.check_target(target, rng=0)


def test_a_variable_that_is_named_like_anothers_entry_has_a_row_of_its_own():
    prior = {"x[0]": stats.norm(100), "x": stats.norm(np.zeros(2))}
    trace = mc.DirectSampler(prior).run(500, rng=1)
    table = mc.summary(trace)
    assert table["x[0]"]["mean"] == pytest.approx(trace["x[0]"].mean())
    assert table["x[0,]"]["mean"] == pytest.approx(trace["x"][..., 0].mean())
    np.testing.assert_array_equal(trace["x[0,]"], trace["x"][..., 0])


@pytest.mark.parametrize("index", [["x[2]", "x[0]", "x[1]"], [2, 0, 1]])
def test_a_start_in_an_unnamed_space_is_read_by_its_coordinates(index):
    class Stay(mc.Kernel):
        def step(self, rng, target, state):
            return state

    sampler = mc.Sampler(mc.Density(np.sum, mc.Real(3)), Stay(), chains=1).burn_in(0)
    trace = sampler.run(1, init=pd.Series([2.0, 0, 1], index))
    np.testing.assert_array_equal(trace["x"][0, 0], [0, 1, 2])
