"""Models from posteriordb, written as a user would write them: batched NumPy and no gradient."""

import json

import numpy as np

import mcframe as mc
from tests.reference import reference_file


def normal_log_likelihood(residuals, sigma):
    return -residuals.shape[1] * np.log(sigma) - 0.5 * np.vecdot(residuals, residuals) / sigma**2


def log_cauchy(x, scale):
    return -np.log1p((x / scale) ** 2)


class Reference(mc.Target):
    file = ""

    def __init__(self):
        content = json.loads(reference_file("posteriors", f"{self.file}.json").read_text())
        self.data = {key: np.asarray(value, dtype=float) for key, value in content["data"].items()}
        self.reference = content["reference"]

    def derived(self, p):
        """The quantities that the reference describes."""
        return p


class EightSchools(Reference):
    file = "eight_schools"
    space = mc.Named(mu=mc.Real(), tau=mc.Positive(), z=mc.Real(8))

    def log_density(self, p):
        theta = p["mu"][:, None] + p["tau"][:, None] * p["z"]
        squares = ((self.data["y"] - theta) / self.data["sigma"]) ** 2 + p["z"] ** 2
        return -0.5 * (squares.sum(axis=1) + (p["mu"] / 5) ** 2) + log_cauchy(p["tau"], 5)

    def derived(self, p):
        return {**p, "theta": p["mu"][:, None] + p["tau"][:, None] * p["z"]}


class KidIq(Reference):
    file = "kidiq"
    space = mc.Named(beta=mc.Real(2), sigma=mc.Positive())

    def log_density(self, p):
        mean = p["beta"][:, :1] + p["beta"][:, 1:] * self.data["mom_iq"]
        residuals = self.data["kid_score"] - mean
        return normal_log_likelihood(residuals, p["sigma"]) + log_cauchy(p["sigma"], 2.5)


class Ark(Reference):
    file = "ark"
    space = mc.Named(alpha=mc.Real(), beta=mc.Real(5), sigma=mc.Positive())

    def __init__(self):
        super().__init__()
        y = self.data["y"]
        self.lags, self.y = np.array([y[5 - k : -k] for k in range(1, 6)]), y[5:]

    def log_density(self, p):
        residuals = self.y - p["alpha"][:, None] - p["beta"] @ self.lags
        prior = -0.005 * (p["alpha"] ** 2 + (p["beta"] ** 2).sum(axis=1))
        return normal_log_likelihood(residuals, p["sigma"]) + prior + log_cauchy(p["sigma"], 2.5)


class Sblrc(Reference):
    file = "sblrc"
    space = mc.Named(beta=mc.Real(5), sigma=mc.Positive())

    def log_density(self, p):
        residuals = self.data["y"] - p["beta"] @ self.data["X"].T
        prior = -0.005 * ((p["beta"] ** 2).sum(axis=1) + p["sigma"] ** 2)
        return normal_log_likelihood(residuals, p["sigma"]) + prior


class GaussMix(Reference):
    file = "gauss_mix"
    space = mc.Named(mu=mc.Ordered(2), sigma=mc.Positive(2), theta=mc.Interval(0, 1))

    def log_density(self, p):
        mu, sigma, theta = p["mu"], p["sigma"], p["theta"]
        first, second = (
            np.log(share / sigma[:, k])[:, None]
            - 0.5 * ((self.data["y"] - mu[:, k, None]) / sigma[:, k, None]) ** 2
            for k, share in enumerate((theta, 1 - theta))
        )
        # This is logaddexp, which NumPy does not vectorise.
        mixed = np.maximum(first, second) + np.log1p(np.exp(-np.abs(first - second)))
        prior = -0.125 * (mu**2 + sigma**2).sum(axis=1) + 4 * np.log(theta * (1 - theta))
        return mixed.sum(axis=1) + prior


class Diamonds(Reference):
    file = "diamonds"
    space = mc.Named(b=mc.Real(24), Intercept=mc.Real(), sigma=mc.Positive())

    def __init__(self):
        super().__init__()
        columns = self.data["X"][:, 1:]
        self.centred = np.ascontiguousarray((columns - columns.mean(axis=0)).T)

    def log_density(self, p):
        residuals = p["b"] @ self.centred
        residuals += p["Intercept"][:, None]
        residuals -= self.data["Y"]
        tails = np.log1p((p["Intercept"] - 8) ** 2 / 300) + np.log1p(p["sigma"] ** 2 / 300)
        prior = -0.5 * (p["b"] ** 2).sum(axis=1) - 2 * tails
        return normal_log_likelihood(residuals, p["sigma"]) + prior


SIX = (EightSchools, KidIq, Ark, Sblrc, GaussMix, Diamonds)


def worst_miss(model, draws):
    """The largest error of any mean or sd of a batch of draws, in reference sds."""
    values, misses = model.derived(draws), []
    for name, reference in model.reference.items():
        mean, sd = np.array(reference["mean"]), np.array(reference["sd"])
        misses.append(np.max(np.abs(values[name].mean(axis=0) - mean) / sd))
        misses.append(np.max(np.abs(values[name].std(axis=0) - sd) / sd))
    return float(max(misses))


class GpPoisson(Reference):
    file = "gp_poisson"
    space = mc.Named(rho=mc.Positive(), alpha=mc.Positive(), z=mc.Real(11))

    def __init__(self):
        super().__init__()
        self.gaps = (self.data["x"][:, None] - self.data["x"]) ** 2

    def _covariance(self, p):
        rho, alpha = p["rho"][:, None, None], p["alpha"][:, None, None]
        covariance = alpha**2 * np.exp(-self.gaps / (2 * rho**2))
        # A huge alpha, at which the prior is nil, must not make the factorisation fail.
        jitter = 1e-10 * np.maximum(1, alpha**2 / 1e3) * np.eye(11)
        return covariance, np.linalg.cholesky(covariance + jitter)

    def derived(self, p):
        return {**p, "f": (self._covariance(p)[1] @ p["z"][..., None])[..., 0]}

    def log_density(self, p):
        f = self.derived(p)["f"]
        prior = 24 * np.log(p["rho"]) - 4 * p["rho"] - p["alpha"] ** 2 / 8
        return (self.data["k"] * f - np.exp(f) - 0.5 * p["z"] ** 2).sum(axis=1) + prior


class GpPoissonWithGradient(GpPoisson):
    def gradient(self, p):
        covariance, factor = self._covariance(p)
        rho, alpha, z = p["rho"], p["alpha"], p["z"]
        by_f = self.data["k"] - np.exp((factor @ z[..., None])[..., 0])
        by_z = (by_f[:, None] @ factor)[:, 0]
        # dL = L Φ(L⁻¹ dK L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal.
        inverse = np.linalg.inv(factor)
        outer = by_z[:, :, None] * z[:, None] * (np.tri(11) - np.eye(11) / 2)
        by_log_k = inverse.mT @ outer @ inverse * covariance
        return {
            "rho": (by_log_k * self.gaps).sum(axis=(1, 2)) / rho**3 + 24 / rho - 4,
            "alpha": 2 * by_log_k.sum(axis=(1, 2)) / alpha - alpha / 4,
            "z": by_z - z,
        }
