"""NumPyro's distributions against its own log density, and against finite differences.

By default one distribution of each kind is tried. With MCFRAME_SWEEP=all, all of them are.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from mcframe_numpyro import NumpyroModel
from numpyro.distributions import transforms
from numpyro.infer.util import compute_log_probs

EYE = np.eye(3)
RAMP = np.array([0.5, 1.0, 2.0])
SHARES = np.array([0.2, 0.3, 0.5])
ROOT = np.linalg.cholesky(0.7 * EYE + 0.3)
FLAGS = np.array([True, False])


def pair(p):
    return dist.Categorical(jnp.stack([p, 1 - p]))


# Each takes a real m, a positive a and a probability p, and gives a distribution and a datum.
ALL = {
    "AsymmetricLaplace": lambda m, a, p: (dist.AsymmetricLaplace(m, a, p), 0.3),
    "AsymmetricLaplaceQuantile": lambda m, a, p: (dist.AsymmetricLaplaceQuantile(m, a, p), 0.3),
    "Bernoulli": lambda m, a, p: (dist.Bernoulli(p), 1),
    "BernoulliLogits": lambda m, a, p: (dist.Bernoulli(logits=m), 0),
    "Beta": lambda m, a, p: (dist.Beta(a, 2.0), 0.3),
    "BetaBinomial": lambda m, a, p: (dist.BetaBinomial(a, p, 5), 2),
    "BetaNegativeBinomial": lambda m, a, p: (dist.BetaNegativeBinomial(a, p, 5), 2),
    "BetaProportion": lambda m, a, p: (dist.BetaProportion(p, a), 0.3),
    "Binomial": lambda m, a, p: (dist.Binomial(5, p), 2),
    "BinomialLogits": lambda m, a, p: (dist.Binomial(5, logits=m), 5),
    "CAR": lambda m, a, p: (dist.CAR(m, p, a, 1 - EYE), RAMP),
    "Categorical": lambda m, a, p: (pair(p), 1),
    "CategoricalLogits": lambda m, a, p: (dist.Categorical(logits=m * RAMP), 2),
    "Cauchy": lambda m, a, p: (dist.Cauchy(m, a), 0.3),
    "Chi2": lambda m, a, p: (dist.Chi2(a), 0.3),
    "CirculantNormal": lambda m, a, p: (dist.CirculantNormal(m * RAMP, a * EYE[0] + p), RAMP),
    "Dagum": lambda m, a, p: (dist.Dagum(a, 1 + p, 2.0), 0.3),
    "Dirichlet": lambda m, a, p: (dist.Dirichlet(a * RAMP), SHARES),
    "DirichletMultinomial": lambda m, a, p: (dist.DirichletMultinomial(a * RAMP, 3), np.arange(3)),
    "DiscreteUniform": lambda m, a, p: (dist.DiscreteUniform(-2, 4), 3),
    # NumPyro's own derivative in these bounds is wrong. A run notices, and does without it.
    "DoublyTruncatedPowerLaw": lambda m, a, p: (dist.DoublyTruncatedPowerLaw(m, 0.5, 3.0), 1.5),
    "EulerMaruyama": lambda m, a, p: (
        dist.EulerMaruyama(RAMP, lambda x, t: (-p * x, a), dist.Normal(m)),
        SHARES,
    ),
    "Exponential": lambda m, a, p: (dist.Exponential(a), 0.3),
    "FoldedDistribution": lambda m, a, p: (dist.FoldedDistribution(dist.Normal(m, a)), 0.3),
    "Gamma": lambda m, a, p: (dist.Gamma(a, p), 0.3),
    "GammaPoisson": lambda m, a, p: (dist.GammaPoisson(a, p), 2),
    "GaussianCopula": lambda m, a, p: (dist.GaussianCopula(dist.Normal(m, a), None, ROOT), SHARES),
    "GaussianRandomWalk": lambda m, a, p: (dist.GaussianRandomWalk(a, 3), RAMP),
    "GaussianStateSpace": lambda m, a, p: (dist.GaussianStateSpace(3, p * EYE, a * EYE), ROOT),
    "Geometric": lambda m, a, p: (dist.Geometric(p), 2),
    "GeometricLogits": lambda m, a, p: (dist.Geometric(logits=m), 0),
    "Gompertz": lambda m, a, p: (dist.Gompertz(a, p), 0.3),
    "Gumbel": lambda m, a, p: (dist.Gumbel(m, a), 0.3),
    "HalfCauchy": lambda m, a, p: (dist.HalfCauchy(a), 0.3),
    "HalfNormal": lambda m, a, p: (dist.HalfNormal(a), 0.3),
    "HurdleGamma": lambda m, a, p: (dist.HurdleGamma(p, a), np.array([0, 0.3])),
    "HurdleLogNormal": lambda m, a, p: (dist.HurdleLogNormal(p, m, a), np.array([0, 0.3])),
    "HurdleLogits": lambda m, a, p: (dist.HurdleLogits(dist.Poisson(a), m), np.arange(2)),
    "HurdleNegativeBinomial2": lambda m, a, p: (dist.HurdleNegativeBinomial2(p, a, 2.0), 2),
    "HurdlePoisson": lambda m, a, p: (dist.HurdlePoisson(p, a), np.arange(2)),
    "ImproperUniform": lambda m, a, p: (
        dist.ImproperUniform(dist.constraints.greater_than(p), (), ()),
        1.5,
    ),
    "IntervalCensoredDistribution": lambda m, a, p: (
        dist.IntervalCensoredDistribution(dist.Weibull(a, 1 + p), FLAGS, ~FLAGS),
        np.array([[-np.inf, 1.0], [0.5, np.inf]]),
    ),
    "InverseGamma": lambda m, a, p: (dist.InverseGamma(a, p), 0.3),
    "InverseWishart": lambda m, a, p: (dist.InverseWishart(3 + a, p * EYE), ROOT @ ROOT.T),
    "InverseWishartCholesky": lambda m, a, p: (dist.InverseWishartCholesky(3 + a, p * EYE), ROOT),
    "Kumaraswamy": lambda m, a, p: (dist.Kumaraswamy(a, 1 + p), 0.3),
    "LKJ": lambda m, a, p: (dist.LKJ(3, a), ROOT @ ROOT.T),
    "LKJCholesky": lambda m, a, p: (dist.LKJCholesky(3, a), ROOT),
    "Laplace": lambda m, a, p: (dist.Laplace(m, a), 0.3),
    "LeftCensoredDistribution": lambda m, a, p: (
        dist.LeftCensoredDistribution(dist.Normal(m, a), FLAGS),
        RAMP[:2],
    ),
    "LeftTruncatedDistribution": lambda m, a, p: (dist.TruncatedCauchy(m, a, low=p), 1.5),
    "LeftTruncatedGamma": lambda m, a, p: (dist.TruncatedGamma(a, 2.0, low=p), 1.5),
    "Levy": lambda m, a, p: (dist.Levy(p, a), 1.5),
    "LogNormal": lambda m, a, p: (dist.LogNormal(m, a), 0.3),
    "LogUniform": lambda m, a, p: (dist.LogUniform(p, 2 + a), 1.5),
    "Logistic": lambda m, a, p: (dist.Logistic(m, a), 0.3),
    "LowRankMultivariateNormal": lambda m, a, p: (
        dist.LowRankMultivariateNormal(m * RAMP, p * ROOT[:, :1], a * RAMP),
        SHARES,
    ),
    "LowerTruncatedPowerLaw": lambda m, a, p: (dist.LowerTruncatedPowerLaw(-1 - a, p), 1.5),
    "MatrixNormal": lambda m, a, p: (dist.MatrixNormal(m * EYE, a * ROOT, p * ROOT), ROOT),
    "MixtureGeneral": lambda m, a, p: (dist.Mixture(pair(p), [dist.Normal(m), dist.Cauchy()]), 0.3),
    "MixtureSameFamily": lambda m, a, p: (dist.Mixture(pair(p), dist.Gamma(a * RAMP[:2])), 0.3),
    "Multinomial": lambda m, a, p: (dist.Multinomial(3, pair(p).probs), np.array([1, 2])),
    "MultinomialLogits": lambda m, a, p: (dist.Multinomial(3, logits=m * RAMP), np.arange(3)),
    "MultivariateNormal": lambda m, a, p: (dist.MultivariateNormal(m, a * EYE + p), RAMP),
    "MultivariateStudentT": lambda m, a, p: (dist.MultivariateStudentT(a, m, p * ROOT), RAMP),
    "NegativeBinomial": lambda m, a, p: (dist.NegativeBinomial(a, p), 2),
    "NegativeBinomial2": lambda m, a, p: (dist.NegativeBinomial2(a, p), 2),
    "NegativeBinomialLogits": lambda m, a, p: (dist.NegativeBinomial(a, logits=m), 2),
    "Normal": lambda m, a, p: (dist.Normal(m, a), 0.3),
    "OrderedLogistic": lambda m, a, p: (dist.OrderedLogistic(m, a * RAMP), np.arange(4)),
    "Pareto": lambda m, a, p: (dist.Pareto(p, a), 1.5),
    "Poisson": lambda m, a, p: (dist.Poisson(a), 3),
    "ProjectedNormal": lambda m, a, p: (dist.ProjectedNormal(m * RAMP), ROOT[2]),
    "RelaxedBernoulli": lambda m, a, p: (dist.RelaxedBernoulli(a, p), 0.3),
    "RightCensoredDistribution": lambda m, a, p: (
        dist.RightCensoredDistribution(dist.Weibull(a, 1 + p), FLAGS),
        RAMP[:2],
    ),
    "RightTruncatedGamma": lambda m, a, p: (dist.TruncatedGamma(a, 2.0, high=1 + p), 0.3),
    "SineBivariateVonMises": lambda m, a, p: (
        dist.SineBivariateVonMises(m / 4, 0.0, 1 + a, 2.0, p),
        RAMP[:2],
    ),
    "SineSkewed": lambda m, a, p: (
        dist.SineSkewed(dist.VonMises(m * RAMP[:1], a).to_event(1), p * RAMP[:1]),
        RAMP[:1],
    ),
    "SoftLaplace": lambda m, a, p: (dist.SoftLaplace(m, a), 0.3),
    "StudentT": lambda m, a, p: (dist.StudentT(a, m, p), 0.3),
    "TransformedDistribution": lambda m, a, p: (
        dist.TransformedDistribution(dist.Normal(m * RAMP, a), transforms.OrderedTransform()),
        RAMP,
    ),
    "TruncatedNormal": lambda m, a, p: (dist.TruncatedNormal(m, a, high=1 + p), 0.3),
    "TruncatedPolyaGamma": lambda m, a, p: (dist.TruncatedPolyaGamma(), 0.3),
    "TwoSidedTruncatedDistribution": lambda m, a, p: (
        dist.TruncatedDistribution(dist.Logistic(m, a), low=-p, high=1 + p),
        0.3,
    ),
    "TwoSidedTruncatedGamma": lambda m, a, p: (dist.TruncatedGamma(a, 2.0, low=p, high=2 + p), 1.5),
    "Uniform": lambda m, a, p: (dist.Uniform(-a, 1 + p), 0.3),
    "VonMises": lambda m, a, p: (dist.VonMises(m, a), 0.3),
    "Weibull": lambda m, a, p: (dist.Weibull(a, 1 + p), 0.3),
    "Wishart": lambda m, a, p: (dist.Wishart(3 + a, p * EYE), ROOT @ ROOT.T),
    "WishartCholesky": lambda m, a, p: (dist.WishartCholesky(3 + a, p * EYE), ROOT),
    "ZeroInflatedLogits": lambda m, a, p: (
        dist.ZeroInflatedDistribution(dist.Binomial(4, p), gate_logits=m),
        np.arange(2),
    ),
    "ZeroInflatedNegativeBinomial2": lambda m, a, p: (
        dist.ZeroInflatedNegativeBinomial2(a, 2.0, gate=p),
        np.arange(2),
    ),
    "ZeroInflatedPoisson": lambda m, a, p: (dist.ZeroInflatedPoisson(p, a), np.arange(2)),
    "ZeroSumNormal": lambda m, a, p: (dist.ZeroSumNormal(a, (3,)), SHARES - 1 / 3),
}
ONE_OF_EACH_KIND = "Binomial", "Dirichlet", "Uniform", "VonMises", "ZeroSumNormal"
NEVER_LATENT = {
    *("DirichletMultinomial", "Multinomial", "MultinomialLogits"),
    *("HurdleGamma", "HurdleLogNormal", "IntervalCensoredDistribution"),
}


def groups():
    """Many distributions share one model, as most of the cost is in compiling it."""
    names = list(ALL if os.environ.get("MCFRAME_SWEEP") == "all" else ONE_OF_EACH_KIND)
    names = [name for name in names if hasattr(dist, name)]
    size = 8
    return [pytest.param(names[i : i + size], id=names[i]) for i in range(0, len(names), size)]


def model(names):
    for name in names:
        u = numpyro.sample(f"{name} parameters", dist.Normal().expand([3]))
        fn, datum = ALL[name](u[0], jnp.exp(u[1]), jax.nn.sigmoid(u[2]))
        numpyro.sample(f"{name} data", fn, obs=np.asarray(datum))
        if name not in NEVER_LATENT:
            numpyro.sample(name, fn)


def by_numpyro(names, point):
    """The log density of each site, and the log Jacobian of those that are mapped."""
    values, log_jacobians = dict(point), []

    def mapped(site):
        if site["type"] != "sample":
            return None
        if site["is_observed"]:
            return jnp.asarray(site["value"])
        if (u := point.get(site["name"] + "_unconstrained")) is None:
            return None
        if site["name"] == "ProjectedNormal":
            length = jnp.linalg.norm(u)
            log_jacobians.append(dist.LogNormal(0, 0.25).log_prob(length) - 2 * jnp.log(length))
            return u / length
        transform = transforms.biject_to(site["fn"].support)
        log_jacobians.append(transform.log_abs_det_jacobian(u, transform(u)).sum())
        return transform(u)

    whole = numpyro.handlers.substitute(model, substitute_fn=mapped)
    return compute_log_probs(whole, (names,), {}, values)[0], sum(log_jacobians)


@pytest.mark.parametrize("names", groups())
def test_latent_and_observed_have_numpyros_density_and_its_slope(names):
    target, rng = NumpyroModel(model, names), np.random.default_rng(0)
    parts = dict(target.space.spaces)
    centre = {name: 0.5 * rng.normal(size=(3, part.dimension)) for name, part in parts.items()}
    counts = {name: np.ones((3, *s.shape), int) for name, s in parts.items() if not s.continuous}
    smooth = [name for name in parts if name not in counts]
    x = counts | {name: parts[name].constrain(centre[name])[0] for name in smooth}

    with jax.enable_x64(True):
        terms, log_jacobian = jax.jit(lambda x: jax.lax.map(lambda p: by_numpyro(names, p), x))(x)
        expected = np.asarray(sum(terms.values()) + log_jacobian)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(target.log_density(x), expected, rtol=1e-10)
    assert set(target.observed()) == {f"{name} data" for name in names}

    gradient, step = target.gradient(x), 1e-6
    for name in smooth:
        way = rng.normal(size=centre[name].shape)
        up, down = (parts[name].constrain(centre[name] + h * way)[0] for h in (step, -step))
        rise = target.log_density(x | {name: up}) - target.log_density(x | {name: down})
        foreseen = (gradient[name] * (up - down)).reshape(3, -1).sum(axis=1)
        np.testing.assert_allclose(foreseen / step, rise / step, 1e-4, 1e-5, err_msg=name)
