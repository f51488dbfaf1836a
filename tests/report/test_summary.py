import numpy as np
import pytest

import mcframe as mc
from tests.chains import autoregressive

GOOD = autoregressive(0, 0.3, (8, 500, 2, 2))
TRACE = mc.Trace({"mu": 1e4 + GOOD[..., 0, 0], "w": GOOD})


def importance(proposal_sd):
    """Draws of a centred normal, weighted for N(1, 1)."""
    x = np.random.default_rng(0).normal(0, proposal_sd, (1, 20_000))
    log_weights = 0.5 * (x / proposal_sd) ** 2 - 0.5 * (x - 1) ** 2
    return mc.Trace(x, log_weights=log_weights, dependence="independent")


def test_the_rows_hold_what_the_estimators_and_diagnostics_give():
    summary = mc.summary(TRACE)
    assert list(summary) == ["mu", "w[0, 0]", "w[0, 1]", "w[1, 0]", "w[1, 1]"]
    x = GOOD[..., 1, 0]
    alone = mc.Trace(x)
    assert summary["w[1, 0]"] == pytest.approx(
        {
            "mean": x.mean(),
            "error": mc.Mean().estimate(alone).error,
            "sd": x.std(ddof=1),
            **{f"{level}%": np.percentile(x, level) for level in (5, 50, 95)},
            "ess_bulk": mc.Ess().evaluate(alone).value,
            "ess_tail": mc.Ess(kind="tail").evaluate(alone).value,
            "r_hat": mc.RHat().evaluate(alone).value,
        }
    )
    assert summary.warnings == ()


def test_the_text_is_aligned_and_keeps_the_digits_that_the_error_justifies():
    lines = str(mc.summary(TRACE)).splitlines()
    assert len(lines) == 6
    assert len(set(map(len, lines))) == 1
    assert lines[1].split()[1] == f"{TRACE['mu'].mean():.3f}"
    tiny = str(mc.summary(mc.Trace(1e-30 * (5 + GOOD[..., 0, 0])))).splitlines()[1]
    assert float(tiny.split()[1]) == pytest.approx(1e-30 * (5 + GOOD[..., 0, 0].mean()), 1e-3, 0)


def test_an_exact_mean_does_not_print_every_digit():
    x = np.random.default_rng(0).normal(size=(500, 1)) * [1, -1]
    assert f" {x.std(ddof=1):.5f} " in str(mc.summary(mc.Trace(1 + x, dependence="replicates")))


def test_a_very_long_table_prints_its_ends_and_keeps_every_row():
    summary = mc.summary(mc.Trace(autoregressive(0, 0, (1, 5, 1001)), dependence="independent"))
    assert len(summary) == 1001
    assert "(941 more)" in str(summary)
    assert "x[1000]" in str(summary)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_sd_survives_any_unit(unit):
    x = GOOD[..., 0, 0]
    assert mc.summary(mc.Trace(unit * x))["x"]["sd"] / unit == pytest.approx(x.std(ddof=1))


def test_names_stay_text():
    trace = mc.Trace({"<script>{0}\n": GOOD[:, :20, 0]})
    for report in (mc.summary(trace), mc.diagnose(trace)):
        assert "<script>" not in report._repr_html_()
        assert "&lt;script&gt;{0}" in report._repr_html_()
    assert str(mc.summary(trace)).splitlines()[1].startswith(r"<script>{0}\n[0]")


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (np.ones((8, 500)), "undefined for bad"),
        (np.full((8, 500), np.nan), "undefined for bad"),
        (np.where(GOOD[..., 0, 0] > 3, np.inf, 0), "undefined for bad"),
        (GOOD[..., 0, 0] + np.arange(8)[:, None], "R-hat is above 1.01 for bad"),
        (autoregressive(0, 0.98, (8, 500)), "effective draws of bad"),
        (np.random.default_rng(0).standard_cauchy((8, 500)), "sd of bad, whose tails are heavy"),
    ],
)
def test_what_cannot_be_trusted_is_named(bad, words):
    assert words in str(mc.summary(mc.Trace({"good": GOOD, "bad": bad})))


def test_a_fixed_variable_has_a_row_and_no_warning():
    draws = {"a": GOOD * [[1, 0], [1, 1]], "k": np.ones((8, 500), int)}
    summary = mc.summary(mc.Trace(draws, fixed=["k", "a[0, 1]"]))
    assert (summary["k"]["mean"], summary.warnings) == (1, ())


def test_weights_are_honoured():
    summary = mc.summary(importance(2))
    row = summary["x"]
    assert abs(row["mean"] - 1) < 4 * row["error"]
    assert abs(row["sd"] - 1) < 4 / np.sqrt(2 * row["ess"])
    assert abs(row["50%"] - 1) < 4 * np.sqrt(np.pi / 2 / row["ess"])
    assert summary.warnings == ()


def test_diagnose_picks_what_suits_the_trace():
    def names(trace):
        diagnosis = mc.diagnose(trace)
        assert diagnosis.ok
        return [finding.name for finding in diagnosis]

    assert names(TRACE) == ["bulk ESS", "tail ESS", "rank R-hat"]
    assert names(mc.Trace(GOOD, stats={"accepted": GOOD > 0}))[3:] == ["acceptance rate"]
    assert names(importance(2)) == ["bulk ESS", "Pareto k"]


@pytest.mark.parametrize(
    ("trace", "word"),
    [
        (importance(0.3), "pareto k: fail"),
        (mc.Trace(GOOD, stats={"accepted": GOOD > 3}), "acceptance rate: fail"),
        (mc.Trace(GOOD, stats={"diverging": GOOD[..., 0, 0] > 1}), "divergences: fail"),
    ],
)
def test_a_fault_of_the_whole_trace_shows_in_both_reports(trace, word):
    assert not mc.diagnose(trace).ok
    assert not mc.diagnose(trace)
    for report in (mc.summary, mc.diagnose):
        assert word in str(report(trace)).lower()


@pytest.mark.parametrize("name", ["summary", "diagnose", "to_arviz", "to_columns"])
def test_a_bare_array_is_refused(name):
    with pytest.raises(mc.InputError, match=rf"{name} needs a Trace.*mc\.Trace"):
        getattr(mc, name)(GOOD)
