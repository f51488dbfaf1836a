"""PyMC's distributions, against PyMC's own log density and against finite differences.

A sample of them runs by default. Set MCFRAME_SWEEP=all for every one, in every role.
"""
# ruff: noqa: C408

import os

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from mcframe_pymc import PymcModel
from pymc.logprob import transformed_conditional_logp
from pytensor.compile import Mode

FULL = os.environ.get("MCFRAME_SWEEP") == "all"
STEP = 1e-5
GRID = np.linspace(-2, 2, 9)
RING = np.roll(np.eye(3, dtype=int), 1, 0) + np.roll(np.eye(3, dtype=int), -1, 0)
V = np.array([1.0, 2.0, 3.0])


def cov(b, p):
    return b * np.eye(3) + p


def shares(p):
    return pt.stack([p / 3, 2 * p / 3, 1 - p])


def start(*shape):
    return pm.Normal.dist(0, 2, shape=shape)


# Each gives the arguments of a distribution from a real a, a positive b and a probability p.
CONTINUOUS = {
    "AsymmetricLaplace": lambda a, b, p: dict(mu=a, b=b, kappa=2 * p),
    "Beta": lambda a, b, p: dict(alpha=b, beta=4 * p),
    "Cauchy": lambda a, b, p: dict(alpha=a, beta=b),
    "ChiSquared": lambda a, b, p: dict(nu=b),
    "ExGaussian": lambda a, b, p: dict(mu=a, sigma=b, nu=p),
    "Exponential": lambda a, b, p: dict(lam=b),
    "Gamma": lambda a, b, p: dict(alpha=b, beta=p),
    "Gumbel": lambda a, b, p: dict(mu=a, beta=b),
    "HalfCauchy": lambda a, b, p: dict(beta=b),
    "HalfNormal": lambda a, b, p: dict(sigma=b),
    "HalfStudentT": lambda a, b, p: dict(nu=9 * p, sigma=b),
    "Interpolated": lambda a, b, p: dict(x_points=GRID, pdf_points=np.exp(-(GRID**2))),
    "InverseGamma": lambda a, b, p: dict(alpha=b, beta=p),
    "Kumaraswamy": lambda a, b, p: dict(a=b, b=4 * p),
    "Laplace": lambda a, b, p: dict(mu=a, b=b),
    "LogNormal": lambda a, b, p: dict(mu=a, sigma=p),
    "Logistic": lambda a, b, p: dict(mu=a, s=b),
    "LogitNormal": lambda a, b, p: dict(mu=a, sigma=p),
    "Moyal": lambda a, b, p: dict(mu=a, sigma=b),
    "Normal": lambda a, b, p: dict(mu=a, sigma=b),
    "Pareto": lambda a, b, p: dict(alpha=b, m=p),
    "Rice": lambda a, b, p: dict(nu=b, sigma=2 * p),
    "SkewNormal": lambda a, b, p: dict(mu=a, sigma=b, alpha=3 * p),
    "SkewStudentT": lambda a, b, p: dict(a=b, b=4 * p, mu=a, sigma=b),
    "StudentT": lambda a, b, p: dict(nu=9 * p, mu=a, sigma=b),
    "Triangular": lambda a, b, p: dict(lower=-b, c=a, upper=b + p),
    "TruncatedNormal": lambda a, b, p: dict(mu=a, sigma=b, lower=-p, upper=3),
    "Uniform": lambda a, b, p: dict(lower=a, upper=b),
    "VonMises": lambda a, b, p: dict(mu=a, kappa=b),
    "Wald": lambda a, b, p: dict(mu=b, lam=4 * p),
    "Weibull": lambda a, b, p: dict(alpha=b, beta=p),
}
DISCRETE = {
    "Bernoulli": lambda a, b, p: dict(p=p),
    "BetaBinomial": lambda a, b, p: dict(n=9, alpha=b, beta=4 * p),
    "Binomial": lambda a, b, p: dict(n=9, p=p),
    "Categorical": lambda a, b, p: dict(p=shares(p)),
    "DiscreteUniform": lambda a, b, p: dict(lower=-2, upper=110),
    "DiscreteWeibull": lambda a, b, p: dict(q=p, beta=b / 3),
    "Geometric": lambda a, b, p: dict(p=p / 2),
    "HyperGeometric": lambda a, b, p: dict(N=30, k=12, n=9),
    "NegativeBinomial": lambda a, b, p: dict(mu=3 * b, alpha=9 * p),
    "Poisson": lambda a, b, p: dict(mu=3 * b),
}
# PyMC allows no truncation, censoring or mixture of most of these.
OTHERS = {
    "AR": lambda a, b, p: dict(rho=[a / 2, p / 2], sigma=b, init_dist=start(2), steps=3),
    "CAR": lambda a, b, p: dict(mu=a * V, W=RING, alpha=p, tau=b[None]),
    "Dirichlet": lambda a, b, p: dict(a=b * V),
    "DirichletMultinomial": lambda a, b, p: dict(n=9, a=b * V),
    "EulerMaruyama": lambda a, b, p: dict(
        dt=0.1, sde_fn=lambda x, a, b: (a * x, b), sde_pars=(a, b), init_dist=start(), steps=3
    ),
    "Flat": lambda a, b, p: {},
    "GARCH11": lambda a, b, p: dict(omega=b, alpha_1=p / 2, beta_1=p / 3, initial_vol=b, steps=3),
    "GaussianRandomWalk": lambda a, b, p: dict(mu=a, sigma=b, init_dist=start(), steps=3),
    "HalfFlat": lambda a, b, p: {},
    "HurdleGamma": lambda a, b, p: dict(psi=p, alpha=b, beta=p),
    "HurdleLogNormal": lambda a, b, p: dict(psi=p, mu=a, sigma=b),
    "HurdleNegativeBinomial": lambda a, b, p: dict(psi=p, mu=b, alpha=9 * p),
    "HurdlePoisson": lambda a, b, p: dict(psi=p, mu=b),
    "ICAR": lambda a, b, p: dict(W=RING, sigma=b),
    "KroneckerNormal": lambda a, b, p: dict(
        mu=a * np.ones(9), covs=[cov(b, p), cov(p, b)], sigma=p
    ),
    "LKJCholeskyCov": lambda a, b, p: dict(n=3, eta=2, sd_dist=pm.Exponential.dist(b)),
    "LKJCorr": lambda a, b, p: dict(n=3, eta=2),
    "MatrixNormal": lambda a, b, p: dict(mu=a * RING, rowcov=cov(b, p), colcov=cov(p, b)),
    "Multinomial": lambda a, b, p: dict(n=9, p=shares(p)),
    "MvGaussianRandomWalk": lambda a, b, p: dict(
        mu=a * V, cov=cov(b, p), init_dist=pm.MvNormal.dist(V, np.eye(3)), steps=2
    ),
    "MvNormal": lambda a, b, p: dict(mu=a * V, tau=cov(b, p)),
    "MvStudentT": lambda a, b, p: dict(nu=9 * p, mu=a * V, scale=cov(b, p)),
    "MvStudentTRandomWalk": lambda a, b, p: dict(
        nu=9 * p, mu=a * V, scale=cov(b, p), init_dist=pm.MvNormal.dist(V, np.eye(3)), steps=2
    ),
    "NormalMixture": lambda a, b, p: dict(w=shares(p), mu=a * V, sigma=b),
    "OrderedLogistic": lambda a, b, p: dict(eta=a, cutpoints=pt.stack([-p, b])),
    "OrderedMultinomial": lambda a, b, p: dict(eta=a, cutpoints=pt.stack([-p, b]), n=9),
    "OrderedProbit": lambda a, b, p: dict(eta=a, cutpoints=pt.stack([-p, b]), sigma=b),
    "StickBreakingWeights": lambda a, b, p: dict(alpha=b, K=3),
    "Wishart": lambda a, b, p: dict(nu=5, V=cov(b, p)),
    "ZeroInflatedBinomial": lambda a, b, p: dict(psi=p, n=9, p=p),
    "ZeroInflatedNegativeBinomial": lambda a, b, p: dict(psi=p, mu=b, alpha=9 * p),
    "ZeroInflatedPoisson": lambda a, b, p: dict(psi=p, mu=b),
    "ZeroSumNormal": lambda a, b, p: dict(sigma=b, n_zerosum_axes=2, shape=(2, 3)),
}
ARGUMENTS = CONTINUOUS | DISCRETE | OTHERS
# The plugin refuses the first three as free variables, and PyMC the last if its scale is random.
NEVER_FREE = {"DirichletMultinomial", "Multinomial", "OrderedMultinomial", "Wishart"}
NEVER_OBSERVED = {"Flat", "HalfFlat", "ICAR", "LKJCholeskyCov"}  # PyMC cannot draw or observe them
SUMMED = {"BetaBinomial", "HyperGeometric"}  # PyMC sums their CDF, at one value at a time
SAMPLE = ["Beta", "GARCH11", "KroneckerNormal"]
CENTRE = 0.3, 1.7, 0.45  # of a, b and p
IN_PYTHON = Mode("py", None)


