import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import mcframe as mc
from mcframe.evaluation.prior_gradient import gradient_as_prior
from mcframe.spaces.covariance import Covariance
from mcframe.targets.conversion import as_distribution, as_target
from mcframe.testing import check_distribution
from tests.chains import assert_near, walk

COVARIANCE = [[2.0, 0.9], [0.9, 1.0]]
CASES = {
    "gamma": (stats.gamma(3), mc.Positive(), 3),
    "beta": (stats.beta(2, 5), mc.Interval(0, 1), 2 / 7),
    "shifted": (stats.expon(loc=2), mc.Interval(2, np.inf), 3),
    "unfrozen": (stats.norm, mc.Real(), 0),
    "array": (stats.norm([1, 2], 3), mc.Real(2), [1, 2]),
    "angle": (stats.vonmises(2), mc.Interval(-np.pi, np.pi), 0),
    "poisson": (stats.poisson(4), mc.Integer(0, np.inf), 4),
    "table": (stats.rv_discrete(values=([1, 4], [0.25, 0.75])), mc.Integer(1, 4), 3.25),
    "new-style": (stats.Normal(mu=1, sigma=2), mc.Real(), 1),
    "transformed": (2 * stats.Uniform(a=0, b=1) + 1, mc.Interval(1, 3), 2),
    "normal": (stats.multivariate_normal([1, -1], COVARIANCE), mc.Real(2), [1, -1]),
    "normal-1": (stats.multivariate_normal([1]), mc.Real(1), [1]),
    "student": (stats.multivariate_t([1, -1], COVARIANCE, df=9), mc.Real(2), [1, -1]),
    "dirichlet": (stats.dirichlet([1, 2, 5]), mc.Simplex(3), [1 / 8, 2 / 8, 5 / 8]),
    "wishart": (stats.wishart(4, COVARIANCE), Covariance(2), np.multiply(4, COVARIANCE)),
    "inverse-wishart-1": (stats.invwishart(22, 5), Covariance(1), 0.25),
    "multinomial": (stats.multinomial(4, [0.25, 0.75]), mc.Integer(0, np.inf, 2), [1, 3]),
    "kde": (stats.gaussian_kde([0.0, 1, 5]), mc.Real(), 2),
    "kde-2": (stats.gaussian_kde([[0.0, 1, 5], [1, 0, 2]]), mc.Real(2), [2, 1]),
}


@pytest.mark.parametrize(("source", "space", "mean"), CASES.values(), ids=CASES)
def test_a_scipy_distribution_gets_its_space_draws_and_density(source, space, mean):
    distribution = as_distribution(source)
    assert distribution.space == space
    assert distribution.normalized
    for n in (1, 2, 3, 2000):
        x = distribution.draw(np.random.default_rng(0), n)
        assert x.shape == (n, *space.shape)
        assert space.contains(x).all()
        values = distribution.log_density(x)
        assert values.shape == (n,)
        assert values[-1] == pytest.approx(distribution.log_density(x[-1:])[0])
    assert_near(mc.Mean().estimate(mc.Trace(x[None], dependence="independent")), mean)


@pytest.mark.parametrize("case", ["gamma", "dirichlet", "new-style", "normal"])
def test_chains_on_its_density_find_its_mean(case):
    source, _, mean = CASES[case]
    assert_near(mc.Mean().estimate(walk(source, 1.5, 32).burn_in(50).run(800, rng=1)), mean)


def test_the_map_to_covariance_matrices_has_the_right_inverse_and_jacobian():
    space, u = Covariance(3), np.random.default_rng(0).normal(size=(1, 6))
    x, log_jacobian = space.constrain(u)
    np.testing.assert_allclose(space.unconstrain(x), u)
    change = space.constrain(u + 1e-6 * np.eye(6))[0] - space.constrain(u - 1e-6 * np.eye(6))[0]
    slopes = change[:, *np.tril_indices(3)] / 2e-6
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
    others = np.array([np.ones((3, 3)), -x[0], np.triu(x[0]), np.nan * x[0]])
    assert not space.contains(others).any()


def test_a_dict_stands_for_independent_variables():
    product = as_distribution({"a": stats.gamma(3), "k": stats.poisson([1, 2])})
    assert product.space == mc.Named(a=mc.Positive(), k=mc.Integer(0, np.inf, 2))
    x = product.from_uniform(np.full((1, 3), 0.5))
    assert (x["a"][0], x["k"].tolist()) == (stats.gamma(3).median(), [[1, 2]])
    expected = stats.gamma(3).logpdf(x["a"]) + stats.poisson([1, 2]).logpmf([1, 2]).sum()
    np.testing.assert_allclose(product.log_density(x), expected)


@pytest.mark.parametrize("case", ["gamma", "poisson", "unfrozen", "normal"])
def test_uniform_numbers_of_0_and_1_map_into_the_space(case):
    distribution = as_distribution(CASES[case][0])
    u = np.repeat([[0.0], [1.0]], distribution.uniforms, axis=1)
    assert distribution.space.contains(distribution.from_uniform(u)).all()


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (stats.gamma, "Freeze it"),
        (stats.norm(0, -1), "invalid"),
        (stats.ortho_group(3), "No built-in space"),
        (stats.rv_discrete(values=([0.5, 1], [0.5, 0.5])), "Empirical"),
        (stats.Normal, "Pass an instance"),
        (lambda x: x, r"mc\.Density"),
        ({"a": (0, 3)}, r"not \(0, 3\)"),
    ],
)
def test_what_cannot_stand_for_a_target_is_refused(source, words):
    with pytest.raises(mc.InputError, match=words):
        as_target(source)


