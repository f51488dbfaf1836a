"""Likelihoods that are only estimates, declared as `NoisyPosterior`."""

import collections
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mcframe as mc

PRIOR = stats.norm(np.zeros(2), 2)
MEAN = 16 / 17
WALK = mc.MetropolisHastings(mc.RandomWalk())


def exact(x):
    return -2 * np.sum((x - 1) ** 2, axis=-1)


def varying(x):
    """Noise that depends on the point biases any method that does not keep its estimates."""
    return 0.8 + 0.6 * np.tanh(3 * (x[..., 0] - 1))


def noisy(sd=varying, *, prior=PRIOR, vectorized=True):
    def log_likelihood(rng, x):
        size = sd(x) if callable(sd) else sd
        estimate = exact(x) + size * rng.standard_normal(x.shape[:-1]) - size**2 / 2
        return estimate, {"estimate": estimate}

    return mc.NoisyPosterior(prior, log_likelihood, vectorized=vectorized)


def assert_mean(trace, quantity, truth):
    found = mc.Mean(quantity).estimate(trace)
    assert abs(found.value - truth) < 4 * found.error
    assert not found.warnings
    assert "warnings" not in trace.info


class OwnWalk(mc.Kernel):
    """A user's pseudo-marginal kernel or, if it `refreshes`, Monte Carlo within Metropolis."""

    def __init__(self, refreshes):
        self.refreshes = refreshes

    def step(self, rng, target, state):
        x = state.position
        here = target.log_density(x) if self.refreshes else state.log_density
        there = target.log_density(y := x + 0.7 * rng.standard_normal(x.shape))
        moves = rng.exponential(size=len(x)) > here - there
        return mc.State(np.where(moves, y.T, x.T).T, np.where(moves, there, here))


@pytest.mark.parametrize(
    "kernel",
    [
        None,
        WALK,
        mc.Stretch(),
        mc.Gibbs({"x[0]": WALK, "x[1]": WALK}),
        mc.Cycle([OwnWalk(False), WALK]),
    ],
    ids=["default", "walk", "stretch", "gibbs", "own"],
)
def test_the_draws_are_of_the_exact_posterior(kernel):
    sampler = mc.Sampler(noisy(), kernel)
    trace = (sampler.burn_in(200) if kernel else sampler).run(until=mc.Ess(800), rng=1)
    assert_mean(trace, "x[0]", MEAN)
    assert_mean(trace, lambda x: (x[:, 0] - MEAN) ** 2, 4 / 17)


def test_an_estimate_is_kept_for_as_long_as_its_point_and_is_made_once():
    calls = collections.Counter()

    def log_likelihood(rng, x):
        calls[x.tobytes()] += 1
        return noisy().log_likelihood(rng, x)

    trace = (
        mc.Sampler(mc.NoisyPosterior(PRIOR, log_likelihood), chains=8).burn_in(40).run(50, rng=1)
    )
    assert {calls[x.tobytes()] for x in trace["x"].reshape(-1, 2)} == {1}
    kept = trace["estimate"] + PRIOR.logpdf(trace["x"]).sum(axis=2)
    np.testing.assert_allclose(trace.stats["log_density"], kept)
    assert trace.evaluations == calls.total()


def test_a_walk_does_not_shrink_to_reach_a_rate_that_the_noise_forbids():
    trace = mc.Sampler(noisy(1.7), WALK).burn_in(400).run(200, rng=1)
    jumps = np.diff(trace["x"][..., 0])
    assert jumps[jumps != 0].std() > 0.5 * np.sqrt(4 / 17)
    assert trace.info["noise"] == pytest.approx(1.7, rel=4 / np.sqrt(2 * 96))


def test_two_modes_get_their_shares_at_any_scale():
    def log_likelihood(rng, x):
        near = [-8 * np.sum((x / 1e-6 - centre) ** 2, axis=1) for centre in (2, -2)]
        return np.logaddexp(near[0], near[1] + np.log(3)) + rng.standard_normal(len(x)) + 1e4

    target = mc.NoisyPosterior(stats.norm(np.zeros(2), 2e-6), log_likelihood, vectorized=True)
    assert_mean(mc.Sampler(target).run(until=mc.Ess(800), rng=1), lambda x: x[:, 0] > 0, 0.25)


def test_integers_and_estimates_of_zero():
    """The estimate is the share of simulated counts that equal the one observed, 4."""

    def log_likelihood(rng, p):
        return np.log(np.mean(rng.binomial(p["n"], p["rate"], (12, len(p["n"]))) == 4, axis=0))

    prior = {"n": stats.poisson(9), "rate": stats.beta(5, 5)}
    sampler = mc.Sampler(mc.NoisyPosterior(prior, log_likelihood, vectorized=True)).burn_in(200)
    trace = sampler.run(until=mc.Ess(500), init={"n": 6, "rate": 0.4}, rng=1)
    n = np.arange(4, 60)
    assert_mean(
        trace, "n", np.average(n, weights=prior["n"].pmf(n) * stats.betabinom.pmf(4, n, 5, 5))
    )


