import pytest
from mcframe_walks import DirichletWalk, LogNormalWalk
from scipy import stats

import mcframe as mc
from mcframe.testing import assert_detailed_balance, check_proposal


def test_the_entry_point_registers_both():
    assert mc.plugins.get("proposal", "log-normal-walk") is LogNormalWalk
    assert mc.plugins.get("proposal", "dirichlet-walk") is DirichletWalk


@pytest.mark.parametrize("name", ["log-normal-walk", "dirichlet-walk"])
def test_detailed_balance_on_the_battery(name):
    assert_detailed_balance(name, draws=200_000)


def test_detailed_balance_near_the_edges():
    assert_detailed_balance(LogNormalWalk(2), on=stats.gamma([0.3, 5]), draws=200_000)
    assert_detailed_balance(DirichletWalk(5), on=stats.dirichlet([0.5, 1, 4]), draws=200_000)


def test_the_dirichlet_walk_needs_its_hastings_term():
    class Symmetric(DirichletWalk):
        def propose(self, rng, x):
            y, hastings = super().propose(rng, x)
            return y, 0 * hastings

    assert "missing" in check_proposal(Symmetric(), rng=0, draws=50_000).reason


def test_both_work_as_blocks_of_gibbs():
    target = {"rate": stats.gamma(3), "shares": stats.dirichlet([2, 3, 5])}
    blocks = {
        "rate": mc.MetropolisHastings("log-normal-walk"),
        "shares": mc.MetropolisHastings("dirichlet-walk"),
    }
    trace = mc.Sampler(target, mc.Gibbs(blocks)).burn_in(50).run(400, rng=1)
    for label, truth in (("rate", 3), ("shares[2]", 0.5)):
        estimate = mc.Mean(label).estimate(trace)
        assert abs(estimate.value - truth) < 4 * estimate.error


@pytest.mark.parametrize("walk", [LogNormalWalk, DirichletWalk])
def test_bad_input_is_refused(walk):
    with pytest.raises(mc.InputError, match="above 0, not -1"):
        walk(-1)
    with pytest.raises(mc.InputError, match="Use it on"):
        mc.Sampler(stats.norm(), mc.MetropolisHastings(walk())).run(10, rng=1)
