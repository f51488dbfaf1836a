"""`max_evaluations` is a hard cap that samplers plan within, and `max_seconds` only stops a run."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
import scipy.stats as st

import mcframe as mc
from mcframe import graphical as g
from mcframe.core import points
from mcframe.runtime import deadline
from tests.runtime.runs import SPACE, assert_same, skewed
from tests.runtime.stores.programs import network, simulate, slope

pytestmark = pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")

PRIOR = {"z": st.norm([0, 0], 2), "tau": st.expon()}


class Meter:
    """Counts the points that wrapped functions are given. As a clock, it gives each a second."""

    def __init__(self):
        self.sizes = []
        self.now = 0

    def __call__(self, function, *, vectorized=True):
        def counted(*arguments):
            self.sizes.append(n := points.count(arguments[-1]) if vectorized else 1)
            self.now += n
            return function(*arguments)

        return counted


@pytest.fixture
def meter(monkeypatch):
    meter = Meter()
    monkeypatch.setattr(deadline, "monotonic", lambda: meter.now)
    return meter


@attrs.frozen
class Squares(mc.Pipeline):
    """A user's sampler, which swallows its function's errors and cuts its last batch."""

    function: object

    def make_engine(self, context):
        return SquaresEngine(context, context.shared(self.function))


class SquaresEngine(mc.Engine):
    space = mc.Real()

    def __init__(self, context, function):
        self.context, self.function = context, function

    def begin(self, rng, init):
        return 0

    def advance(self, rng, carry, goal):
        n = max(1, int(min(100, self.context.evaluations_left)))
        try:
            return carry + n, mc.Draws(self.function(rng.standard_normal(n))[None])
        except Exception:
            return carry, None

    def count(self, carry):
        return carry


def density(meter, *, vectorized=True, **options):
    return mc.Density(meter(skewed, vectorized=vectorized), SPACE, vectorized=vectorized, **options)


def posterior(meter):
    return mc.Posterior(PRIOR, meter(skewed), vectorized=True)


def abc(kind, meter, **options):
    return kind(st.norm(0, 2), meter(simulate), [0.5, 1, 2], summary=lambda y: y.mean(1), **options)


SAMPLERS = {
    "default": lambda m: mc.Sampler(density(m)),
    "one point": lambda m: mc.Sampler(density(m, vectorized=False)),
    "hamiltonian": lambda m: mc.Sampler(density(m, gradient=slope), mc.Hamiltonian()),
    "slice": lambda m: mc.Sampler(density(m), mc.Slice()),
    "importance": lambda m: mc.ImportanceSampler(density(m), PRIOR),
    "fitted importance": lambda m: mc.ImportanceSampler(density(m)),
    "smc": lambda m: mc.SmcSampler(posterior(m)),
    "nested": lambda m: mc.NestedSampler(posterior(m)),
    "rare event": lambda m: mc.RareEventSampler(st.norm(np.zeros(2)), m(lambda x: x.sum(1)), 5),
    "abc by tolerance": lambda m: abc(mc.AbcRejection, m, tolerance=0.3),
    "abc by quantile": lambda m: abc(mc.AbcRejection, m, quantile=0.1),
    "abc smc": lambda m: abc(mc.AbcSmc, m, tolerance=0.3),
    "network": lambda m: mc.Sampler(network()),
    "likelihood weighting": lambda m: g.LikelihoodWeighting(network()),
    "a user's": lambda m: Squares(m(np.square)),
}


def samplers(*names):
    return pytest.mark.parametrize("build", [SAMPLERS[name] for name in names], ids=names)


every_sampler = samplers(*SAMPLERS)
every_method = samplers("default", "fitted importance", "smc", "nested", "rare event", "abc smc")


def first(trace):
    return np.asarray(trace[trace.names[0]])


@every_sampler
def test_the_cap_is_hard_and_a_modest_one_gives_draws(build):
    for cap in (1, 10, 100, 500, 3000):
        meter = Meter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trace = build(meter).run(until=mc.Ess(1e6), max_evaluations=cap, rng=1)
        assert sum(meter.sizes) <= trace.evaluations <= cap
        assert f"stopped by max_evaluations={cap:,}" in str(caught[0].message)
    assert math.prod(trace.shape) >= 40


def test_the_cap_holds_on_workers():
    meter = Meter()
    with ThreadPoolExecutor(2) as pool:
        trace = SAMPLERS["one point"](meter).run(max_evaluations=700, rng=1, executor=pool)
    assert sum(meter.sizes) <= trace.evaluations <= 700


@every_method
def test_ample_limits_change_nothing(build):
    expected = build(Meter()).run(200, rng=1)
    limits = {"max_evaluations": 10.0 * expected.evaluations, "max_seconds": 1e6}
    assert_same(build(Meter()).run(200, rng=1, **limits), expected)


@pytest.mark.parametrize(
    "kind", [mc.Sampler, mc.ImportanceSampler, mc.SmcSampler, mc.NestedSampler]
)
def test_estimates_within_a_cap_have_honest_error_bars(kind):
    def likelihood(p):
        return st.norm.logpdf(1, p["z"], 0.5).sum(axis=1) + 2 * np.log(p["tau"]) - p["tau"]

    sampler = kind(mc.Posterior(PRIOR, likelihood, vectorized=True)).estimate(tau=mc.Mean("tau"))
    trace = sampler.run(max_evaluations=8000, rng=2)
    mean = trace.estimates["tau"]
    assert abs(mean.value - 1.5) < 4 * mean.error < 0.5
    if evidence := trace.estimates.get("log_evidence"):
        exact = 2 * st.norm.logpdf(1, 0, math.hypot(2, 0.5)) + math.log(0.25)
        assert abs(evidence.value - exact) < 4 * evidence.error


@pytest.mark.filterwarnings("error")
def test_a_run_that_meets_its_goal_within_the_cap_has_no_warning():
    trace = mc.Sampler(st.norm([0, 1, 2])).run(until=mc.Ess(400), max_evaluations=3000, rng=1)
    assert trace.evaluations <= 3000
    assert mc.diagnose(trace).ok


def test_run_summary_and_diagnose_agree_that_draws_are_missing():
    with pytest.warns(mc.ConvergenceWarning, match="of the 9,000 draws asked for") as caught:
        trace = Squares(np.square).run(9000, max_evaluations=5050, rng=1)
    assert trace.shape == (1, 5050)
    assert str(caught[0].message) in str(mc.diagnose(trace))
    assert any(str(caught[0].message) in each for each in mc.summary(trace).warnings)


def test_a_search_that_is_broken_off_is_reported():
    with pytest.warns(mc.ConvergenceWarning, match="search for modes was cut short"):
        trace = SAMPLERS["default"](Meter()).run(max_evaluations=600, rng=1)
    assert trace.info["search"] == "cut short"
    assert trace.shape[1] > 0


@pytest.mark.parametrize("limit", [{"max_evaluations": 300}, {"max_seconds": 300}])
def test_a_run_stopped_in_burn_in_skips_its_estimates_and_checks(limit, meter):
    sampler = SAMPLERS["default"](meter).burn_in(500).estimate(m=mc.Mean("tau")).check(mc.RHat())
    with pytest.warns(mc.ConvergenceWarning, match="before it had any draws"):
        trace = sampler.run(rng=1, **limit)
    assert trace.shape[1] == 0
    assert math.isnan(trace.estimates["m"].value)
    assert "skipped" in trace.findings[-1].message


@samplers("default", "fitted importance", "abc by tolerance", "a user's")
def test_the_clock_gives_the_first_draws_of_the_whole_run(build, meter):
    whole = build(meter).run(rng=1)
    with pytest.warns(mc.ConvergenceWarning, match="stopped by max_seconds"):
        part = build(meter).run(rng=1, max_seconds=0.8 * whole.evaluations - 1000)
    assert 0 < part.shape[1] < whole.shape[1]
    np.testing.assert_array_equal(first(part), first(whole)[:, : part.shape[1]])


@pytest.mark.parametrize("stored", [False, True])
def test_the_clock_stops_a_function_of_one_point_within_a_batch(
    stored, meter, tmp_path, monkeypatch
):
    monkeypatch.setattr("mcframe.runtime.store.calls.time.monotonic", lambda: meter.now)
    sampler = mc.ImportanceSampler(density(meter, vectorized=False))
    sampler.run(rng=1, max_seconds=20, store=tmp_path / "run" if stored else None)
    assert sum(meter.sizes) == 20


@every_method
def test_a_run_that_the_clock_stopped_resumes_to_the_unbroken_one(build, meter, tmp_path):
    expected = build(meter).run(200, rng=1)
    for seconds in (5, 0.4 * expected.evaluations):
        build(meter).run(200, rng=1, store=tmp_path, max_seconds=seconds)
    assert_same(build(meter).run(200, rng=1, store=tmp_path), expected)


@samplers("default", "fitted importance", "smc", "nested", "abc by quantile", "abc smc", "a user's")
def test_a_capped_run_resumes_under_a_higher_cap(build, tmp_path):
    def run(cap):
        return build(Meter()).run(until=mc.Ess(1e6), rng=1, store=tmp_path, max_evaluations=cap)

    run(20)
    size = math.prod(run(3000).shape)
    assert "max_evaluations=3,000" in str(mc.diagnose(mc.load(tmp_path)))
    assert (trace := run(5000)).evaluations <= 5000
    assert math.prod(trace.shape) > size
    with pytest.raises(mc.InputError, match="already taken"):
        run(100)


@pytest.mark.parametrize("name", ["max_evaluations", "max_seconds"])
@pytest.mark.parametrize("value", [0, -1, math.nan, "10", True])
def test_bad_limits_are_refused(name, value):
    with pytest.raises(mc.InputError, match=name):
        Squares(np.square).run(**{name: value})