@pytest.mark.parametrize("proposal", [PRIOR, None], ids=["given", "fitted"])
def test_importance_sampling_gives_the_posterior_and_the_evidence(proposal):
    trace = mc.ImportanceSampler(noisy(), proposal).run(40_000, rng=1)
    assert_mean(trace, "x[0]", MEAN)
    found = mc.LogNormalizer().estimate(trace)
    assert abs(found.value - (-np.log(17) - 4 / 17)) < 4 * found.error


@pytest.mark.parametrize(("vectorized", "chains"), [(True, 37), (False, 5)])
def test_the_seed_decides_the_draws_whatever_the_workers_and_across_a_store(
    vectorized, chains, tmp_path
):
    def run(draws, target=None, rng=1, **options):
        sampler = mc.Sampler(target or noisy(vectorized=vectorized), chains=chains).burn_in(30)
        return sampler.run(draws, rng=rng, **options)

    whole, store = run(20), tmp_path / "run"
    assert not np.array_equal(run(20, rng=2)["estimate"], whole["estimate"])
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(run(20, executor=pool)["estimate"], whole["estimate"])
    run(8, store=store)
    np.testing.assert_array_equal(run(20, store=store)["estimate"], whole["estimate"])
    for other in ({"sd": 0.3}, {"prior": stats.norm(np.zeros(2), 2.1)}):
        with pytest.raises(mc.InputError, match="there and"):
            run(30, noisy(vectorized=vectorized, **other), store=store)


def test_too_much_noise_is_named_with_its_remedy():
    with pytest.warns(mc.ConvergenceWarning) as caught:
        trace = mc.Sampler(noisy(3.5)).burn_in(200).run(max_draws=400, rng=1)
    for warnings in ([str(each.message) for each in caught], mc.summary(trace).warnings):
        assert any("too noisy" in each and "more simulations" in each for each in warnings)


@pytest.mark.parametrize("sampler", [mc.Sampler, mc.ImportanceSampler])
def test_noise_that_hides_a_part_of_the_posterior_is_found(sampler):
    """No draw falls in that part, so the mean is many errors too low."""
    target = noisy(lambda x: np.where(x[:, 0] > 1.3, 8, 0.5))
    with pytest.warns(mc.ConvergenceWarning, match="far noisier beside the draws"):
        sampler(target).run(until=mc.Ess(400), rng=1)


@pytest.mark.parametrize("sampler", [mc.Sampler, mc.ImportanceSampler])
def test_a_likelihood_that_seeds_itself_is_found(sampler):
    def log_likelihood(rng, x):
        return exact(x - np.random.default_rng(0).standard_normal())

    with pytest.warns(mc.ConvergenceWarning, match="ignores rng"):
        sampler(mc.NoisyPosterior(PRIOR, log_likelihood, vectorized=True)).run(rng=1)


def test_estimates_that_are_always_zero_give_no_silent_draws():
    never = mc.NoisyPosterior(PRIOR, lambda rng, x: np.log(rng.random() > 2))
    trace = mc.Sampler(never, chains=4).burn_in(100).run(10, init=[0, 0], rng=1)
    assert any("no estimate of the likelihood above 0" in w for w in mc.summary(trace).warnings)


@pytest.mark.parametrize(
    "kernel",
    [
        mc.Slice(),
        mc.NoUTurn(),
        mc.ParallelTempering(),
        mc.Reparameterized(mc.Slice()),
        mc.Mixture([WALK, mc.Slice()]),
        mc.Staged(mc.default_stages(), search=1),
        mc.Gibbs({"x[0]": WALK, "x[1]": lambda rng, x: rng.normal(MEAN, 0.49, len(x))}),
        OwnWalk(True),
        mc.Gibbs({"x[0]": WALK, "x[1]": OwnWalk(True)}, scan="random"),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_a_kernel_that_is_not_right_is_refused(kernel):
    with pytest.raises(mc.InputError, match="not right for a NoisyPosterior"):
        mc.Sampler(noisy(), kernel).run(10, rng=1)


@pytest.mark.parametrize(
    "use",
    [
        lambda target: mc.NestedSampler(target).run(rng=1),
        lambda target: mc.SmcSampler(target).run(rng=1),
        lambda target: mc.Sampler(target).maximize(rng=1),
        lambda target: mc.variational.fit(target, rng=1),
        lambda target: mc.Sampler(mc.Posterior(target, exact)).run(rng=1),
    ],
)
def test_a_method_that_needs_the_density_itself_refuses(use):
    with pytest.raises(mc.InputError, match="NoisyPosterior has only estimates"):
        use(noisy())


def test_bad_input():
    with pytest.raises(mc.InputError, match=r"must take \(rng, x\), not \(x\)"):
        mc.NoisyPosterior(PRIOR, exact)
    with pytest.raises(mc.InputError, match="returned shape"):
        mc.Sampler(mc.NoisyPosterior(PRIOR, lambda rng, x: x, vectorized=True)).run(rng=1)
    with pytest.raises(mc.InputError, match="support of the prior"):
        mc.Sampler(noisy(prior=mc.Density(lambda x: -np.inf, mc.Real(2)))).run(init=[0, 0])
    with pytest.raises(ZeroDivisionError, match="raised at the point"):
        mc.Sampler(mc.NoisyPosterior(PRIOR, lambda rng, x: 1 / 0)).run(rng=1)
