import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mcframe as mc
from mcframe.finite import MarkovChain

TABLE = pd.DataFrame({"well": [0.3, 0.9], "ill": [0.7, 0.1]}, index=["ill", "well"])
ROWS = [[0.7, 0.3], [0.1, 0.9]]


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.astype("Float64"),
        TABLE.stack(),
        TABLE.rename_axis(index="from", columns="to").T,
        pd.DataFrame(ROWS, columns=["ill", "well"]),
        pd.DataFrame(ROWS, index=["ill", "well"]),
        [TABLE.loc["ill", ["ill", "well"]], TABLE.loc["well"]],
    ],
)
def test_a_table_is_read_by_label_and_supplies_the_states(table):
    chain = MarkovChain(table)
    assert chain.states == ("ill", "well")
    assert_allclose(chain.matrix, ROWS)
    assert_allclose(MarkovChain(table, states=TABLE.index).stationary(), [0.25, 0.75])
    assert_allclose(MarkovChain(table, states=["well", "ill"]).stationary(), [0.75, 0.25])


def test_a_table_of_numbered_states():
    saved = pd.read_csv(io.StringIO(",2,1\n1,0.3,0.7\n2,0.9,0.1\n"), index_col=0)
    assert MarkovChain(saved).states == (1, 2)
    assert_allclose(MarkovChain(saved).matrix, ROWS)
    assert_allclose(MarkovChain(pd.DataFrame(ROWS)[[1, 0]]).matrix, ROWS)
    assert_allclose(MarkovChain(pd.DataFrame(ROWS).iloc[::-1], states=[0, 1]).matrix, ROWS)
    assert_allclose(MarkovChain(pd.DataFrame(ROWS), states="ab").matrix, ROWS)


def crosstab(seen, **options):
    return pd.crosstab(np.array(seen[:-1]), np.array(seen[1:]), normalize="index", **options)


def test_counts_may_leave_out_a_state_that_is_never_entered():
    seen = list("cabbaab")
    pairs = pd.DataFrame({"now": seen[:-1], "then": seen[1:]})
    for table in crosstab(seen), pairs.groupby("now")["then"].value_counts(normalize=True):
        assert_allclose(MarkovChain(table).matrix, MarkovChain.from_sequence(seen).matrix)


def test_values_by_state_are_read_by_label():
    chain, law = MarkovChain(TABLE), pd.Series({"well": 0.75, "ill": 0.25})
    assert_allclose(chain.distribution(law, 0), [0.25, 0.75])
    assert_allclose(chain.distribution(pd.Series({"well": 1.0}), 1), [0.1, 0.9])
    assert_allclose(chain.distribution(pd.Series([1.0, 0.0]), 1), [0.7, 0.3])
    assert chain.in_global_balance(law)
    assert chain.in_detailed_balance(law)
    assert chain.mixing_time(1e-9, law) == 0
    assert chain.simulate(0, 0, pd.Series({"well": 1, "ill": 0})).tolist() == ["well"]
    assert_allclose(chain.hitting_times(law > 0.5), [1 / 0.3, 0])


