import numpy as np
import pytest

import mcframe as mc
from tests.chains import autoregressive

GOOD = autoregressive(0, 0.3, (16, 500))
DIAGNOSTICS = [
    mc.Ess(),
    mc.Ess(kind="tail"),
    *(mc.RHat(kind=kind) for kind in ("rank", "split", "classic", "nested", "auto")),
    mc.Geweke(),
    mc.StandardError(mc.Mean("b"), absolute=0.05),
]


def with_one(value):
    x = GOOD.copy()
    x[3, 7] = value
    return x


BROKEN = {
    "constant": np.ones((16, 500)),
    "stuck-apart": np.repeat(np.arange(16.0)[:, None], 500, axis=1),
    "nan": with_one(np.nan),
    "infinite": with_one(np.inf),
    "short": GOOD[:2, :3],
    "empty": GOOD[:, :0],
}


def trace_with(b):
    return mc.Trace({"a": GOOD[: b.shape[0], : b.shape[1]], "b": b})


@pytest.mark.parametrize("diagnostic", DIAGNOSTICS, ids=repr)
def test_good_chains_pass(diagnostic):
    assert diagnostic.evaluate(trace_with(GOOD[::-1])).ok


@pytest.mark.parametrize("diagnostic", DIAGNOSTICS, ids=repr)
def test_constant_short_or_nan_chains_are_undefined(diagnostic):
    found = {case: diagnostic.evaluate(trace_with(x)).status for case, x in BROKEN.items()}
    assert found == dict.fromkeys(BROKEN, "undefined")


def test_the_finding_is_the_worst_coordinate_and_names_it():
    slow = autoregressive(1, 0.99, GOOD.shape)
    trace = mc.Trace({"a": GOOD, "z": np.stack([GOOD, slow, GOOD], axis=2)})
    for diagnostic in (mc.Ess(), mc.RHat()):
        finding = diagnostic.evaluate(trace)
        assert finding.status == "fail"
        assert "z[1]" in finding.message
        assert finding.value == pytest.approx(diagnostic.evaluate(mc.Trace(slow)).value)


def test_each_kind_of_rhat_sees_what_the_simpler_one_misses():
    def passes(x):
        kinds = ("classic", "split", "rank")
        return [mc.RHat(kind=kind).evaluate(mc.Trace(x)).ok for kind in kinds]

    odd = (np.arange(16) % 2)[:, None]
    assert passes(GOOD + odd) == [False, False, False]
    assert passes(GOOD + np.linspace(0, 2, 500)) == [True, False, False]
    assert passes(GOOD * (1 + 2 * odd)) == [True, True, False]


def test_nested_rhat_judges_many_short_chains():
    x = autoregressive(2, 0.9, (1024, 5))
    nested = mc.RHat(kind="nested", superchains=4)
    assert nested.evaluate(mc.Trace(x)).ok
    assert not mc.RHat().evaluate(mc.Trace(x)).ok
    assert not nested.evaluate(mc.Trace(x + (np.arange(1024) < 256)[:, None])).ok
    assert "do not divide" in nested.evaluate(mc.Trace(x[:1023])).message


def test_the_automatic_rhat_forgives_many_chains_their_number_and_nothing_else():
    def passes(x, kind="auto"):
        return mc.RHat(kind=kind).evaluate(mc.Trace(x)).ok

    runs = [autoregressive(seed, 0.3, (32, 60)) for seed in range(40)]
    assert sum(passes(x, "rank") for x in runs) < 20
    assert all(map(passes, runs))
    first = (np.arange(32) == 0)[:, None]
    # Four superchains alone would dilute one stray chain until it passed.
    assert not any(passes(x + 3 * first * x.std()) for x in runs)
    assert not any(passes(x + np.linspace(0, 1, 60) * x.std()) for x in runs)
    slow = autoregressive(0, 0.9, (32, 400))
    assert passes(slow)
    assert not passes(slow + 3 * first * slow.std())


def test_the_automatic_rhat_allows_for_the_worst_of_many_coordinates():
    rng = np.random.default_rng(0)
    runs = rng.normal(size=(10, 16, 50, 300))
    assert all(mc.RHat(kind="auto").evaluate(mc.Trace(x)).ok for x in runs)
    runs[..., 7] += np.linspace(0, 1.2, 50)
    assert not any(mc.RHat(kind="auto").evaluate(mc.Trace(x)).ok for x in runs)


def test_geweke_sees_a_slow_start_and_seldom_cries_wolf():
    drifting = GOOD + 2 * np.exp(-np.arange(500) / 20)
    assert "burn-in" in mc.Geweke().evaluate(mc.Trace(drifting)).message
    traces = [mc.Trace(autoregressive(seed, 0.7, (4, 500))) for seed in range(200)]
    scores = np.array([mc.Geweke().evaluate(trace).value for trace in traces])
    # The mean of 200 squared standard normals has sd 0.1.
    assert np.mean(scores**2) == pytest.approx(1, abs=0.4)


def test_a_fixed_variable_is_skipped():
    trace = mc.Trace({"a": GOOD, "k": np.ones(GOOD.shape)}, fixed=["k"])
    assert mc.Ess().evaluate(trace).ok
    assert mc.RHat().evaluate(trace).ok


def test_a_diagnostic_for_chains_says_so_of_other_draws():
    for diagnostic in (mc.RHat(), mc.Geweke()):
        finding = diagnostic.evaluate(mc.Trace(GOOD, dependence="independent"))
        assert finding.status == "undefined"
        assert "Markov chains" in finding.message


def test_acceptance_rate():
    def judge(accepted, *limits):
        return mc.AcceptanceRate(*limits).evaluate(mc.Trace(GOOD, stats={"accepted": accepted}))

    half = GOOD > 0
    assert judge(half).ok
    assert judge(half).value == pytest.approx(half.mean())
    assert "smaller steps" in judge(GOOD > 3).message
    assert "larger steps" in judge(half, 0.1, 0.4).message
    assert "chain 5 accepted nothing" in judge(half & (np.arange(16) != 5)[:, None]).message
    assert judge(with_one(np.nan)).status == "undefined"
    assert mc.AcceptanceRate().evaluate(mc.Trace(GOOD)).status == "undefined"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.Ess(-1), "not -1"),
        (lambda: mc.Ess(kind="tale"), "Did you mean 'tail'"),
        (lambda: mc.RHat(0.01), "above 1"),
        (lambda: mc.RHat(superchains=4), "nested"),
        (lambda: mc.Geweke(first=0.6), "overlap"),
        (lambda: mc.AcceptanceRate(0.5, 0.2), "minimum < maximum"),
        (lambda: mc.StandardError(mc.Mean()), "needs a limit"),
    ],
)
def test_bad_limits_are_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        make()
