"""Small networks, and their answers by enumeration."""

import itertools

import numpy as np
from hypothesis import strategies as st

from mcframe import graphical as g

YES_NO = ("no", "yes")


def sprinkler():
    return g.BayesianNetwork(
        dict.fromkeys(["wet", "cloudy", "sprinkler", "rain"], YES_NO),
        {
            "cloudy": [0.5, 0.5],
            "sprinkler": [[0.5, 0.5], [0.9, 0.1]],
            "rain": [[0.8, 0.2], [0.2, 0.8]],
            "wet": [[[1, 0], [0.1, 0.9]], [[0.1, 0.9], [0.01, 0.99]]],
        },
        {"sprinkler": ["cloudy"], "rain": ["cloudy"], "wet": ["sprinkler", "rain"]},
    )


def random_network(seed, *, directed, count=6, zeros=0.0, tree=False, observed=0):
    """Random tables on a random graph, given evidence that is possible."""
    rng = np.random.default_rng(seed)
    names = [f"v{each}" for each in rng.permutation(count)]
    sizes = dict(zip(names, rng.choice([1, 2, 3, 4], count, p=[0.05, 0.5, 0.35, 0.1]), strict=True))
    point = {name: rng.integers(size) for name, size in sizes.items()}
    factors, parts = [], []
    for place, name in enumerate(names):
        # One parent from each of some parts that are not yet joined makes no loop.
        choices = [rng.choice(part) for part in parts] if tree else names[:place]
        parents = [str(each) for each in rng.permutation(choices)[: rng.integers(4)]]
        joined = [part for part in parts if set(part) & set(parents)]
        parts = [part for part in parts if part not in joined]
        parts.append([name, *itertools.chain(*joined)])
        scope = (*parents, name)
        table = rng.uniform(0.2, 1, [sizes[each] for each in scope]) ** 2
        table *= rng.random(table.shape) >= zeros
        table[tuple(point[each] for each in scope)] += 0.5
        if directed:
            table[table.sum(axis=-1) == 0] = 1
            table /= table.sum(axis=-1, keepdims=True)
        factors.append((scope, table))
    states = {name: [f"s{each}" for each in range(sizes[name])] for name in sorted(names)}
    if directed:
        tables = {scope[-1]: table for scope, table in factors}
        network = g.BayesianNetwork(states, tables, {scope[-1]: scope[:-1] for scope, _ in factors})
    else:
        network = g.MarkovNetwork(states, factors)
    return network.given({name: f"s{point[name]}" for name in list(states)[:observed]})


def networks(directed=None, tree=False):
    return st.builds(
        random_network,
        st.integers(0, 2**32),
        directed=st.booleans() if directed is None else st.just(directed),
        count=st.sampled_from([7, 6, 5, 3, 1]),
        zeros=st.sampled_from([0.3, 0.0]),
        tree=st.just(tree),
        observed=st.sampled_from([2, 1, 0]),
    )


def joint_table(model):
    """The product of the tables, with an axis for each variable and zeros off the evidence."""
    axis = {name: place for place, name in enumerate(model.states)}
    if isinstance(model, g.BayesianNetwork):
        factors = [((*model.parents[name], name), model.tables[name]) for name in axis]
    else:
        factors = list(model.factors)
    for name, states in model.states.items():
        allowed = [model.evidence.get(name, state) == state for state in states]
        factors.append(((name,), np.array(allowed, float)))
    operands = [each for scope, table in factors for each in (table, [axis[v] for v in scope])]
    return np.einsum(*operands, list(axis.values()))


def enumerated(model):
    """The marginals, flat, and log Z."""
    joint = joint_table(model)
    marginals = [np.einsum(joint, range(joint.ndim), [axis]) for axis in range(joint.ndim)]
    return np.concatenate(marginals) / joint.sum(), np.log(joint.sum())


def flat(marginals):
    return np.array([value for states in marginals.values() for value in states.values()])


def assert_within_error_bars(model, trace, expected):
    """Five standard errors, and a few draws' worth for states that are seldom seen."""
    estimates = flat(model.marginal_estimates(trace))
    value, error = np.array([(each.value, each.error) for each in estimates]).T
    np.testing.assert_allclose(value, flat(model.marginals(trace)), atol=1e-9)
    weights = np.ones(trace.shape) if trace.log_weights is None else np.exp(trace.log_weights)
    assert (np.abs(value - expected) <= 5 * error + 8 * weights.max() / weights.sum()).all()
    return error


def assert_drawn_from(model, points):
    """A test of the whole joint distribution, on independent draws."""
    joint = joint_table(model)
    cells = np.ravel_multi_index([points[name] for name in model.states], joint.shape)
    seen, expected = (
        np.bincount(cells, minlength=joint.size),
        joint.ravel() / joint.sum() * len(cells),
    )
    assert not seen[expected == 0].any()
    common = expected >= 20
    squares = ((seen - expected)[common] ** 2 / expected[common]).sum()
    assert squares < common.sum() + 5 * np.sqrt(2 * common.sum()) + 20