def test_metropolis_hastings_weights_are_read_by_label():
    weights, flat = pd.Series({"well": 4, "ill": 1}), np.full((2, 2), 0.5)
    build = MarkovChain.metropolis_hastings
    assert_allclose(build(weights, TABLE).stationary(), [0.2, 0.8])
    assert_allclose(build(weights, flat, ["ill", "well"]).stationary(), [0.2, 0.8])
    assert_allclose(build(pd.Series({1: 4, 0: 1}), flat).stationary(), [0.2, 0.8])
    assert build(weights, flat).states == ("well", "ill")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MarkovChain(TABLE.rename(columns={"ill": "Ill"})), "Missing: 'ill'.*'Ill'"),
        (lambda: MarkovChain(TABLE.reset_index()), "set_index"),
        (lambda: MarkovChain(TABLE[["ill"]]), "Missing: 'well'"),
        (lambda: MarkovChain(TABLE, ["ill", "fit"]), "Missing: 'fit'.*'well'"),
        (lambda: MarkovChain(crosstab(list("abac"))), "Missing: 'c'"),
        (lambda: MarkovChain(crosstab([0, 1, 2, 1, 3])), "Missing: 0.*Not expected: 3"),
        (lambda: MarkovChain(crosstab([3, 1, 2, 1, 0])), "Missing: 0.*Not expected: 3"),
        (lambda: MarkovChain(crosstab(list("abba"), margins=True)), "Missing: 'All'"),
        (lambda: MarkovChain(TABLE).distribution(pd.Series({"fit": 1.0}), 1), "expected: 'fit'"),
        (lambda: MarkovChain(TABLE).distribution(pd.Series({"ill": 0.5}), 1), "Missing: 'well'"),
        (lambda: MarkovChain.metropolis_hastings(pd.Series({"ill": 1}), TABLE), "Missing: 'well'"),
    ],
)
def test_labels_that_do_not_match_are_listed(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()


GAPPED = np.array([1, 2, np.nan, 2, 1, 1, np.nan, 1, 2, 2, 1])
PIECES = [[1, 2], [2, 1, 1], [1, 2, 2, 1]]
WIDE = pd.DataFrame(map(pd.Series, PIECES))
LONG = WIDE.stack().rename_axis(["subject", "day"]).rename("state").reset_index().sort_values("day")
COUNTED = [[1 / 3, 2 / 3], [2 / 3, 1 / 3]]


def with_gaps(gap):
    return [*PIECES[0], gap, *PIECES[1], gap, *PIECES[2]]


@pytest.mark.parametrize(
    "seen",
    [
        GAPPED,
        *(with_gaps(gap) for gap in (None, pd.NA, pd.NaT, np.datetime64("NaT", "D"), np.ma.masked)),
        np.ma.masked_equal(with_gaps(-9), -9),
        pd.Series(GAPPED, dtype="Int64"),
        pd.Series(GAPPED, dtype="category"),
        pd.DataFrame({"state": GAPPED}),
        PIECES,
        [*map(np.array, PIECES), [], None],
        dict(zip("abc", PIECES, strict=True)),
        pd.Series(PIECES),
        WIDE.to_numpy(),
        LONG.groupby("subject")["state"],
        LONG.groupby("subject")[["state"]],
    ],
)
def test_no_transition_is_counted_across_a_gap_or_between_sequences(seen):
    chain = MarkovChain.from_sequence(seen)
    assert chain.states == (1, 2)
    assert_allclose(chain.matrix, COUNTED)


def test_a_table_of_sequences_says_which_way_time_runs():
    for table, axis in (WIDE, 1), (WIDE.T, 0), (WIDE.T.to_numpy(), 0):
        assert_allclose(MarkovChain.from_sequence(table, time_axis=axis).matrix, COUNTED)


def test_tuples_are_states():
    chain = MarkovChain.from_sequence([(0, 1), (1, None), (0, 1), (1, np.nan), (0, 1)])
    assert chain.states == ((0, 1), (1, None))
    assert_allclose(chain.matrix, [[0, 1], [1, 0]])


def test_codes_and_categories():
    assert repr(MarkovChain.from_sequence(GAPPED).states) == "(1, 2)"
    assert MarkovChain.from_sequence(GAPPED, pd.unique(GAPPED)).states == (1, 2)
    assert_allclose(MarkovChain.from_sequence(GAPPED - 1, ["ill", "well"]).matrix, COUNTED)
    levels = pd.Series(pd.Categorical(["low", "high", "high", "low"], ["low", "mid", "high"]))
    for seen in levels, levels.to_frame(), [levels, levels]:
        chain = MarkovChain.from_sequence(seen)
        assert chain.states == ("low", "high")
        assert_allclose(chain.matrix, [[0, 1], [0.5, 0.5]])


@pytest.mark.parametrize(
    ("seen", "message"),
    [
        (WIDE, "time_axis=1"),
        (LONG.groupby("subject"), "Select the one"),
        ([[1, 2], 1], "both lists and the state 1"),
        ([(1, 2, 1), (2, 1)], "A tuple is one state"),
        ([1, None, 2], "no transition"),
        (np.ones((5, 1)), "time_axis=0"),
        (np.ones((2, 2, 2)), "flat sequence"),
    ],
)
def test_an_ambiguous_or_empty_sequence_is_refused(seen, message):
    with pytest.raises(mc.InputError, match=message):
        MarkovChain.from_sequence(seen)


def test_what_may_hide_a_gap_gets_a_warning():
    with pytest.warns(UserWarning, match=r"groupby\(level=0\)"):
        MarkovChain.from_sequence(WIDE.stack())
    with pytest.warns(UserWarning, match="'nan' was counted as a state"):
        MarkovChain.from_sequence(np.array(["a", np.nan, "a"]))
