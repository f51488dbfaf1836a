import tracemalloc

import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from tests.chains import batched, normal, walk

TUNED = walk().burn_in(60)


@attrs.frozen
class Counter(mc.Kernel):
    """Adds 1 at each step, and logs the windows that it is shown."""

    windows: list = attrs.field(factory=list)

    def step(self, rng, target, state):
        x = state.position + 1
        return mc.State(x, target.log_density(x), {"mine": 2 * x})

    def adapt(self, rng, target, window):
        self.windows.append(window)
        return self


def counting(kernel):
    return mc.Sampler(batched(np.negative, mc.Real()), kernel, chains=2)


def test_the_same_seed_gives_the_same_bits_and_global_state_is_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (TUNED.run(50, rng=rng)["x"] for rng in (1, np.random.default_rng(1), 2))
    np.testing.assert_array_equal(first, again)
    assert not np.any(first == other)
    np.testing.assert_array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_a_thinned_run_is_the_sliced_run():
    whole, thinned = TUNED.run(210, rng=1), TUNED.thin(7).run(30, rng=1)
    np.testing.assert_array_equal(thinned["x"], whole["x"][:, 6::7])
    assert thinned.evaluations == whole.evaluations


def test_a_run_until_a_rule_is_the_run_of_that_many_draws():
    stopped = TUNED.run(until=[mc.Ess(500), mc.RHat(1.02)], max_draws=5000, rng=1)
    assert [finding.ok for finding in stopped.findings] == [True, True]
    assert 500 <= mc.Ess().evaluate(stopped).value < 2000
    np.testing.assert_array_equal(stopped["x"], TUNED.run(stopped.shape[1], rng=1)["x"])


def test_adding_a_constant_to_the_log_density_changes_no_draw():
    shifted = walk(batched(lambda x: normal(x) - 1e4)).burn_in(60)
    np.testing.assert_array_equal(shifted.run(100, rng=1)["x"], TUNED.run(100, rng=1)["x"])


def test_builders_leave_the_sampler_as_it_was():
    before = TUNED.run(10, rng=1)
    TUNED.thin(3).burn_in(5).estimate(m=mc.Mean()).check(mc.Ess(1e9))
    after = TUNED.run(10, rng=1)
    np.testing.assert_array_equal(before["x"], after["x"])
    assert (after.estimates, after.findings) == ({}, ())


def test_phases_run_in_order_and_tuning_ends_before_draws_are_kept():
    kernel = Counter()
    sampler = counting(kernel).burn_in(30).anneal(mc.LinearCooling(9, 5), 40).burn_in(50)
    trace = sampler.thin(2).run(3, init=0.0, rng=0)
    assert trace["x"].tolist() == [[122, 124, 126]] * 2
    np.testing.assert_array_equal(trace.stats["mine"], 2 * trace["x"])
    seen = np.concatenate([window.position[0] for window in kernel.windows])
    np.testing.assert_array_equal(seen, np.arange(1, 121))
    assert [w.final for w in kernel.windows] == [False] * (len(kernel.windows) - 1) + [True]
    for window in kernel.windows:
        assert (window.temperature > 1) == (30 < window.position[0, -1] <= 70)


def test_burn_in_has_a_default_and_zero_means_none():
    assert counting(Counter()).run(1, init=0.0, rng=0)["x"][0, 0] == 1001
    assert counting(Counter()).burn_in(0).run(1, init=0.0, rng=0)["x"][0, 0] == 1


def test_the_trace_counts_evaluations_and_holds_the_targets_own_log_density():
    calls = []
    target = batched(lambda x: calls.append(len(x)) or -x, mc.Positive())
    trace = walk(target).burn_in(20).run(30, rng=0)
    assert trace.evaluations == sum(calls) >= 8 * 50
    np.testing.assert_allclose(trace.stats["log_density"], -trace["x"], atol=1e-12)


def test_a_bare_run_stops_on_ess_and_rhat():
    ess, rhat = walk(chains=32).run(rng=1).findings
    assert ess.value >= 4000
    assert rhat.value <= 1.01


def test_estimates_and_checks_land_in_the_trace_and_a_failed_check_warns():
    sampler = TUNED.estimate(first=mc.Mean("x[0]"), both="mean").check(mc.Ess(1e6))
    with pytest.warns(mc.ConvergenceWarning, match=r"failed a check\.\n.*x\[\d\]"):
        trace = sampler.run(100, rng=1)
    assert trace.estimates["first"].value == pytest.approx(trace["x"][..., 0].mean())
    assert trace.estimates["both"].value.shape == (2,)
    assert [finding.status for finding in trace.findings] == ["fail"]


