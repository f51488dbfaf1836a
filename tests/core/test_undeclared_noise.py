"""A density that differs between two calls at one point, and was not declared to."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc

PRIOR = stats.norm(np.zeros(2), 2)
WALK = mc.MetropolisHastings(mc.RandomWalk())


def posterior(disturbed, *, vectorized=False):
    noise = np.random.default_rng(5)

    def log_likelihood(x):
        return disturbed(noise, -2 * np.sum((x - 1) ** 2, axis=-1))

    return mc.Posterior(PRIOR, log_likelihood, vectorized=vectorized)


def estimated(noise, value):
    return value + noise.standard_normal(np.shape(value))


class Refreshing(mc.Kernel):
    def step(self, rng, target, state):
        return mc.State(state.position, target.log_density(state.position))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "sampler",
    [
        mc.Sampler,
        lambda target: mc.Sampler(target, mc.Slice()),
        lambda target: mc.Sampler(target, Refreshing()),
        mc.NestedSampler,
        mc.SmcSampler,
        mc.ImportanceSampler,
    ],
)
def test_a_method_that_is_not_right_for_it_names_the_remedy(sampler, vectorized):
    with pytest.raises(mc.InputError, match=r"in one call and .* mc\.NoisyPosterior"):
        sampler(posterior(estimated, vectorized=vectorized)).run(rng=0)


def test_it_is_refused_beside_an_exact_block():
    """The estimate is unbiased, but making it again after each block is not."""
    noise = np.random.default_rng(5)

    def log_density(p):
        sd = 0.9 + 0.6 * np.tanh(1.5 * p["x"])
        return -(p["x"] ** 2) - p["y"] ** 2 / 2 + sd * noise.standard_normal() - sd * sd / 2

    target = mc.Density(log_density, mc.Named(x=mc.Real(), y=mc.Real()))
    kernel = mc.Gibbs({"x": WALK, "y": lambda rng, p: rng.normal(size=len(p["y"]))})
    with pytest.raises(mc.InputError, match=r"exact Gibbs block.*NoisyPosterior"):
        mc.Sampler(target, kernel).run(rng=1)


def test_a_large_constant_does_not_hide_it():
    target = posterior(lambda noise, value: estimated(noise, value) - 1e7)
    kernel = mc.Gibbs({"x[0]": WALK, "x[1]": lambda rng, x: rng.normal(0.94, 0.49, len(x))})
    with pytest.raises(mc.InputError, match="NoisyPosterior"):
        mc.Sampler(target, kernel, chains=4).burn_in(20).run(10, rng=1)


@pytest.mark.parametrize(
    ("sampler", "draws", "vectorized"),
    [
        (lambda target: mc.Sampler(target, WALK).burn_in(200), 500, False),
        (lambda target: mc.Sampler(target, WALK).burn_in(200), 500, True),
        (lambda target: mc.ImportanceSampler(target, PRIOR), 20_000, True),
    ],
)
def test_a_method_that_is_right_for_it_runs(sampler, draws, vectorized):
    trace = sampler(posterior(estimated, vectorized=vectorized)).run(draws, rng=0)
    found = mc.Mean("x[0]").estimate(trace)
    assert abs(found.value - 16 / 17) < 4 * found.error


@pytest.mark.parametrize(
    "harmless",
    [
        lambda noise, value: value * (1 + 1e-15 * noise.standard_normal()),
        lambda noise, value: value + np.sum(noise.permutation(np.linspace(0, 9, 999, dtype="f4"))),
        lambda noise, value: value + (np.float32(1e5 + noise.uniform(0, 0.03)) - 1e5),
        lambda noise, value: (value, {"prediction": noise.standard_normal()}),
    ],
    ids=["threads", "single precision", "a large term that cancels", "a random derived value"],
)
def test_rounding_and_derived_values_are_not_noise(harmless):
    mc.Sampler(posterior(harmless), mc.Slice(), chains=4).burn_in(10).run(5, rng=0)
