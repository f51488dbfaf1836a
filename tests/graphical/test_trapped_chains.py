import numpy as np
import pytest

import mcframe as mc
from mcframe import graphical as g
from mcframe.graphical.mcmc.tree_blocks import covering_blocks


def circuit(inputs=40, gates=60):
    """Gates of three inputs each, which tie every variable into one set too wide for a block."""
    rng = np.random.default_rng(0)
    names = [f"v{each}" for each in range(inputs + gates)]
    parents = {
        names[each]: [names[parent] for parent in rng.choice(each, 3, replace=False)]
        for each in range(inputs, len(names))
    }
    parity = np.eye(2)[np.indices((2, 2, 2)).sum(axis=0) % 2]
    tables = {name: parity if name in parents else [0.5, 0.5] for name in names}
    return g.BayesianNetwork(dict.fromkeys(names, ("0", "1")), tables, parents)


def test_each_gate_is_in_some_block_with_all_of_its_inputs():
    graph = circuit()._graph
    blocks = [{clique.scope[0] for clique in each.cliques} for each in covering_blocks(graph, 64)]
    assert max(map(len, blocks)) < len(graph.variables)
    for scope, _ in graph.factors():
        assert any(block.issuperset(scope) for block in blocks)


def test_marginals_warn_if_the_chains_are_trapped_apart():
    states = dict.fromkeys("abc", ("off", "on"))
    model = g.MarkovNetwork(states, {("a", "b"): np.eye(2), "c": [1, 2]})
    trace = mc.Sampler(model, g.Gibbs(max_entries=0)).burn_in(0).run(50, rng=1)
    with pytest.warns(mc.ConvergenceWarning, match=r"disagree about '[ab]' and 1 more"):
        model.marginals(trace)


@pytest.mark.parametrize("draws", [1, 5, 30, 200])
def test_marginals_of_a_few_independent_draws_do_not_warn(draws):
    model = g.Ising(2000, 0.0, edges=[])
    spins = np.random.default_rng(0).choice([-1, 1], (2, draws, 2000))
    assert model.marginals(mc.Trace(spins))["x[0]"][1] == pytest.approx((spins[..., 0] > 0).mean())
