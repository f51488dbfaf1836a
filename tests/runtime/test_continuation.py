"""A run that other code takes over gives right answers, whatever that code has changed."""

import itertools

import attrs
import numpy as np
import pytest
import scipy.stats as st

import mcframe as mc
from mcframe import graphical as g
from mcframe.runtime.store.identity import Description
from mcframe.samplers.loop import stored_driver
from mcframe.samplers.rare_event import cross_entropy
from tests.runtime.runs import assert_same, skewed, walk
from tests.runtime.stores import programs

pytestmark = pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _each_commit_is_by_other_code(monkeypatch):
    monkeypatch.setattr(stored_driver, "code_digest", itertools.count().__next__)


def conjugate():
    return mc.Posterior(st.norm(0, 2), lambda x: st.norm.logpdf(1, x), vectorized=True)


def abc(kind, **options):
    return kind(st.norm(0, 2), lambda rng, p: rng.normal(p), 1.0, **options)


def own(name):
    return lambda trace: trace.estimates[name]


class Bell(mc.Distribution):
    """Without its constant, so that only subset simulation can reach its tail."""

    space = mc.Real()
    normalized = False

    def draw(self, rng, n):
        return rng.standard_normal(n)

    def log_density(self, x):
        return -0.5 * x**2


MEAN, EVIDENCE, WET = mc.Mean().estimate, st.norm(0, 5**0.5).logpdf(1), np.log(0.52)
KNOWN = {
    "chains": (mc.Sampler(conjugate(), mc.Slice(), chains=8).burn_in(30), 100, MEAN, 0.8),
    "importance": (mc.ImportanceSampler(conjugate()), 2000, mc.LogNormalizer().estimate, EVIDENCE),
    "halton": (mc.DirectSampler(st.gamma(3), points="halton"), 500, MEAN, 3),
    "smc": (mc.SmcSampler(conjugate()), 1000, own("log_evidence"), EVIDENCE),
    "nested": (mc.NestedSampler(conjugate(), live_points=100), 1000, own("log_evidence"), EVIDENCE),
    "abc": (abc(mc.AbcRejection, quantile=0.02), 500, MEAN, 0.8),
    "abc smc": (abc(mc.AbcSmc, particles=200), 500, MEAN, 0.8),
    "cross-entropy": (
        mc.RareEventSampler(st.norm(), abs, 4),
        2000,
        own("probability"),
        2 * st.norm.sf(4),
    ),
    "subset simulation": (
        mc.RareEventSampler(Bell(), abs, 3),
        80_000,
        own("probability"),
        2 * st.norm.sf(3),
    ),
    "likelihood weighting": (
        g.LikelihoodWeighting(programs.network()),
        2000,
        own("log_evidence"),
        WET,
    ),
    "evidence rejection": (g.EvidenceRejection(programs.network()), 2000, own("log_evidence"), WET),
}


@pytest.mark.parametrize(("sampler", "draws", "estimate", "truth"), KNOWN.values(), ids=KNOWN)
def test_the_pooled_draws_are_right_and_more_precise(sampler, draws, estimate, truth, tmp_path):
    first = sampler.run(draws, rng=1, store=tmp_path)
    early, tolerance = estimate(first), first.info.get("tolerance")
    sampler.run(4 * draws, rng=1, store=tmp_path)
    whole = sampler.run(9 * draws, rng=1, store=tmp_path)
    late = estimate(whole)
    assert abs(late.value - truth) < 4.5 * late.error
    assert late.error < early.error
    assert len(whole.info["retuned_at"]) == 2
    assert whole.info.get("tolerance") == tolerance


def test_chains_go_on_from_where_they_stood(tmp_path):
    # With a variable omitted, the last draws alone would not tell.
    sampler = mc.Sampler(walk().target, mc.MetropolisHastings(mc.RandomWalk(1e-6)), chains=3)
    sampler.burn_in(0).omit("z").run(5, rng=1, store=tmp_path)
    trace = sampler.burn_in(0).omit("z").run(9, rng=1, store=tmp_path)
    assert np.ptp(trace.stats["log_density"], axis=1).max() < 1e-2
    assert "tuned again" in trace.info["retuned"]


