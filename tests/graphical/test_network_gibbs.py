import itertools

import numpy as np
import pytest
from hypothesis import given, settings

import mcframe as mc
from mcframe import graphical as g
from mcframe.evaluation.views import as_view
from mcframe.graphical.mcmc.plan import plan_for
from mcframe.kernels.tempering.bounding_box import Fence, Fenced
from mcframe.testing import check_kernel
from tests.graphical.networks import (
    YES_NO,
    assert_drawn_from,
    assert_within_error_bars,
    enumerated,
    flat,
    joint_table,
    networks,
    random_network,
    sprinkler,
)

WHOLE, BLOCKS, SITES = 2**23, 12, 0


def stepped(kernel, target, position, steps=3):
    rng = np.random.default_rng(0)
    state = kernel.start(rng, target, position)
    for _ in range(steps):
        state = kernel.step(rng, target, state)
    np.testing.assert_allclose(state.log_density, target.log_density(state.position), atol=1e-9)
    return state.position


def powered(model, power):
    table = joint_table(model) ** power
    return g.MarkovNetwork(model.states, {tuple(model.states): table})


def wide_grid(side, size, table):
    """A torus of variables that no cheap tree holds, as its states and its factors."""
    cells = list(itertools.product(range(side), repeat=2))
    factors = [
        ((f"{i}-{j}", other), table)
        for i, j in cells
        for other in (f"{(i + 1) % side}-{j}", f"{i}-{(j + 1) % side}")
    ]
    return {f"{i}-{j}": range(size) for i, j in cells}, factors


@pytest.mark.parametrize("max_entries", [WHOLE, BLOCKS, SITES])
@settings(max_examples=20)
@given(model=networks())
def test_exact_draws_stay_exact(model, max_entries):
    kernel = g.Gibbs(max_entries=max_entries)
    assert_drawn_from(model, stepped(kernel, model, model.draw(1, 10_000)))


@settings(max_examples=15)
@given(networks())
def test_a_tempered_target_is_kept_at_each_chains_own_power(model):
    n, powers = 8000, (0.3, 2.0)
    starts = [powered(model, power).draw(1, n) for power in powers]
    position = {name: np.concatenate([each[name] for each in starts]) for name in model.states}
    moved = stepped(g.Gibbs(), as_view(model).powered(np.repeat(powers, n)), position, steps=2)
    for half, power in enumerate(powers):
        part = {name: codes[half * n :][:n] for name, codes in moved.items()}
        assert_drawn_from(powered(model, power), part)


def test_a_view_that_rules_points_out_is_kept():
    model = sprinkler()
    name, states = next(iter(model.states.items()))
    inside = model.given({name: states[0]})
    view = Fenced(as_view(model), Fence({name: 0.0}, {name: 0.5}))
    start = inside.draw(1, 8000)
    moved = stepped(g.Gibbs(), view, start)
    assert any((moved[each] != start[each]).any() for each in start)
    assert_drawn_from(inside, moved)


@pytest.mark.parametrize("power", [None, 0.4])
@pytest.mark.parametrize("kind", ["directed", "undirected", "spins"])
def test_each_move_alone_keeps_the_target(kind, power):
    # Within a step, one move's fault is mostly mended by the next.
    if kind == "spins":
        rng, pairs = np.random.default_rng(0), itertools.combinations("abcd", 2)
        factors = [(pair, np.exp(2 * rng.normal(size=(2, 2)))) for pair in pairs]
        model = g.MarkovNetwork(dict.fromkeys("abcd", YES_NO), factors)
    else:
        model = random_network(1, directed=kind == "directed", zeros=0.1, observed=2)
    target, rng = powered(model, power or 1), np.random.default_rng(0)
    plan = plan_for(model._query, 6, tempered=power is not None, reversible=False)
    assert len(plan.moves) > 1
    for move in itertools.chain(*plan.moves.values()):
        codes = model._codes(target.draw(rng, 30_000))
        move(rng, codes, power)
        if plan.collapsed:
            model._query.complete(rng, codes)
        assert_drawn_from(target, model._points(codes))


@settings(max_examples=8)
@given(networks())
def test_blocks_reach_the_target_from_one_point(model):
    start = {name: np.repeat(codes, 3000) for name, codes in model.draw(1, 1).items()}
    assert_drawn_from(model, stepped(g.Gibbs(max_entries=40), model, start, steps=30))


@pytest.mark.parametrize(
    ("model", "moves"),
    [
        (random_network(1, directed=True, zeros=0.2, observed=2), "sites, blocks, prior"),
        (random_network(1, directed=False, zeros=0.2), "sites, relabelling, blocks"),
        (g.Ising(5, [1.2, -0.4, 0.7, 1.5, 0.3], [0.5, 0, -0.3, 0, 1]), "sites, clusters, blocks"),
    ],
)
def test_the_random_scan_keeps_detailed_balance(model, moves):
    kernel = g.Gibbs(scan="random", max_entries=6)
    assert mc.Sampler(model, kernel).burn_in(1).run(1, rng=0).info["moves"] == moves
    report = check_kernel(kernel, on=model, rng=0, draws=40_000)
    assert report.passed, report.reason


def test_the_kernel_of_a_run_is_of_the_class_that_was_given():
    class Mine(g.Gibbs):
        def __init__(self):
            super().__init__(scan="random")

    for kernel in g.Gibbs(), Mine():
        trace = mc.Sampler(sprinkler(), kernel).run(1, rng=0)
        assert type(trace.kernel) is type(kernel)
        assert (trace.kernel, trace.info["moves"]) == (kernel, "exact")


