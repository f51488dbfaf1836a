"""What `check_kernel` and `check_proposal` do beyond catching faults."""

import attrs
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import (
    assert_detailed_balance,
    assert_invariant,
    check_kernel,
    check_proposal,
    check_registered,
)
from mcframe.testing.fixtures.exact import Gamma
from tests.testing import faults

FEW = {"rng": 0, "draws": 20_000}


def covered(report):
    return [note[3 : note.index(":")] for note in report.notes if note.startswith("On ")]


def test_a_report_is_true_if_it_passed_and_reads_well():
    good, bad = (check_proposal(faults.Scaling(c), on=faults.GAMMA, **FEW) for c in (1, 0))
    assert (good.passed, bool(good), good.failed) == (True, True, None)
    assert (bad.passed, bool(bad)) == (False, False)
    assert repr(good).startswith("Scaling(share=1): passed. Detailed balance holds on gamma(3)")
    assert repr(bad).startswith("Scaling(share=0): FAILED (invariance). On gamma(3): ")


def test_the_same_seed_gives_the_same_report():
    first, second = (check_proposal(faults.Scaling(0), on=faults.GAMMA, **FEW) for _ in range(2))
    assert first == second


def test_the_battery_is_matched_to_the_component():
    continuous, discrete = (
        covered(check_registered("proposal", name, **FEW))
        for name in ("random-walk", "integer-walk")
    )
    assert {"a skewed number", "the unit square", "the simplex of size 4"} <= set(continuous)
    assert len(discrete) == 3
    assert not set(continuous) & set(discrete)


def test_a_walk_for_positive_numbers_is_not_blamed_on_the_real_line():
    report = check_proposal(faults.Clipping(False), **FEW)
    assert report.passed, report
    assert "a positive number" in covered(report)
    assert "Left out a skewed number: It moves only to positive numbers." in report.notes
    assert "clipping" in check_proposal(faults.Clipping(True), **FEW).reason


@pytest.mark.parametrize(
    "broken", [faults.Scaling(0), faults.Dilation(True), faults.Bouncing(True)]
)
def test_the_battery_catches_a_wrong_hastings_term(broken):
    assert "Hastings term" in check_proposal(broken, **FEW).reason


def test_a_component_that_suits_nothing_does_not_pass():
    class ByName(mc.Proposal):
        def propose(self, rng, x):
            return {"mu": x["mu"] + 1}, 0.0

    assert check_proposal(ByName(), **FEW).failed == "interface"
    report = check_kernel(faults.Frozen(True), **FEW)
    assert report.failed == "movement"
    assert "suits no target" in report.reason


def test_steps_too_short_to_test_do_not_pass():
    assert check_proposal(mc.RandomWalk(1e-9), on=faults.NORMAL, **FEW).failed == "movement"


def test_a_coordinate_that_never_moves_is_noted():
    assert "never moved x[1]" in repr(
        check_proposal(mc.RandomWalk([1, 1e-300]), faults.ROUND, **FEW)
    )


def test_an_exception_of_the_component_is_kept():
    class InPlace(mc.Proposal):
        def propose(self, rng, x):
            x += 1
            return x, 0.0

    with pytest.raises(AssertionError, match="read-only") as caught:
        assert_invariant(InPlace(), faults.NORMAL)
    assert isinstance(caught.value.__cause__, ValueError)


def test_a_kernel_may_write_into_its_old_log_density():
    class Thrifty(faults.Stale):
        def step(self, rng, target, state):
            after = super().step(rng, target, state)
            state.log_density[:] = after.log_density
            return mc.State(after.position, state.log_density)

    assert check_kernel(Thrifty(False), on=faults.GAMMA, **FEW)


def test_systematic_gibbs_is_invariant_but_not_reversible():
    gibbs = mc.Gibbs(faults.pair_conditionals())
    assert_invariant(gibbs, faults.TILTED, **FEW)
    with pytest.raises(AssertionError, match="fixed order"):
        assert_detailed_balance(gibbs, faults.TILTED, **FEW)


