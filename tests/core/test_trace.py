import pickle

import numpy as np
import pytest

import mcframe as mc

GRID = np.arange(48.0).reshape(2, 4, 2, 3)


def test_a_trace_wraps_any_chains():
    trace = pickle.loads(pickle.dumps(mc.Trace({"w": GRID, "k": [[1, 2, 3, 4]] * 2})))
    assert (trace.names, trace.shape, trace.log_weights) == (("w", "k"), (2, 4), None)
    assert trace.points()["w"].shape == (8, 2, 3)
    assert mc.Trace(GRID).names == ("x",)
    assert mc.Trace(GRID).points().shape == (8, 2, 3)


def test_its_arrays_are_read_only_and_the_callers_are_left_writable():
    trace = mc.Trace(GRID, log_weights=np.zeros((2, 4)), stats={"a": np.zeros((2, 4))})
    for array in (trace["x"], trace.points(), trace.log_weights, trace.stats["a"]):
        assert not array.flags.writeable
    assert GRID.flags.writeable


@pytest.mark.parametrize("name", ["w", "a,b", "a, b[0]"])
def test_a_label_picks_one_coordinate_whatever_the_name(name):
    trace = mc.Trace({name: GRID})
    for index in ("[1, 2]", "[1,2]"):
        np.testing.assert_array_equal(trace[name + index], GRID[..., 1, 2])
    with pytest.raises(mc.InputError, match="Unknown coordinate"):
        trace.evaluate(name + "[2, 2]")


def test_an_unknown_name_is_a_key_error_with_near_matches():
    with pytest.raises(KeyError, match="Did you mean 'sigma'") as caught:
        mc.Trace({"sigma": GRID})["sigm"]
    assert isinstance(caught.value, mc.InputError)


@pytest.mark.parametrize(
    ("draws", "options", "words"),
    [
        (np.zeros(5), {}, r"draws\[None\]"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([["a"]], {}, "real numbers"),
        ({0: GRID}, {}, "name that is text"),
        (GRID[..., :0], {}, "at least one entry"),
        ({}, {}, "at least one variable"),
        ({"a": np.zeros((2, 3)), "b": np.zeros((2, 4))}, {}, "must share"),
        (GRID, {"log_weights": np.zeros((4, 2))}, "must share"),
        (GRID, {"dependence": "chains"}, "Did you mean 'chain'"),
    ],
)
def test_bad_draws_are_refused(draws, options, words):
    with pytest.raises(mc.InputError, match=words):
        mc.Trace(draws, **options)


def test_a_function_must_give_a_row_for_each_point():
    with pytest.raises(mc.InputError, match=r"x\[:, 0\]"):
        mc.Trace(GRID).evaluate(lambda x: x[0])
    with pytest.raises(mc.InputError, match="Say which"):
        mc.Trace({"a": GRID, "b": GRID}).evaluate()


VECTORS = mc.Trace(np.random.default_rng(1).normal([1, 5, 9], size=(2, 50, 3)))
BY_NAME = mc.Trace({"z": VECTORS["x"], "a": VECTORS["x[0]"]})


@pytest.mark.parametrize(
    ("trace", "f"),
    [
        (VECTORS, lambda x: x / x.sum()),
        (VECTORS, lambda x: x - x[0]),
        (VECTORS, lambda x: x[::-1]),
        (VECTORS, lambda x: x / np.linalg.norm(x)),
        (VECTORS, lambda x: x - x.mean()),
        (VECTORS, lambda x: 1e-80 * np.roll(x, 1)),
        (VECTORS, lambda x: x == x.max()),
        (BY_NAME, lambda p: p["a"] * p["z"].sum()),
        (BY_NAME, lambda p: p["z"].max() > 9 * p["a"]),
    ],
)
def test_a_function_of_one_point_gets_a_warning_with_the_batch_form(trace, f):
    with pytest.warns(UserWarning, match=r"batch form.*x\[:, 0\]"):
        trace.evaluate(f)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("trace", "f"),
    [
        (VECTORS, np.exp),
        (VECTORS, lambda x: x / x.sum(axis=-1, keepdims=True)),
        (VECTORS, lambda x: x.astype("f4") @ np.ones((3, 3), "f4")),
        (VECTORS, lambda x: (x - x.mean(axis=0)) ** 2),
        (VECTORS, lambda x: x[:, 0] > np.median(x[:, 0])),
        (VECTORS, lambda x: x * np.arange(100)[:, None]),
        (VECTORS, np.random.default_rng(1).normal),
        (BY_NAME, lambda p: (p["a"] - p["a"].mean()) / p["a"].std()),
        (BY_NAME, lambda p: p["a"] * (p["a"] - p["a"].mean())),
        (BY_NAME, lambda p: np.cumsum(p["a"])),
    ],
)
def test_a_function_of_a_batch_gets_none(trace, f):
    assert trace.evaluate(f).shape[:2] == trace.shape


def test_a_function_of_one_point_that_raises_gets_the_batch_form_in_a_note():
    with pytest.raises(TypeError, match="batch form"):
        VECTORS.evaluate(lambda x: float(x[0]))