def test_a_distribution_may_lack_a_density_and_says_so():
    class Coin(mc.Distribution):
        space = mc.Real()

        def draw(self, rng, n):
            return rng.random(n)

    with pytest.raises(mc.InputError, match="Coin can be drawn from but has no density"):
        walk(Coin()).run(10, rng=0)


# Their densities or CDFs are numerical integrals, which take seconds.
SLOW = {"levy_stable", "studentized_range", "kstwo", "ksone", "gausshyper", "genhyperbolic"}
SLOW |= {"norminvgauss", "geninvgauss", "rel_breitwigner", "dpareto_lognorm"}
FAMILIES = {
    name: (shapes, moves)
    for listed, moves in ((distcont, {"loc": -7.5, "scale": 3.2}), (distdiscrete, {"loc": -4}))
    for name, shapes in listed
    if isinstance(name, str) and name not in SLOW
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_shifted_and_scaled_is_drawn_where_its_density_is(name):
    shapes, moves = FAMILIES[name]
    source = getattr(stats, name)(*shapes, **moves)
    distribution, n = as_distribution(source), 200
    x = distribution.draw(np.random.default_rng(0), n)
    assert distribution.space.contains(x).all()
    if not distribution.space.continuous:
        assert np.array_equal(distribution.log_density(x), source.logpmf(x))
        return
    assert np.array_equal(distribution.log_density(x), source.logpdf(x))
    ranks = source.cdf(x) % 1  # the von Mises CDF goes on rising, by 1 in each turn
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4 / len(FAMILIES)
    step = 1e-7 * np.minimum(*(np.abs(x - end) for end in source.support())).clip(max=1)
    slopes = (source.logpdf(x + step) - source.logpdf(x - step)) / (2 * step)
    errors = np.abs(gradient_as_prior(distribution)(x) - slopes) / (1 + np.abs(slopes))
    assert np.quantile(errors, 0.9) < 1e-3  # the rest may be at a kink, or lost to rounding


@pytest.mark.parametrize(
    "source",
    [
        stats.wrapcauchy(0.5, loc=-np.pi),
        stats.wrapcauchy([0.2, 0.7], 3, 12 / np.pi),
        stats.vonmises_line(2, loc=3),
        stats.vonmises(2, loc=3),
        stats.vonmises(kappa=2, loc=11, scale=12 / np.pi),
    ],
)
def test_circular_families_conform(source):
    class Drawn(mc.Distribution):
        """Without `from_uniform`, as SciPy finds these quantiles one at a time."""

        normalized, space = True, as_distribution(source).space
        draw = staticmethod(as_distribution(source).draw)
        log_density = staticmethod(as_distribution(source).log_density)

    assert check_distribution(Drawn(), rng=1, draws=20_000).passed
    u = np.full((2, Drawn.space.dimension), [[0.01], [0.99]])
    assert Drawn.space.contains(as_distribution(source).from_uniform(u)).all()


def test_a_skewed_stable_distribution_of_index_1_has_one_location():
    source = stats.levy_stable(1, 0.8, loc=1, scale=5)
    stable = as_distribution(source)
    middle = stable.from_uniform(np.array([[0.5]]))
    below = np.count_nonzero(stable.draw(np.random.default_rng(0), 4000) < middle)
    assert stats.binomtest(below, 4000).pvalue > 1e-4
    slope = np.diff(source.cdf(middle + np.array([-0.05, 0.05]))) / 0.1
    assert np.exp(stable.log_density(middle)) == pytest.approx(slope, rel=1e-3)


def test_a_subclass_that_changes_logpdf_is_heeded():
    class Doubled(type(stats.norm)):
        def logpdf(self, x, *args, **kwds):
            return 2 * super().logpdf(x, *args, **kwds)

    prior, x = as_distribution(Doubled(name="norm")(1, 2)), np.array([0.0, 5.0])
    assert prior.log_density(x) == pytest.approx(2 * stats.norm(1, 2).logpdf(x))
    assert gradient_as_prior(prior)(x) == pytest.approx([0.5, -2])


def test_the_vague_gamma_prior_gives_the_conjugate_posterior_and_evidence():
    prior = stats.gamma(0.001, scale=1000)
    assert as_distribution(prior).log_density(np.array([1e-322])) < np.inf
    posterior = mc.Posterior(prior, lambda t: 5 * np.log(t) - 2 * t, vectorized=True)
    trace = mc.SmcSampler(posterior).run(2000, rng=1)
    assert_near(mc.Mean().estimate(trace), 5.001 / 2.001)
    exact = prior.logpdf(1) - 2 - stats.gamma(5.001, scale=1 / 2.001).logpdf(1)
    assert_near(trace.estimates["log_evidence"], exact)
