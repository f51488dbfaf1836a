"""NumPyro models of the kinds that people fit daily. All but `slopes` have simulated data."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from scipy import special

from tests import hierarchical


def horseshoe():
    """Piironen and Vehtari's regularised horseshoe: four of the 50 predictors matter."""
    rng = np.random.RandomState(0)
    x = rng.normal(size=(80, 50))
    x[:, 1] = 0.8 * x[:, 0] + 0.6 * x[:, 1]
    y = x[:, [0, 2, 3, 4]] @ [2, -1, 0.5, 0.3] + rng.normal(size=80)

    def model():
        sigma = sample("sigma", dist.HalfNormal(2.5))
        tau, slab = (
            sample("tau", dist.HalfCauchy(sigma / 80)),
            sample("slab", dist.InverseGamma(2.0, 8.0)),
        )
        with numpyro.plate("predictor", 50):
            scale = tau * sample("local", dist.HalfCauchy(1.0))
            beta = sample("z", dist.Normal()) * scale * jnp.sqrt(slab / (slab + scale**2))
        sample("y", dist.Normal(sample("intercept", dist.Normal(0, 5)) + x @ beta, sigma), obs=y)

    return model


def slopes():
    """Radon, with correlated intercepts and slopes for each county."""
    data = hierarchical.load("radon")
    county = data["county_idx"] - 1

    def model():
        root = sample("sd", dist.Exponential(jnp.ones(2)))[:, None] * sample(
            "root", dist.LKJCholesky(2, 2.0)
        )
        lines = (
            sample("mu", dist.Normal(jnp.zeros(2), 5))
            + sample("z", dist.Normal().expand([85, 2])) @ root.T
        )
        mean = lines[county, 0] + lines[county, 1] * data["floor_measure"]
        sample(
            "y", dist.Normal(mean, sample("sigma", dist.Exponential(1.0))), obs=data["log_radon"]
        )

    return model


def volatility():
    rng = np.random.RandomState(1)
    y = np.exp(np.cumsum(0.15 * rng.normal(size=250)) / 2) * rng.standard_t(8, 250)

    def model():
        h = sample("h", dist.GaussianRandomWalk(sample("step", dist.Exponential(5.0)), 250))
        sample("y", dist.StudentT(sample("nu", dist.Gamma(2.0, 0.1)), 0, jnp.exp(h / 2)), obs=y)

    return model


def smooth():
    """A Gaussian process in a basis of 20 sines."""
    rng = np.random.RandomState(2)
    t, frequencies = rng.uniform(-1, 1, 130), np.arange(1, 21) * np.pi / 3
    y, basis = (
        np.sin(5 * t) * np.exp(-2 * t * t) + rng.normal(0, 0.3, 130),
        np.sin(np.outer(t + 1.5, frequencies)),
    )

    def model():
        height, length = (
            sample("height", dist.HalfNormal(2.0)),
            sample("length", dist.InverseGamma(3.0, 0.8)),
        )
        spectrum = height * jnp.sqrt(length) * jnp.exp(-((length * frequencies) ** 2) / 4)
        curve = basis @ (spectrum * sample("z", dist.Normal().expand([20])))
        sample("y", dist.Normal(curve, sample("sigma", dist.HalfNormal(1.0))), obs=y)

    return model


def ordinal():
    rng = np.random.RandomState(3)
    x = rng.normal(size=(300, 4))
    y = np.digitize(x @ [1, -0.5, 0.3, 0] + rng.logistic(size=300), [-2, -1, 0, 0.5, 1.5, 3])

    def model():
        cuts = sample(
            "cuts",
            dist.TransformedDistribution(
                dist.Normal(0, 3).expand([6]), dist.transforms.OrderedTransform()
            ),
        )
        sample(
            "y", dist.OrderedLogistic(x @ sample("beta", dist.Normal().expand([4])), cuts), obs=y
        )

    return model


def labels(*, by_hand=False):
    """A mixture of two normals, with a label for each of 150 values, or with those summed out."""
    rng = np.random.RandomState(4)
    y = np.append(rng.normal(-1.5, 1, 50), rng.normal(2, 1, 100))

    def model():
        shares, means = (
            sample("shares", dist.Dirichlet(np.ones(2))),
            sample("means", dist.Normal(np.array([-2.0, 2]), 1)),
        )
        sigma = sample("sigma", dist.HalfNormal(2.0))
        if by_hand:
            sample(
                "y",
                dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means, sigma)),
                obs=y,
            )
            return
        with numpyro.plate("value", len(y)):
            label = sample("label", dist.Categorical(shares), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(means[label], sigma), obs=y)

    return model


def selection():
    """Spike and slab on 13 predictors, two of them nearly the same. `model.inclusion` is exact."""
    rng = np.random.RandomState(5)
    x = rng.normal(size=(60, 13))
    x[:, 1] = x[:, 0] + 0.05 * rng.normal(size=60)
    y = 2 * x[:, 0] - x[:, 4] + 0.5 * rng.normal(size=60)

    def model():
        with numpyro.plate("predictor", 13):
            beta = sample("included", dist.Bernoulli(0.2)) * sample("size", dist.Normal(0, 2))
        sample("y", dist.Normal(x @ beta, 0.5), obs=y)

    chosen = (np.arange(2**13)[:, None] >> np.arange(13)) & 1
    precision, b = (
        4 * chosen[:, :, None] * chosen[:, None] * (x.T @ x) + np.eye(13) / 4,
        4 * chosen * (x.T @ y),
    )
    fit = (b * np.linalg.solve(precision, b[..., None])[..., 0]).sum(1) - np.linalg.slogdet(
        precision
    )[1]
    model.inclusion = special.softmax(fit / 2 + chosen.sum(1) * np.log(0.25)) @ chosen
    return model


SMOOTH = {f.__name__: f for f in (horseshoe, slopes, volatility, smooth, ordinal)}