def draws(variable, n):
    return pm.draw(variable, n, random_seed=0, mode=IN_PYTHON)


def has_cdf(dist):
    try:
        pm.logcdf(dist, 1)
    except NotImplementedError:
        return False
    return True


def model_of(name):
    """A model with this distribution in each role that PyMC allows."""
    kind, arguments = getattr(pm, name), ARGUMENTS[name]
    with pm.Model() as model:
        a = pm.Normal("a", initval=CENTRE[0])
        b, p = pm.LogNormal("b", initval=CENTRE[1]), pm.Beta("p", 2, 2, initval=CENTRE[2])
        own, central = arguments(a, b, p), arguments(*map(pt.as_tensor, np.array(CENTRE)))
        if name not in NEVER_FREE:
            kind("free", **own)
        if name in OTHERS:
            if name not in NEVER_OBSERVED:
                kind("observed", **own, observed=draws(kind.dist(**central), 1))
            return model
        low, middle, high = data = np.sort(draws(kind.dist(**central), 21))[[4, 10, 16]]
        kind("observed", **own, observed=data)
        parts = [kind.dist(**own), kind.dist(**central)]
        pm.Mixture("free mixture", [p, 1 - p], parts, initval=middle)
        pm.Mixture("observed mixture", [p, 1 - p], parts, observed=data)
        if has_cdf(dist := kind.dist(**own)):
            data = low if name in SUMMED else data
            pm.Truncated("free truncated", dist, low, high, initval=middle)
            pm.Truncated("observed truncated", dist, low, None, observed=data)
            pm.Censored("observed censored", dist, low, high, observed=data)
            if name in DISCRETE.keys() - SUMMED:
                pm.Censored("free censored", dist, low, high, initval=middle)
    return model


