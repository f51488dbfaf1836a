"""Rare events with known probabilities. Failure is margin(x) ≤ 0, for a batch `(n, d)`.

"RP n" is problem n of TNO's reliability challenge, as the otbenchmark package defines it. Each
probability is from a closed form or quadrature, but for that of RP14, which is the published one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

import mcframe as mc

NORMAL = stats.norm()


class Problem(NamedTuple):
    marginals: list
    margin: Callable
    probability: float
    correlation: float = 0.0  # of every pair of normal scores

    def inputs(self):
        return mc.GaussianCopula(self.marginals, self.correlation)

    def sampler(self):
        return mc.RareEventSampler(self.inputs(), lambda x: -self.margin(x), 0)


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-8, limit=300)[0]


def four_branch(x):
    """A series system of Waarts (2000)."""
    along, across = (x[:, 0] + x[:, 1]) / 2**0.5, (x[:, 0] - x[:, 1]) / 2**0.5
    return np.minimum(3 + 0.2 * across**2 - abs(along), 7 / 2**0.5 - 2**0.5 * abs(across))


def shaft(x):
    strength, diameter, load, span, torque = x.T
    return strength - 32 / (np.pi * diameter**3) * np.hypot(load * span / 4, torque)


def jump(x):
    return np.where(x[:, 2] <= 5, x[:, 0] - x[:, 1] - x[:, 2], x[:, 2] - x[:, 1])


def misleading(x):
    """After Breitung (2019): the steepest way at first leads to the lesser region."""
    first, second = x.T
    return np.minimum(
        np.where(first <= 3.5, 0.85 - first / 10, 4 - first),
        np.where(second <= 2, 2.3 - second, 0.5 - second / 10),
    )


def credit(x):
    """Defaults among 250 obligors, after Bassamboo, Juneja and Zeevi (2008)."""
    latent = (x[:, :1] / 4 + 3 * (15 / 16) ** 0.5 * x[:, 2:]) / np.sqrt(x[:, 1:2] / 12)
    return 62.5 - (latent > 250**0.5 / 2).sum(axis=1)


def credit_probability():
    factor, shock = np.linspace(-9, 9, 361)[:, None], np.linspace(1e-3, 12, 1200)
    each = NORMAL.sf((np.sqrt(250 * shock / 12) / 2 - factor / 4) / (3 * (15 / 16) ** 0.5))
    density = special.bdtrc(62, 250, each) * NORMAL.pdf(factor) * stats.chi2.pdf(shock, 12)
    return np.trapezoid(np.trapezoid(density, shock), factor[:, 0])


GUMBEL_SCALE = 350 * 6**0.5 / np.pi
PROBLEMS = {
    "four_branch": Problem([NORMAL] * 2, four_branch, 2.2227950662e-3),
    "rp14": Problem(
        [
            stats.uniform(70, 10),
            stats.norm(39, 0.1),
            stats.gumbel_r(1500 - np.euler_gamma * GUMBEL_SCALE, GUMBEL_SCALE),
            stats.norm(400, 0.1),
            stats.norm(250e3, 35e3),
        ],
        shaft,
        7.7285e-4,
    ),
    "rp28": Problem(
        [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)],
        lambda x: x[:, 0] * x[:, 1] - 146.14,
        NORMAL.cdf(-6.666)
        + integral(
            lambda z: NORMAL.pdf(z) * stats.norm.cdf(146.14 / (78064 + 11710 * z), 0.0104, 0.00156),
            -6.666,
            9,
        ),
    ),
    "rp54": Problem(
        [stats.expon()] * 20, lambda x: x.sum(axis=1) - 8.951, stats.gamma(20).cdf(8.951)
    ),
    "rp63": Problem(
        [NORMAL] * 100,
        lambda x: (x[:, 1:] ** 2).sum(axis=1) / 10 - 4.5 - x[:, 0],
        integral(lambda v: stats.chi2.pdf(v, 99) * NORMAL.sf(v / 10 - 4.5), 0, 250),
    ),
    "rp77": Problem(
        [stats.norm(10, 0.5), NORMAL, stats.norm(4)],
        jump,
        integral(lambda c: NORMAL.pdf(c - 4) * NORMAL.cdf((c - 10) / 1.25**0.5), -6, 5)
        + integral(lambda c: NORMAL.pdf(c - 4) * NORMAL.sf(c), 5, 14),
    ),
    "rp110": Problem([NORMAL] * 2, misleading, 1 - NORMAL.cdf(4) * NORMAL.cdf(5)),
    "correlated_lognormals": Problem(
        [stats.lognorm(0.3)] * 10,
        lambda x: 4.5 * 0.3 * 55**0.5 - np.log(x).sum(axis=1),
        NORMAL.sf(4.5),
        0.5,
    ),
    "t_copula_credit": Problem(
        [NORMAL, stats.chi2(12)] + [NORMAL] * 250, credit, credit_probability()
    ),
}
