import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mcframe as mc
from mcframe import graphical as g

STATES = {"rain": ["yes", "no"], "hose": ["yes", "no"], "grass": ["wet", "damp", "dry"]}
COUNTS = np.array([[[9, 1, 0], [6, 3, 1]], [[5, 4, 1], [0, 2, 8]]])
CELLS = pd.MultiIndex.from_product(STATES.values(), names=list(STATES))
DATA = CELLS.repeat(COUNTS.ravel()).to_frame(index=False)
WIDE = pd.crosstab([DATA.rain, DATA.hose], DATA.grass, normalize="index")
LONG = DATA.groupby(["hose", "rain"])["grass"].value_counts(normalize=True)
UNNAMED = WIDE.rename_axis(index=[None, None], columns=None)


def network(grass, rain=(0.2, 0.8)):
    tables = {"rain": rain, "hose": [0.5, 0.5], "grass": grass}
    return g.BayesianNetwork(STATES, tables, {"grass": ["rain", "hose"]})


@pytest.mark.parametrize(
    "table",
    [
        WIDE,
        WIDE.T,
        WIDE.swaplevel(),
        WIDE.reset_index(),
        WIDE.unstack("rain"),
        LONG,
        LONG.to_frame(),
        LONG.reset_index(),
        UNNAMED,
        UNNAMED.T,
        UNNAMED.set_axis(UNNAMED.index.to_flat_index()),
        [WIDE.loc["yes"], WIDE.loc["no"]],
        [WIDE.loc["yes"], [WIDE.loc["no"].loc["no"], WIDE.loc["no"].loc["yes"]]],
    ],
)
def test_a_conditional_table_is_read_by_label(table):
    assert_allclose(network(table).tables["grass"], COUNTS / 10)


def test_a_table_with_no_parents_is_read_by_label():
    law = pd.Series({"no": 0.8, "yes": 0.2})
    for table in law, law.to_frame(), law.to_frame().T, pd.Series([0.2, 0.8]):
        assert_allclose(network(WIDE, table).tables["rain"], [0.2, 0.8])
    assert_allclose(network(WIDE, pd.Series({"no": 1.0})).tables["rain"], [0, 1])


def test_a_factor_is_read_by_label_in_either_orientation():
    states = {"a": ["on", "off"], "b": [2, 1]}
    table = pd.DataFrame([[4, 3], [2, 1]], index=["off", "on"], columns=["1", "2"])
    for each in table, table.T, table.stack(), pd.DataFrame([[1, 2], [3, 4]]):
        assert_allclose(g.MarkovNetwork(states, {("a", "b"): each}).factors[0][1], [[1, 2], [3, 4]])


def test_named_levels_may_come_in_any_order():
    counts = pd.Series(COUNTS.ravel(), CELLS).sort_index()
    for order in itertools.permutations(STATES):
        net = g.MarkovNetwork(STATES, {tuple(STATES): counts.reorder_levels(order)})
        assert_allclose(net.factors[0][1], COUNTS)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIDE.rename(columns={"wet": "Wet"}), "'grass'.*Missing: 'wet'.*Not expected: 'Wet'"),
        (UNNAMED.rename(columns={"wet": "Wet"}), "Missing: 'wet'"),
        (WIDE.iloc[1:], r"no entry for \('no', 'no', 'wet'\)"),
        (WIDE.drop(columns="dry"), r"no entry for \('yes', 'no', 'dry'\)"),
        (pd.concat([WIDE, WIDE]), "more than one entry"),
        (WIDE.loc["no"], "2 levels"),
        (WIDE.rename_axis(index=["rain", "rain"]), "levels named"),
        (UNNAMED.stack().unstack(0).swaplevel(), "rename_axis"),
    ],
)
def test_labels_that_do_not_match_are_listed(table, message):
    with pytest.raises(mc.InputError, match=message):
        network(table)


def test_evidence_from_a_row_of_a_table():
    net, row = network(WIDE), DATA.loc[[0], ["grass", "rain"]]
    assert (
        net.given(row).evidence
        == net.given(row.iloc[0]).evidence
        == {"grass": "wet", "rain": "yes"}
    )
    coded = g.MarkovNetwork({"a": ["0", "1"]}, {"a": [1, 2]})
    assert coded.given(pd.Series({"a": 1.0})).evidence == {"a": "1"}
    unknown = pd.Series({"day": 1, "rain": "no", "town": 2})
    for evidence, message in (DATA, "40 rows"), ({"rain": pd.NA}, "dropna"), (unknown, "day.*town"):
        with pytest.raises(mc.InputError, match=message):
            net.given(evidence)


def test_points_in_a_frame_are_read_by_label_and_must_be_codes():
    net, points = network(WIDE), pd.DataFrame({"grass": [2.0], "hose": [1], "rain": [0]})
    assert_allclose(np.exp(net.log_density(points)), [0.2 * 0.5 * 0.1])
    for wrong in DATA, points.assign(rain=np.nan):
        with pytest.raises(mc.InputError, match="must hold codes"):
            net.log_density(wrong)


def test_an_ising_model_is_read_by_label():
    bonds = pd.DataFrame({"i": [1, 0], "j": [2, 1], "J": [-1.0, 0.5]}, index=[1, 0])
    for edges, coupling in [
        (bonds[["i", "j"]], bonds.J.sort_index()),
        (bonds[["i", "j"]].to_numpy(), bonds.J.set_axis([3, 7])),
        ([(1, 2), (0, 1)], pd.Series({(1, 0): 0.5, (1, 2): -1.0})),
    ]:
        assert_allclose(g.Ising(3, coupling, edges=edges).coupling, [-1, 0.5])
    field = pd.DataFrame([[4, 3], [2, 1]], index=[1, 0], columns=[1, 0])
    named = pd.Series({f"x[{i}, {j}]": h for (i, j), h in field.stack().items()})
    for each in field, field.stack(), named:
        assert_allclose(g.Ising((2, 2), 0.0, each).field, [[1, 2], [3, 4]])
    spins = pd.DataFrame({"x[1]": [1], "x[0]": [-1]})
    assert_allclose(g.Ising(2, 0.0, pd.Series({1: 3, 0: 1})).log_density(spins), [2])
    with pytest.raises(mc.InputError, match="Not expected: 'a', 'b'"):
        g.Ising(2, 0.0, pd.Series({"a": 1, "b": 2}))


def test_labelled_couplings_are_not_paired_with_plain_edges_in_silence():
    edges = [(0, 1), (1, 2)]
    with pytest.warns(UserWarning, match="paired by position"):
        assert_allclose(g.Ising(3, pd.Series({1: 2, 0: 3}), edges=edges).coupling, [2, 3])
    with pytest.raises(mc.InputError, match="Not expected: 'bc', 'ab'"):
        g.Ising(3, pd.Series({"bc": 2, "ab": 3}), edges=edges)