def test_single_updates_alone_are_right_without_zeros():
    model = random_network(5, directed=False, observed=1)
    trace = mc.Sampler(model, g.Gibbs(max_entries=0)).burn_in(30).run(300, rng=0)
    assert assert_within_error_bars(model, trace, enumerated(model)[0]).max() < 0.02


def test_copies_trap_single_updates_but_not_blocks():
    # Each variable of a dense graph is tied to its copies, so none can change alone.
    names = [[f"{i}.{j}" for j in range(3)] for i in range(5)]
    factors = [(pair, np.eye(2)) for row in names for pair in itertools.pairwise(row)]
    factors += [(row[0], [1, 1.5 + i]) for i, row in enumerate(names)]
    factors += [((a[1], b[2]), [[1, 2], [1.5, 1]]) for a, b in itertools.combinations(names, 2)]
    model = g.MarkovNetwork(dict.fromkeys(itertools.chain(*names), YES_NO), factors)
    with pytest.warns(mc.ConvergenceWarning, match="no chain ever moves"):
        mc.Sampler(model, g.Gibbs(max_entries=0)).burn_in(0).run(max_draws=100, rng=0)
    trace = mc.Sampler(model, g.Gibbs(max_entries=8)).burn_in(30).run(200, rng=0)
    assert "blocks" in trace.info["moves"]
    assert assert_within_error_bars(model, trace, enumerated(model)[0]).max() < 0.02


def test_a_wide_potts_model_visits_all_of_its_modes():
    model = g.MarkovNetwork(*wide_grid(7, 3, np.exp(4 * np.eye(3))))
    start = dict.fromkeys(model.states, 0)
    trace = mc.Sampler(model).burn_in(10).run(40, init=start, rng=0)
    assert assert_within_error_bars(model, trace, 1 / 3).max() < 0.06


def test_starts_are_found_for_a_wide_colouring():
    model = g.MarkovNetwork(*wide_grid(8, 3, 1 - np.eye(3))).given({"0-0": 2, "3-3": 1})
    starts = model.initial(np.random.default_rng(0), 16)
    assert np.isfinite(model.log_density(starts)).all()
    assert len(np.unique(list(starts.values()), axis=1).T) > 8


def test_the_search_for_a_start_ends():
    model = g.MarkovNetwork(*wide_grid(11, 2, 1 - np.eye(2)))
    with pytest.raises(g.ImpossibleEvidenceError, match="No state"):
        mc.Sampler(model, chains=2).run(10, rng=0)


def test_a_bare_run_skips_only_what_the_tables_prove_to_be_settled():
    tables = {"seen": [0.5, 0.5], "copy": np.eye(2), "rare": [1, 1e-9], "seldom": [0.998, 0.002]}
    net = g.BayesianNetwork(dict.fromkeys(tables, YES_NO), tables, {"copy": "seen"})
    trace = mc.Sampler(net.given({"seen": "yes"})).run(max_draws=400, rng=0)
    assert trace.fixed == {"seen", "copy", "rare"}
    assert all(finding.ok for finding in trace.findings)


def test_settled_variables_are_proven_without_a_tree():
    states, factors = wide_grid(7, 3, np.exp(np.eye(3)))
    model = g.MarkovNetwork(states, [*factors, ("0-0", [1, 1e9, 1]), ("3-3", [1, 1e3, 1])])
    assert mc.Sampler(model).burn_in(0).run(1, rng=0).fixed == {"0-0"}


def test_a_wide_directed_network_is_drawn_exactly_below_its_evidence():
    rng = np.random.default_rng(0)
    parents = {f"v{i}": [f"v{j}" for j in rng.permutation(i)[:4]] for i in range(150)}
    tables = {name: rng.dirichlet([1, 1], (2,) * len(each)) for name, each in parents.items()}
    parents |= {"rare": ["v149"], "after": ["rare"]}
    tables |= {"rare": [[1, 1e-8], [1, 1e-7]], "after": np.eye(2)}
    model = g.BayesianNetwork(dict.fromkeys(tables, YES_NO), tables, parents).given({"v9": "no"})
    trace = mc.Sampler(model).run(40, rng=0)
    assert (trace.info["moves"], trace.fixed) == ("exact", {"v9", "rare", "after"})
    weighted = g.LikelihoodWeighting(model).run(400_000, rng=0)
    assert_within_error_bars(model, trace, flat(model.marginals(weighted)))


def test_annealing_finds_the_most_probable_state():
    model = random_network(3, directed=True, zeros=0.2, observed=1)
    best = mc.Sampler(model).anneal(mc.GeometricCooling(3, 0.01), 40).maximize(rng=0)
    assert best.log_density == pytest.approx(np.log(joint_table(model).max()))


@pytest.mark.parametrize(
    "kernel",
    [
        mc.ParallelTempering(g.Gibbs()),
        mc.Cycle([g.Gibbs(), mc.MetropolisHastings(mc.IntegerWalk())]),
    ],
)
def test_it_composes_with_other_kernels(kernel):
    model = sprinkler().given({"wet": "yes"})
    trace = mc.Sampler(model, kernel).burn_in(40).run(100, rng=0)
    assert_within_error_bars(model, trace, enumerated(model)[0])


@pytest.mark.parametrize("sampler", [mc.Sampler, g.LikelihoodWeighting, g.EvidenceRejection])
def test_a_stored_run_goes_on_with_the_same_bits(sampler, tmp_path):
    def run(draws, **options):
        return sampler(sprinkler().given({"wet": "yes"})).run(draws, rng=1, **options)

    run(30, store=tmp_path / "run")
    np.testing.assert_array_equal(run(70, store=tmp_path / "run")["rain"], run(70)["rain"])
