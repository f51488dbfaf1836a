import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import assert_near, batched, normal, walk

NAMED = batched(lambda p: normal(p["z"]) - p["tau"], mc.Named(tau=mc.Positive(), z=mc.Real(2)))


class Stay(mc.Kernel):
    def step(self, rng, target, state):
        return state


def starts(target, init=None, chains=None):
    return mc.Sampler(target, Stay(), chains=chains).burn_in(0).run(1, init=init, rng=0).points()


def only_where(holds, space):
    return batched(lambda x: np.where(holds(x), 0.0, -np.inf), space)


@pytest.mark.parametrize(
    "init",
    [
        {"tau": [1, 2, 3], "z": [4, 5]},
        {"tau": [1, 2, 3], "z": [[4, 5]] * 3},
        [{"tau": tau, "z": [4, 5]} for tau in (1, 2, 3)],
    ],
)
def test_a_point_for_each_chain_settles_their_number(init):
    x = starts(NAMED, init)
    assert (x["tau"].tolist(), x["z"].tolist()) == ([1, 2, 3], [[4, 5]] * 3)
    assert x["tau"].dtype == float


def test_starts_may_be_drawn_from_distributions():
    x = starts(NAMED, {"tau": stats.uniform(7, 1), "z": stats.norm([0, 50])})
    assert np.all((x["tau"] > 7) & (x["z"][:, 1] > 40))
    assert np.all(starts(batched(np.negative, mc.Real()), stats.uniform(7, 1)) > 7)


def test_all_chains_may_start_at_one_point():
    trace = walk(NAMED, chains=32).run(500, init={"tau": 1, "z": [0, 0]}, rng=1)
    assert_near(mc.Mean("tau").estimate(trace), 1)


@pytest.mark.parametrize(
    ("init", "words"),
    [
        ({"tau": [1, 1, -1], "z": [0, 0]}, r"chain 2, tau=-1.* outside Named"),
        ({"tau": 1, "z": [0, np.nan]}, "chain 0"),
        ({"tau": 1}, "no value for z"),
        ({"tao": 1, "z": [0, 0]}, "Did you mean 'tau'"),
        ({"tau": 1, "z": [0, 0, 0]}, r"shape \(3,\)"),
        ({"tau": 1, "z": [[0, 0], [0]]}, "differ in shape"),
        ({"tau": "one", "z": [0, 0]}, "Give numbers"),
        ([{"tau": 1, "z": [0, 0]}, {"tau": 1}], "Each point"),
        ([1, 0, 0], "must be a dict"),
    ],
)
def test_a_bad_start_is_refused(init, words):
    with pytest.raises(mc.InputError, match=words):
        starts(NAMED, init)


def test_a_start_of_zero_density_names_its_chain():
    with pytest.raises(mc.InputError, match=r"chain 1, x=-3.*outside the support"):
        starts(only_where(lambda x: x > 0, mc.Real()), [1.0, -3.0])


@pytest.mark.parametrize(
    ("holds", "space"),
    [
        (lambda x: np.abs(x - 300) < 5, mc.Real()),
        (lambda x: np.abs(x).max(axis=1) < 1e-3, mc.Real(5)),
        (lambda x: (x > 0).all(axis=1), mc.Real(40)),
        (lambda x: (x[:, 0] > 1e25) & (x[:, 0] < 1e35) & (np.abs(x[:, 1]) < 3), mc.Real(2)),
        (lambda x: (x > 1e-80) & (x < 1e-79), mc.Real()),
        (lambda x: x > 500, mc.Integer(0, np.inf)),
        (
            lambda p: (p["k"] < -500) & (p["x"] > 50),
            mc.Named(k=mc.Integer(-np.inf, 0), x=mc.Real()),
        ),
    ],
)
def test_a_default_start_is_sought_at_several_scales(holds, space):
    assert holds(starts(only_where(holds, space))).all()


def test_the_search_ends_with_an_error_after_a_thousand_tries():
    calls = []
    nowhere = only_where(lambda x: calls.append(1) or np.zeros(len(x), bool), mc.Real())
    with pytest.raises(mc.SamplingError, match=r"chain 0 .* Pass init="):
        starts(nowhere, chains=2)
    assert 1000 <= len(calls) < 5000
