import csv
import io

import numpy as np
import pytest

import mcframe as mc

Z = np.random.default_rng(0).normal(size=(2, 3, 2))
TRACE = mc.Trace(
    {"k": np.arange(6).reshape(2, 3), "z": Z},
    log_weights=np.array([[0, -1, -np.inf], [1, 2, 3]]),
    stats={"accepted": Z[..., 0] > 0},
)


def header(name):
    text = io.StringIO()
    mc.to_csv(mc.Trace({name: Z[..., 0]}), text)
    return next(csv.reader(io.StringIO(text.getvalue(), newline="")))


def test_columns_have_a_row_for_each_draw():
    columns = mc.to_columns(TRACE)
    assert list(columns) == ["chain", "draw", "k", "z[0]", "z[1]", "log_weight"]
    where = columns["chain"], columns["draw"]
    np.testing.assert_array_equal(columns["z[1]"], Z[where][:, 1])
    np.testing.assert_array_equal(columns["log_weight"], TRACE.log_weights[where])
    assert columns["k"].dtype == TRACE["k"].dtype
    assert all(column.flags.writeable for column in columns.values())


def test_csv_keeps_every_digit_and_pandas_reads_it(tmp_path):
    pandas = pytest.importorskip("pandas")
    mc.to_csv(TRACE, tmp_path / "draws.csv", stats=True)
    expected = pandas.DataFrame(mc.to_columns(TRACE, stats=True)).astype({"accepted": int})
    pandas.testing.assert_frame_equal(pandas.read_csv(tmp_path / "draws.csv"), expected)
    exact = np.loadtxt(tmp_path / "draws.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(exact, expected)


def test_a_long_trace_is_written_whole():
    text, x = io.StringIO(), np.arange(50_000).reshape(2, -1)
    mc.to_csv(mc.Trace(x), text)
    assert [int(line.rpartition(",")[2]) for line in text.getvalue().split()[1:]] == [*x.flat]


@pytest.mark.parametrize("name", ["=cmd", "+1", "-x", "@SUM(A1)", "\tx", "\r=x", " =x"])
def test_a_name_never_becomes_a_formula(name):
    assert header(name) == ["chain", "draw", f"'{name}"]


@pytest.mark.parametrize("name", ["a,b", 'a",=b', "a\n=b", "σ"])
def test_a_name_stays_in_one_cell(name):
    assert header(name) == ["chain", "draw", name]


def test_no_column_hides_another():
    assert header("draw") == ["chain", "draw_", "draw"]
    with pytest.raises(mc.InputError, match=r"'z\[0\]'"):
        mc.to_columns(mc.Trace({"z": Z, "z[0]": Z[..., 0]}))


def test_an_empty_trace_gives_empty_columns():
    assert mc.to_columns(mc.Trace(Z[:, :0]))["x[1]"].shape == (0,)
