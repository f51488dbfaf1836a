"""The six posteriors again, for PyMC and for NumPyro. Each takes one of `tests.posteriors`."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm


def pymc_model(model):
    data = model.data
    with pm.Model() as result:
        match model.file:
            case "eight_schools":
                mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
                theta = mu + tau * pm.Normal("z", shape=8)
                pm.Normal("y", theta, data["sigma"], observed=data["y"])
            case "kidiq":
                beta = pm.Flat("beta", shape=2)
                mean = beta[0] + beta[1] * data["mom_iq"]
                pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])
            case "ark":
                mean = pm.Normal("alpha", 0, 10) + pm.Normal("beta", 0, 10, shape=5) @ model.lags
                pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=model.y)
            case "sblrc":
                mean = data["X"] @ pm.Normal("beta", 0, 10, shape=5)
                pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=data["y"])
            case "gauss_mix":
                ordered = pm.distributions.transforms.ordered
                mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered)
                sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
                first, second = (
                    pm.math.log(share / sigma[k]) - 0.5 * ((data["y"] - mu[k]) / sigma[k]) ** 2
                    for k, share in enumerate((theta, 1 - theta))
                )
                pm.Potential("y", pm.math.logaddexp(first, second).sum())
                result.set_initval(mu, np.array([-2.0, 2.0]))
            case "diamonds":
                mean = pm.StudentT("Intercept", 3, mu=8, sigma=10)
                mean += pm.Normal("b", shape=24) @ model.centred
                pm.Normal("y", mean, pm.HalfStudentT("sigma", 3, sigma=10), observed=data["Y"])
    return result


def numpyro_model(model):
    data, sample = model.data, numpyro.sample

    def normals(name, sd, size):
        return sample(name, dist.Normal(0, sd).expand([size]))

    match model.file:
        case "eight_schools":
            mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
            sample("y", dist.Normal(mu + tau * normals("z", 1, 8), data["sigma"]), obs=data["y"])
        case "kidiq":
            beta = sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
            mean, sigma = beta[0] + beta[1] * data["mom_iq"], sample("sigma", dist.HalfCauchy(2.5))
            sample("y", dist.Normal(mean, sigma), obs=data["kid_score"])
        case "ark":
            mean = sample("alpha", dist.Normal(0, 10)) + normals("beta", 10, 5) @ model.lags
            sample("y", dist.Normal(mean, sample("sigma", dist.HalfCauchy(2.5))), obs=model.y)
        case "sblrc":
            mean = data["X"] @ normals("beta", 10, 5)
            sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(10))), obs=data["y"])
        case "gauss_mix":
            mu = sample("mu", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
            sigma = sample("sigma", dist.HalfNormal(2).expand([2]))
            theta = sample("theta", dist.Beta(5, 5))
            first, second = (
                jnp.log(share / sigma[k]) - 0.5 * ((data["y"] - mu[k]) / sigma[k]) ** 2
                for k, share in enumerate((theta, 1 - theta))
            )
            numpyro.factor("y", jnp.logaddexp(first, second).sum() - (mu**2).sum() / 8)
        case "diamonds":
            mean = (
                sample("Intercept", dist.StudentT(3, 8, 10)) + normals("b", 1, 24) @ model.centred
            )
            sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
            sample("y", dist.Normal(mean, sigma), obs=data["Y"])