class Reporting(mc.Kernel):
    """A walk whose stats a test can change, as a release might."""

    unconstrained = True
    report = staticmethod(lambda n: {"accepted": np.ones(n, bool), "swaps": np.ones((n, 2))})

    def step(self, rng, target, state):
        moved = mc.MetropolisHastings(mc.RandomWalk(1.0)).step(rng, target, state)
        return attrs.evolve(moved, stats=self.report(len(moved.log_density)))


def test_stats_may_come_and_change_their_type_and_shape(tmp_path, monkeypatch):
    def report(n):
        return {
            "accepted": np.full(n, 0.5),
            "swaps": np.ones((n, 3)),
            "diverging": np.ones(n, bool),
        }

    walk(kernel=Reporting()).run(4, rng=1, store=tmp_path)
    monkeypatch.setattr(Reporting, "report", staticmethod(report))
    trace = walk(kernel=Reporting()).run(6, rng=1, store=tmp_path)
    assert trace.stats["accepted"][0].tolist() == [1, 1, 1, 1, 0.5, 0.5]
    assert trace.stats["diverging"][0].tolist() == [0, 0, 0, 0, 1, 1]
    assert trace.stats["swaps"][0].sum(axis=1).tolist() == [0, 0, 0, 0, 3, 3]
    assert trace.stats["swaps_before_4"][0].sum(axis=1).tolist() == [2, 2, 2, 2, 0, 0]
    assert "diverging" in trace.info["retuned"]
    assert_same(mc.load(tmp_path), trace)
    assert len(list(tmp_path.glob("stats/*/"))) == len(trace.stats)


def test_the_diagnostics_judge_both_stretches(tmp_path):
    sampler = mc.Sampler(walk(skewed).target, mc.MetropolisHastings(mc.RandomWalk(0.3))).burn_in(0)
    sampler.run(100, rng=1, init={"z": [30, 30], "tau": 1}, store=tmp_path)
    trace = sampler.check(mc.RHat()).run(300, rng=1, store=tmp_path)
    assert not trace.findings[0].ok


def test_draws_of_another_method_are_not_pooled(tmp_path, monkeypatch):
    normals = st.multivariate_normal(np.zeros(5))
    sampler = mc.RareEventSampler(normals, lambda x: x.sum(axis=1), 9)
    before = sampler.run(500, rng=1, store=tmp_path).estimates["probability"]
    monkeypatch.setattr(cross_entropy, "_MOST_STAGES", 1)
    with pytest.warns(mc.ConvergenceWarning, match="cannot be pooled"):
        after = sampler.run(900, rng=1, store=tmp_path).estimates["probability"]
    assert (after.value, after.error) == (before.value, before.error)


def test_a_release_that_draws_in_another_way_is_not_taken_for_another_program(tmp_path):
    class Other(Bell):
        def draw(self, rng, n):
            return st.norm.ppf(rng.random(n))

    for seed in range(10):
        mc.DirectSampler(Bell()).run(3000, rng=seed, store=tmp_path / str(seed))
        assert mc.DirectSampler(Other()).run(3001, store=tmp_path / str(seed)).shape == (1, 3001)


@attrs.frozen
class Grown:
    size: int
    low: float = -np.inf
    names: tuple = attrs.field(factory=list, converter=tuple)


def test_a_field_that_a_release_added_counts_only_once_it_is_chosen():
    stored = {"space": "Grown", "space.size": "2", "space._gone": "1"}
    assert not Description({"space": Grown(2)}).differences(stored, other_release=True)
    assert Description({"space": Grown(2, low=0)}).differences(stored, other_release=True)
    assert Description({"space": Grown(2)}).differences(stored)