def test_an_estimator_that_raises_does_not_lose_the_draws():
    with pytest.raises(ZeroDivisionError) as caught:
        TUNED.estimate(bad=mc.Mean(lambda x: 1 // 0)).run(10, rng=1)
    assert caught.value.trace.shape == (8, 10)


@pytest.mark.parametrize("space", [mc.Real(), mc.Positive()])
def test_an_improper_target_warns_at_max_draws(space):
    flat = batched(lambda x: np.zeros(len(x)) if space == mc.Real() else -np.log(x), space)
    with pytest.warns(mc.ConvergenceWarning, match="max_draws"):
        trace = walk(flat, 1.0).run(max_draws=500, rng=1)
    assert trace.shape == (8, 500)


def test_chains_that_never_move_never_stop_a_run():
    spike = batched(lambda x: np.where(x == 0, 0, -np.inf), mc.Real())
    with pytest.warns(mc.ConvergenceWarning, match="no chain ever moves"):
        trace = walk(spike, 1.0).burn_in(0).run(until=mc.RHat(), max_draws=300, init=0.0, rng=0)
    assert trace.shape == (8, 300)


def test_a_fixed_variable_does_not_hold_a_run_up():
    space = mc.Named(k=mc.Integer(0, [3, 0]), one=mc.Integer(1, 1))
    target = batched(lambda p: -p["k"][:, 0] / 2, space)
    sampler = mc.Sampler(target, mc.MetropolisHastings(mc.IntegerWalk())).burn_in(50)
    assert sampler.run(until=mc.Ess(200), max_draws=3000, rng=0).findings[0].ok


def test_omitted_variables_are_left_out_and_change_nothing():
    sampler = walk({"a": stats.norm(), "b": stats.norm()}, 1.0).burn_in(0)
    trace = sampler.omit("a").run(5, rng=0)
    assert trace.names == ("b",)
    np.testing.assert_array_equal(trace["b"], sampler.run(5, rng=0)["b"])


@pytest.mark.parametrize(("draws", "thin"), [(4000, 1), (200, 20)])
def test_memory_stays_near_the_kept_draws_and_thinned_ones_are_never_held(draws, thin):
    sampler = walk(batched(normal, mc.Real(10)), 0.7, 64).burn_in(0).thin(thin)
    sampler.run(1, rng=0)
    tracemalloc.start()
    try:
        trace = sampler.run(draws, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * trace["x"].nbytes + 2**22


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: TUNED.run(-1), "draws .* not -1"),
        (lambda: TUNED.run(2.5), "not 2.5"),
        (lambda: TUNED.run(10, max_draws=5), "max_draws"),
        (lambda: TUNED.run(10, rng="seed"), "rng"),
        (lambda: TUNED.run(until=mc.Ess), r"Ess\(\)"),
        (lambda: TUNED.run(until=1000), "Expected a Diagnostic"),
        (lambda: TUNED.run(10**13), r"TiB.*store="),
        (lambda: walk(chains=10**13).run(1), "TiB"),
        (lambda: TUNED.thin(0), "thin .* not 0"),
        (lambda: TUNED.burn_in(-5), "not -5"),
        (lambda: walk(chains=0), "chains"),
        (lambda: TUNED.anneal(2, 10), "Schedule"),
        (lambda: TUNED.omit("y"), "Unknown variable"),
        (lambda: TUNED.estimate(m=np.mean), "Expected a"),
        (lambda: TUNED.estimate(m=mc.Mean("xx")).run(10**6), "Did you mean 'x'"),
        (lambda: mc.MetropolisHastings("randomwalk"), "Did you mean 'random-walk'"),
        (lambda: mc.Sampler(stats.norm(), mc.RandomWalk()), r"MetropolisHastings\(proposal\)"),
        (lambda: walk(chains=1).run(until=mc.RHat(kind="classic")), "could never hold"),
        (lambda: walk(mc.Real()).run(5), "needs a density"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda x: x, "must return a State"),
        (lambda x: mc.State(x[:1], np.zeros(1)), "shapes"),
        (lambda x: mc.State(x + 0.5, np.zeros(len(x))), "fraction"),
        (lambda x: mc.State(x, np.zeros(len(x)), {"s": np.zeros(99)}), r"stats\['s'\]"),
        (lambda x: mc.State(x + 9, np.zeros(len(x))), "outside"),
    ],
)
def test_a_malformed_kernel_is_named(step, words):
    class Mine(mc.Kernel):
        def step(self, rng, target, state):
            return step(state.position)

    with pytest.raises(mc.Error, match=words):
        mc.Sampler(stats.binom(3, 0.5), Mine()).burn_in(0).run(5, rng=0)
