"""Targets with known answers, each of which defeats a naive sampler in its own way."""

import numpy as np
from scipy.special import digamma, polygamma

import mcframe as mc


class Gaussian(mc.Target):
    """Neighbours have the given correlation."""

    def __init__(self, mean, sd, correlation=0.0):
        self.mean, self.sd = np.broadcast_arrays(np.array(mean, float), np.array(sd, float))
        self.space = mc.Real(len(self.mean))
        self.correlation = correlation

    def log_density(self, x):
        z, rho = (x - self.mean) / self.sd, self.correlation
        return -0.5 * (
            z[:, 0] ** 2 + ((z[:, 1:] - rho * z[:, :-1]) ** 2).sum(axis=1) / (1 - rho**2)
        )


class Banana(mc.Target):
    space = mc.Real(2)
    mean = np.array([0, 0.385821])
    sd = np.sqrt([0.405763, 0.314821 - 0.385821**2])

    def log_density(self, p):
        x, y = p.T
        return -10 * (x**2 - y) ** 2 - (y - 0.25) ** 4


class Funnel(mc.Target):
    """Neal's: v ~ N(0, 3²), and nine x ~ N(0, exp v). The first coordinate is v."""

    space = mc.Real(10)
    mean, sd = np.zeros(1), np.array([3.0])  # of v

    def log_density(self, x):
        v = x[:, 0]
        return -(v**2) / 18 - 4.5 * v - 0.5 * np.exp(-v) * (x[:, 1:] ** 2).sum(axis=1)


class FunnelWithGradient(Funnel):
    def gradient(self, x):
        v, precision = x[:, 0], np.exp(-x[:, 0])
        by_v = -v / 9 - 4.5 + 0.5 * precision * (x[:, 1:] ** 2).sum(axis=1)
        return np.column_stack([by_v, -precision[:, None] * x[:, 1:]])


class TwoModes(mc.Target):
    """0.3 N(-5, I) + 0.7 N(5, I)."""

    space = mc.Real(5)
    mean = np.full(5, 2.0)
    sd = np.full(5, np.sqrt(22))

    def log_density(self, x):
        left, right = (-0.5 * ((x - centre) ** 2).sum(axis=1) for centre in (-5, 5))
        return np.logaddexp(np.log(0.3) + left, np.log(0.7) + right)


class Skewed(mc.Target):
    """Logs of gamma variables of shapes 1 to 5, on scales from 0.1 to 10."""

    def __init__(self, dimension):
        self.space = mc.Real(dimension)
        self.shapes = 1.0 + np.arange(dimension) % 5
        self.scales = np.geomspace(0.1, 10, dimension)
        self.mean = self.scales * digamma(self.shapes)
        self.sd = self.scales * np.sqrt(polygamma(1, self.shapes))

    def log_density(self, x):
        z = x / self.scales
        return z @ self.shapes - np.exp(z).sum(axis=1)


class SkewedWithGradient(Skewed):
    def gradient(self, x):
        return (self.shapes - np.exp(x / self.scales)) / self.scales


class Walled(mc.Target):
    """Exponentials of very different scales, whose support is declared only by -inf."""

    space = mc.Real(3)
    mean = sd = np.array([1e-3, 1.0, 1e3])

    def log_density(self, x):
        return np.where((x > 0).all(axis=1), -(x / self.sd).sum(axis=1), -np.inf)


def scores(target, trace):
    """The errors of the estimated means and variances, in standard errors."""
    if hasattr(target, "reference"):
        names = target.reference
        mean, sd = (np.hstack([names[name][key] for name in names]) for key in ("mean", "sd"))
        derived = target.derived(trace.points())
        values = np.column_stack([derived[name] for name in names])
        reference_draws = 10_000
    else:
        mean, sd, reference_draws = target.mean, target.sd, np.inf
        values = trace["x"].reshape(-1, trace["x"].shape[2])[:, : len(mean)]
    z = (values - mean) / sd
    moments = np.hstack([z, z**2 - 1])
    estimate = mc.Mean().estimate(mc.Trace(moments.reshape(*trace.shape, -1)))
    return estimate.value / np.sqrt(estimate.error**2 + moments.var(axis=0) / reference_draws)