def pymcs_log_density(model, names):
    """A function of the variables of these names. It has a Jacobian only where bounds move."""
    moving = [rv for rv in model.free_RVs if rv.name not in names]
    values = {rv: model.rvs_to_values[rv] if rv in moving else rv.type() for rv in model.free_RVs}
    terms = transformed_conditional_logp(
        model.basic_RVs,
        rvs_to_values=model.rvs_to_values | values,
        rvs_to_transforms={rv: model.rvs_to_transforms[rv] for rv in moving},
    )
    total = sum(term.sum() for term in terms)
    return pytensor.function(list(values.values()), total, mode=IN_PYTHON, on_unused_input="ignore")


def assert_agrees_with_pymc(model):
    """Compare the density at a point near the start, and its slope along each variable."""
    target, rng = PymcModel(model), np.random.default_rng(0)
    spaces, x, u = target.fn.spaces, dict(target.fn.start), {}
    for name, space in spaces.items():
        if space.continuous:
            u[name] = space.unconstrain(x[name][None]) + rng.uniform(-0.03, 0.03, space.dimension)
            x[name] = space.constrain(u[name])[0][0]
    theirs = pymcs_log_density(model, spaces)
    # This gives the value and the gradient from the one compiled program that a run would use.
    batch = {name: each[None] for name, each in x.items()}
    (value,), gradient, _ = target.__mcframe_capabilities__().value_and_gradient(batch)
    assert np.isfinite(value)
    assert value == pytest.approx(theirs(*x.values()), rel=1e-7)  # PyMC has float32 constants.
    for name in u:
        step = STEP * rng.choice([-1, 1], u[name].shape) * rng.uniform(0.5, 1, u[name].shape)
        above, below = spaces[name].constrain(np.vstack([u[name] + step, u[name] - step]))[0]
        rise = theirs(*(x | {name: above}).values()) - theirs(*(x | {name: below}).values())
        found = np.sum(gradient[name][0] * (above - below))
        assert found / STEP == pytest.approx(rise / STEP, rel=1e-5, abs=1e-6), name


@pytest.mark.filterwarnings("ignore:The continuous variable 'free' has probability on single")
@pytest.mark.parametrize("name", ARGUMENTS if FULL else SAMPLE)
def test_a_distribution_has_pymcs_density_and_its_gradient(name, request):
    if FULL:
        request.getfixturevalue("optimized")
    with np.errstate(all="ignore"):
        assert_agrees_with_pymc(model_of(name))
