"""What the kit reports apart: tempered and conditioned targets, and weighted draws."""

import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.testing import assert_invariant, check_estimator, check_kernel, check_proposal
from mcframe.testing.fixtures import uses
from mcframe.testing.fixtures.exact import Gamma
from mcframe.testing.fixtures.exact_draws import as_sources
from tests.testing import faults

FEW = {"rng": 0, "draws": 20_000}
TEMPERED = {"annealing", "parallel tempering", "a tempered likelihood"}


@attrs.frozen
class Redraw(mc.Kernel):
    """Draws from gamma(3) to the power that `read` takes from the target."""

    read: object

    def step(self, rng, target, state):
        power = self.read(target)
        return self.start(rng, target, rng.gamma(1 + 2 * power, 1 / power, len(state.position)))


@pytest.mark.parametrize("on", [faults.GAMMA, Gamma(3)], ids=["colder", "hotter"])
@pytest.mark.parametrize(
    ("read", "wrong"),
    [
        (lambda target: 1, {*TEMPERED, "a Gibbs block"}),
        (lambda target: 1 / target.temperature, {"a tempered likelihood", "a Gibbs block"}),
        (
            lambda target: 1 / np.ravel(target.temperature)[0],
            {"parallel tempering", "a tempered likelihood", "a Gibbs block"},
        ),
    ],
    ids=["no temperature", "the temperature", "the first chain's"],
)
def test_a_kernel_is_flagged_for_just_the_uses_that_it_gets_wrong(on, read, wrong):
    report = check_kernel(Redraw(read), on, rng=0, draws=400_000)
    assert report.passed
    assert (set(report.wrong_with), report.refuses) == (wrong, {})
    assert repr(report).splitlines()[1].startswith("  DO NOT USE with ")


def test_plain_use_alone_can_be_asked_for():
    blind = Redraw(lambda target: 1)
    assert not check_kernel(blind, faults.GAMMA, plain_only=True, **FEW).wrong_with
    assert_invariant(blind, faults.GAMMA, **FEW)


@pytest.mark.parametrize(
    "on",
    [faults.GAMMA, stats.gamma(0.2), stats.cauchy(), stats.uniform(), mc.Named(a=mc.Simplex(3))],
    ids=["gamma", "unbounded density", "heavy tails", "flat", "named"],
)
def test_a_right_proposal_is_not_flagged(on):
    report = check_proposal(mc.RandomWalk(1.5), on, **FEW)
    assert (report.passed, report.wrong_with, report.refuses) == (True, {}, {})
    assert "also right" in report.notes[-1]
    assert "temper" not in repr(report).lower()


def test_rejection_draws_from_the_colder_density():
    case = uses.annealed(np.random.default_rng(0), as_sources(faults.GAMMA)[0][1])
    power = 1 / case.view(1).temperature
    colder = stats.gamma(1 + 2 * power, scale=1 / power)
    assert power > 1.5
    assert stats.kstest(case.draw(100_000), colder.cdf).pvalue > 1e-4


def test_a_refusal_is_not_a_fault():
    report = check_kernel(mc.Gibbs(faults.pair_conditionals()), faults.TILTED, **FEW)
    assert (report.passed, report.wrong_with, set(report.refuses)) == (True, {}, TEMPERED)
    assert "It refuses annealing. The exact conditional" in repr(report)


def test_a_kernel_that_evaluates_some_chains_without_select_is_flagged():
    class Halves(mc.Kernel):
        def step(self, rng, target, state):
            target.log_density(state.position[::2])
            return faults.Stale(False).step(rng, target, state)

    report = check_kernel(Halves(), faults.GAMMA, **FEW)
    assert (set(report.wrong_with), report.refuses) == ({"parallel tempering", "a Gibbs block"}, {})
    assert "target.select" in report.wrong_with["a Gibbs block"]


def test_an_ensemble_that_ignores_the_temperature_is_flagged():
    class Together(Redraw):
        ensemble = True

    report = check_kernel(Together(lambda target: 1), faults.GAMMA, **FEW)
    assert "annealing" in report.wrong_with


class Spread(mc.Estimator):
    def estimate(self, trace):
        x = trace["x"]
        return mc.Mean().estimate(mc.Trace((x - x.mean()) ** 2, dependence=trace.dependence))


class Unwilling(mc.Estimator):
    def estimate(self, trace):
        if trace.log_weights is not None:
            raise mc.InputError("Resample first.")
        return mc.Mean().estimate(trace)


@pytest.mark.parametrize(
    ("estimator", "wrong", "refuses"),
    [(mc.Mean(), 0, 0), (faults.Unweighted(True), 1, 0), (Spread(), 1, 0), (Unwilling(), 0, 1)],
    ids=["right", "a mean", "a variance", "refusing"],
)
def test_an_estimator_is_also_run_on_weighted_draws(estimator, wrong, refuses):
    options = {"truth": 3, "traces": "independent", "unbiased": False, "rng": 0, "runs": 50}
    report = check_estimator(estimator, **options)
    assert report.passed
    assert list(report.wrong_with) == wrong * ["weighted draws"]
    assert list(report.refuses) == refuses * ["weighted draws"]
    assert ("weight" in repr(report)) == bool(wrong or refuses)