@pytest.mark.parametrize("on", [faults.GAMMA, faults.TILTED, stats.dirichlet([2, 3, 4])])
def test_a_gradient_is_supplied_where_there_is_none(on):
    report = check_kernel(mc.Langevin(step_size=0.3), on=on, **FEW)
    assert report.passed, report
    # Without a true gradient, far more of such short steps would be rejected.
    assert float(report.notes[0].split("which ")[1].split("%")[0]) > 93


def test_a_space_or_a_list_will_do_for_on():
    on = [mc.Named(a=mc.Ordered(2), b=mc.Interval(-3, 9)), faults.GAMMA]
    assert len(covered(check_proposal(mc.RandomWalk(0.5), on=on, **FEW))) == 2
    assert not check_proposal(faults.Scaling(0), on=mc.Positive(5), **FEW)


def test_a_tuned_kernel_may_have_a_setting_for_each_chain():
    @attrs.frozen(eq=False)
    class PerChain(mc.Proposal):
        scales: object = 1.0

        def propose(self, rng, x):
            return x + self.scales * rng.standard_normal(len(x)), 0.0

        def adapt(self, rng, target, window):
            return PerChain(0.5 + window.position.std(axis=1))

    report = check_proposal(PerChain(), on=faults.NORMAL, **FEW)
    assert report.passed, report
    assert "once tuned" in report.notes[1]


def test_hidden_state_needs_a_warm_up():
    report = check_kernel(faults.Guided(False), on=faults.NORMAL, **FEW)
    assert "warm_up=" in report.reason
    assert check_kernel(faults.Guided(False), on=faults.NORMAL, warm_up=40, **FEW)


@pytest.mark.parametrize("on", [Gamma(3), faults.GAMMA], ids=["exact replicas", "warm-up"])
def test_tempering_is_tested_at_equilibrium(on):
    def tempering(share):
        return mc.ParallelTempering(
            mc.MetropolisHastings(faults.Scaling(share)), rungs=3, hottest=9
        )

    assert check_kernel(tempering(1), on=on, **FEW)
    assert check_kernel(tempering(0), on=on, **FEW).failed == "invariance"


def test_a_faulty_distribution_is_blamed_and_not_the_kernel():
    report = check_proposal(mc.RandomWalk(30), on=faults.TwoModes(True), rng=0)
    assert report.failed == "target", report


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: check_kernel(mc.RandomWalk()), "MetropolisHastings"),
        (lambda: check_proposal("random-wlak"), "Did you mean 'random-walk'"),
        (lambda: check_proposal("random-walk", on=faults.Bowl()), "cannot be drawn from"),
        (lambda: check_proposal("random-walk", on=[]), "on= is empty"),
        (lambda: check_proposal("integer-walk", on=mc.Integer(0, 3)), "not continuous"),
        (lambda: check_proposal("random-walk", draws=10), "1000 or more"),
        (lambda: check_kernel("slice", warm_up=-1), "warm_up"),
        (lambda: check_registered("diagnostic", "ess"), "no check"),
        (lambda: check_registered("kernel", "gibbs"), "takes arguments"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(mc.InputError, match=words):
        call()


def test_a_kernel_must_stay_in_the_support():
    class Careless(mc.Kernel):
        def step(self, rng, target, state):
            return self.start(
                rng, target, state.position + rng.standard_normal(len(state.position))
            )

    assert check_kernel(Careless(), on=faults.HALF, **FEW).failed == "support"


def test_a_fault_in_the_last_hundredth_of_the_mass_is_caught():
    class LongerFarOut(mc.Proposal):
        def propose(self, rng, x):
            return x + (1 + (x > 9)) * rng.standard_normal(x.shape), 0 * x

    assert "far upper tail" in check_proposal(LongerFarOut(), on=stats.gamma(3), rng=0).reason
