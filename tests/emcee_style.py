"""Model-written log densities in the styles of many users of emcee, with simulated data."""

# They are written as users write them, and not as this project would.
# ruff: noqa: B007, B905, C408, E741, RUF007, SIM108

import math
from collections import namedtuple
from dataclasses import dataclass
from functools import partial
from math import exp, lgamma, log, pi, sqrt

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, linalg, special, stats

CASES = {}


def case(builder):
    CASES[builder.__name__] = builder
    return builder


@case
def tully_fisher():
    """Tully-Fisher relation with errors on both axes and intrinsic scatter."""
    rng = np.random.default_rng(1)
    logv = rng.normal(2.2, 0.15, 60)
    ex, ey = rng.uniform(0.01, 0.03, 60), rng.uniform(0.05, 0.2, 60)
    mag = -20.5 - 7.5 * (logv - 2.2) + rng.normal(0, np.hypot(ey, 0.3))
    logv = logv + rng.normal(0, ex)

    def log_prior(theta):
        slope, zp, scatter = theta
        if -15 < slope < 0 and -25 < zp < -15 and 0 < scatter < 2:
            return -1.5 * np.log(1 + slope**2)
        return -np.inf

    def log_likelihood(theta, x, y, xerr, yerr):
        slope, zp, scatter = theta
        var = yerr**2 + (slope * xerr) ** 2 + scatter**2
        return -0.5 * np.sum((y - zp - slope * (x - 2.2)) ** 2 / var + np.log(var))

    def log_prob(theta, x, y, xerr, yerr):
        lp = log_prior(theta)
        if not np.isfinite(lp):
            return -np.inf
        return lp + log_likelihood(theta, x, y, xerr, yerr)

    return partial(log_prob, x=logv, y=mag, xerr=ex, yerr=ey), np.array([-7.5, -20.5, 0.3])


@case
def kepler_rv():
    """Eccentric radial-velocity orbit, Kepler's equation by Newton iteration."""
    rng = np.random.default_rng(2)
    t = np.sort(rng.uniform(0, 200, 70))

    def solve_kepler(M, e):
        E = M.copy()
        for _ in range(50):
            dE = (E - e * np.sin(E) - M) / (1 - e * np.cos(E))
            E -= dE
            if np.max(np.abs(dE)) < 1e-10:
                break
        return E

    def model(P, tp, e, w, K, gamma):
        E = solve_kepler(2 * np.pi * ((t - tp) / P % 1.0), e)
        nu = 2 * np.arctan2(np.sqrt(1 + e) * np.sin(E / 2), np.sqrt(1 - e) * np.cos(E / 2))
        return gamma + K * (np.cos(nu + w) + e * np.cos(w))

    p0 = np.array([23.4, 5.0, 0.3, 1.1, 40.0, -3.0, 2.0])
    rv = model(*p0[:-1]) + rng.normal(0, 3.6, t.size)

    def lnprob(p):
        if p[0] <= 0 or not 0 <= p[2] < 0.95 or p[4] < 0 or p[-1] < 0:
            return -np.inf
        s2 = 9.0 + p[-1] ** 2
        return -0.5 * np.sum((rv - model(*p[:-1])) ** 2 / s2 + np.log(2 * np.pi * s2))

    return lnprob, p0


@case
def supernova_wcdm():
    """Flat wCDM supernova Hubble diagram with a full covariance matrix."""
    rng = np.random.default_rng(3)
    z = np.sort(rng.uniform(0.02, 1.4, 120))
    grid = np.linspace(0, 1.5, 300)
    cov = 0.015 * np.eye(120) + 0.001 * np.exp(-np.abs(z[:, None] - z) / 0.2)
    icov = np.linalg.inv(cov)

    def distmod(H0, Om, w):
        Ez = np.sqrt(Om * (1 + grid) ** 3 + (1 - Om) * (1 + grid) ** (3 * (1 + w)))
        dc = integrate.cumulative_trapezoid(1 / Ez, grid, initial=0)
        return 5 * np.log10((1 + z) * 299792.458 / H0 * np.interp(z, grid, dc)) + 25

    mu = rng.multivariate_normal(distmod(70, 0.3, -1), cov)
    bounds = [(50, 90), (0.01, 0.9), (-3, 0)]

    def log_prob(theta):
        for value, (lo, hi) in zip(theta, bounds):
            if not lo < value < hi:
                return -np.inf
        d = mu - distmod(*theta)
        return -0.5 * d @ icov @ d

    return log_prob, np.array([70.0, 0.3, -1.0])


@case
def garch11():
    """GARCH(1,1) for daily returns."""
    rng = np.random.default_rng(4)
    r, h = np.zeros(1000), 1.0
    for i in range(1000):
        r[i] = 0.05 + sqrt(h) * rng.normal()
        h = 0.1 + 0.1 * (r[i] - 0.05) ** 2 + 0.8 * h

    def log_post(params):
        mu, omega, alpha, beta = params
        if omega <= 0 or alpha < 0 or beta < 0 or alpha + beta >= 1:
            return -np.inf
        eps = r - mu
        sigma2 = np.zeros(len(r))
        sigma2[0] = np.var(eps)
        for t in range(1, len(r)):
            sigma2[t] = omega + alpha * eps[t - 1] ** 2 + beta * sigma2[t - 1]
        return stats.norm.logpdf(eps, scale=np.sqrt(sigma2)).sum()

    return log_post, np.array([0.05, 0.1, 0.1, 0.8])


@case
def arma21():
    """ARMA(2,1) by conditional sum of squares."""
    rng = np.random.default_rng(5)
    shocks = rng.normal(0, 0.7, 200)
    y = [0.0, 0.0]
    for i in range(2, 200):
        y.append(0.2 + 0.6 * y[-1] - 0.25 * y[-2] + shocks[i] + 0.4 * shocks[i - 1])

    def logp(x):
        c, phi1, phi2, ma, sigma = x
        if abs(phi2) >= 1 or abs(phi1) >= 1 - phi2 or abs(ma) >= 1 or sigma <= 0:
            return float("-inf")
        errors = [0.0]
        for t in range(2, len(y)):
            errors.append(y[t] - c - phi1 * y[t - 1] - phi2 * y[t - 2] - ma * errors[-1])
        n = len(errors) - 1
        return -n * log(sigma) - sum(e * e for e in errors) / (2 * sigma**2)

    return logp, np.array([0.2, 0.6, -0.25, 0.4, 0.7])


@case
def kalman_level_missing():
    """Local-level Kalman filter for river flow with missing years."""
    rng = np.random.default_rng(6)
    flow = 10 + np.cumsum(rng.normal(0, 0.3, 150)) + rng.normal(0, 0.8, 150)
    flow[rng.random(150) < 0.12] = np.nan

    def log_prob(theta):
        q, r = np.exp(2 * theta)
        m, P, ll = 10.0, 100.0, 0.0
        for obs in flow:
            P += q
            if np.isnan(obs):
                continue
            F = P + r
            v = obs - m
            ll -= 0.5 * (math.log(2 * math.pi * F) + v * v / F)
            m += P / F * v
            P *= 1 - P / F
        return ll - 0.5 * np.dot(theta, theta) / 9

    return log_prob, np.log([0.3, 0.8])


@case
def hmm_quakes():
    """Two-state Poisson hidden Markov model, scaled forward algorithm."""
    rng = np.random.default_rng(7)
    state = np.cumsum(rng.random(120) < 0.1) % 2
    counts = rng.poisson(np.where(state == 0, 14, 26))

    def log_prob(theta):
        lam, (a, b) = theta[:2], theta[2:]
        if not (0 < lam[0] < lam[1] and 0 < a < 1 and 0 < b < 1):
            return -np.inf
        G = np.array([[1 - a, a], [b, 1 - b]])
        B = stats.poisson.pmf(counts[:, None], lam[None, :])
        alpha = np.array([b, a]) / (a + b)
        ll = 0
        for t in range(len(counts)):
            alpha = (alpha @ G) * B[t]
            c = alpha.sum()
            ll += np.log(c)
            alpha /= c
        return ll

    return log_prob, np.array([14.0, 26.0, 0.1, 0.11])


@case
def discrete_sir():
    """Discrete-time SIR with negative-binomial reporting; R0 as a blob."""
    rng = np.random.default_rng(8)
    N = 50000

    def simulate(beta, gamma, I0):
        S, I, incidence = N - I0, I0, []
        for day in range(80):
            new = S * (1 - np.exp(-beta * I / N))
            S, I = S - new, I + new - gamma * I
            incidence.append(new)
        return np.array(incidence)

    cases = rng.negative_binomial(12, 12 / (12 + 0.4 * simulate(0.42, 0.2, 15)))

    def log_prob(theta):
        beta, gamma, I0, rho, k = theta
        if np.any(theta <= 0) or rho > 1 or gamma > 1 or I0 > 1000:
            return -np.inf, np.nan
        mu = rho * simulate(beta, gamma, I0)
        ll = stats.nbinom.logpmf(cases, k, k / (k + mu)).sum()
        lp = stats.gamma.logpdf(gamma, 20, scale=0.01) + stats.expon.logpdf(k, scale=20)
        return ll + lp, beta / gamma

    return log_prob, np.array([0.42, 0.2, 15.0, 0.4, 12.0])


@case
def hawkes():
    """Hawkes process with an exponential kernel."""
    rng = np.random.default_rng(9)
    T = 200.0
    events = list(rng.uniform(0, T, rng.poisson(0.5 * T)))
    for parent in events:
        events.extend(s for s in parent + rng.exponential(0.5, rng.poisson(0.4)) if s < T)
    times = np.sort(events)

    def loglik(theta):
        mu, alpha, beta = theta
        if min(mu, alpha, beta) <= 0 or alpha >= beta:
            return -math.inf
        A, total = 0.0, log(mu)
        for prev, now in zip(times[:-1], times[1:]):
            A = exp(-beta * (now - prev)) * (1 + A)
            total += log(mu + alpha * A)
        return total - mu * T + alpha / beta * np.sum(np.expm1(-beta * (T - times)))

    return loglik, np.array([0.5, 0.8, 2.0])


@case
def q_learning():
    """Two-armed bandit Q-learning with separate gain and loss rates."""
    rng = np.random.default_rng(10)
    q, trials = np.full(2, 0.5), []
    for i in range(160):
        c = int(rng.random() < special.expit(4 * (q[1] - q[0])))
        r = float(rng.random() < (0.7 if c == (i // 40) % 2 else 0.3))
        q[c] += (0.35 if r else 0.2) * (r - q[c])
        trials.append((c, r))

    def log_prob(theta):
        a_pos, a_neg, beta = theta
        if not (0 < a_pos < 1 and 0 < a_neg < 1 and 0 < beta < 30):
            return -np.inf
        Q = np.ones(2) * 0.5
        ll = 0.0
        for choice, reward in trials:
            p = np.exp(beta * Q) / np.sum(np.exp(beta * Q))
            ll += np.log(p[choice])
            delta = reward - Q[choice]
            if delta > 0:
                Q[choice] += a_pos * delta
            else:
                Q[choice] += a_neg * delta
        return ll

    return log_prob, np.array([0.35, 0.2, 4.0])


@case
def gp_rotation():
    """Quasi-periodic Gaussian process for stellar rotation."""
    rng = np.random.default_rng(11)
    t = np.sort(rng.uniform(0, 40, 60))
    tau = np.subtract.outer(t, t)

    def kernel(p):
        amp, ell, gam, per, s = np.exp(p)
        K = amp**2 * np.exp(-0.5 * (tau / ell) ** 2 - gam * np.sin(np.pi * tau / per) ** 2)
        K[np.diag_indices_from(K)] += s**2
        return K

    p0 = np.log([1.3, 20, 1.5, 7.0, 0.2])
    y = rng.multivariate_normal(np.zeros(60), kernel(p0))

    def lnprob(p):
        if np.any(np.abs(p) > 8):
            return -np.inf
        try:
            cf = linalg.cho_factor(kernel(p), lower=True)
        except linalg.LinAlgError:
            return -np.inf
        return -0.5 * y.dot(linalg.cho_solve(cf, y)) - np.log(np.diag(cf[0])).sum()

    return lnprob, p0


@case
def radon_groups():
    """Varying-intercept regression over 12 counties with pandas groupby."""
    rng = np.random.default_rng(12)
    a0 = rng.normal(1.4, 0.4, 12)
    df = pd.DataFrame({"county": np.repeat(range(12), 9), "floor": rng.integers(0, 2, 108)})
    df["y"] = a0[df.county] - 0.6 * df["floor"] + rng.normal(0, 0.7, 108)

    def log_prob(theta):
        mu, tau, b, sigma = theta[:4]
        a = theta[4:]
        if tau <= 0 or sigma <= 0:
            return -np.inf
        lp = stats.norm(mu, tau).logpdf(a).sum() + stats.halfcauchy.logpdf(tau, scale=2)
        for j, g in df.groupby("county"):
            lp += stats.norm.logpdf(g["y"], a[j] + b * g["floor"], sigma).sum()
        return lp

    return log_prob, np.r_[1.4, 0.4, -0.6, 0.7, a0]


@case
def occupancy():
    """Single-season site occupancy with imperfect detection."""
    rng = np.random.default_rng(13)
    forest = rng.normal(size=90)
    present = rng.random(90) < special.expit(0.4 + forest)
    hist = (rng.random((90, 4)) < 0.4) * present[:, None]

    def inv_logit(x):
        return 1 / (1 + math.exp(-x))

    def lnpost(par):
        p = inv_logit(par[2])
        ll = 0
        for i in range(len(hist)):
            psi = inv_logit(par[0] + par[1] * forest[i])
            d = hist[i].sum()
            if d > 0:
                ll += log(psi) + d * log(p) + (4 - d) * log(1 - p)
            else:
                ll += log(psi * (1 - p) ** 4 + 1 - psi)
        return ll - sum(v**2 for v in par) / 8

    return lnpost, np.array([0.4, 1.0, -0.4])


@case
def oral_pk_blq():
    """One-compartment oral repeated dosing with samples below quantification (M3)."""
    rng = np.random.default_rng(14)
    PK = namedtuple("PK", "ka cl v sigma")
    t = np.linspace(0.5, 72, 36)

    def conc(p):
        ke = p.cl / p.v
        c = np.zeros_like(t)
        for td, dose in [(0, 200), (12, 100), (24, 100)]:
            on = t > td
            dt = t[on] - td
            c[on] += dose * p.ka / (p.v * (p.ka - ke)) * (np.exp(-ke * dt) - np.exp(-p.ka * dt))
        return c

    true = PK(1.2, 4.0, 35.0, 0.2)
    dv = conc(true) * rng.lognormal(0, 0.2, 36)
    blq = dv < 0.1

    def log_prob(theta):
        p = PK(*np.exp(theta))
        f = conc(p)
        ll = stats.lognorm.logpdf(dv[~blq], s=p.sigma, scale=f[~blq]).sum()
        ll += stats.norm.logcdf((np.log(0.1) - np.log(f[blq])) / p.sigma).sum()
        return ll + stats.norm.logpdf(theta, [0, 1.5, 3.5, -1.5], 1).sum()

    return log_prob, np.log(true)


@case
def weibull_survival():
    """Right-censored Weibull accelerated failure time model."""
    rng = np.random.default_rng(15)
    df = pd.DataFrame({"age": rng.normal(size=150), "arm": rng.integers(0, 2, 150)})
    t = np.exp(2 - 0.3 * df.age + 0.5 * df.arm) * rng.weibull(1.5, 150)
    df["time"], df["event"] = np.minimum(t, 12), t < 12

    def log_prob(theta):
        k, *b = theta
        if k <= 0:
            return -np.inf
        scale = np.exp(b[0] + df[["age", "arm"]].values @ np.array(b[1:]))
        dist = stats.weibull_min(k, scale=scale)
        return np.where(df.event, dist.logpdf(df.time), dist.logsf(df.time)).sum()

    return log_prob, np.array([1.5, 2.0, -0.3, 0.5])


@case
def voigt_absorption():
    """Voigt absorption line on a polynomial continuum, instrument-convolved."""
    rng = np.random.default_rng(16)
    x = np.linspace(-5, 5, 200)
    lsf = np.exp(-0.5 * (np.arange(-7, 8) / 2.0) ** 2)
    lsf /= lsf.sum()

    def model(p):
        z = (x - p[1] + 1j * p[3]) / (p[2] * np.sqrt(2))
        tau = p[0] * special.wofz(z).real / (p[2] * np.sqrt(2 * np.pi))
        return np.polyval(p[4:], x) * (1 - np.convolve(1 - np.exp(-tau), lsf, mode="same"))

    p0 = np.array([1.8, 0.3, 0.4, 0.2, -0.002, 0.01, 1.0])
    flux = model(p0) + rng.normal(0, 0.02, 200)

    def lnp(p):
        if (p[[0, 2, 3]] <= 0).any():
            return -np.inf
        return -0.5 * np.square((flux - model(p)) / 0.02).sum()

    return lnp, p0


@case
def impedance():
    """Randles circuit with a constant-phase element."""
    rng = np.random.default_rng(17)
    w = 2 * np.pi * np.logspace(-1, 5, 50)

    @dataclass
    class Randles:
        rs: float
        rct: float
        logq: float
        n: float
        aw: float

        @property
        def q(self):
            return 10**self.logq

        def z(self, w):
            faradaic = self.rct + self.aw * (1 - 1j) / np.sqrt(w)
            return self.rs + 1 / (1 / faradaic + self.q * (1j * w) ** self.n)

    p0 = np.array([20, 250, -4.7, 0.88, 60])
    Z = Randles(*p0).z(w) * (1 + 0.01 * (rng.normal(size=50) + 1j * rng.normal(size=50)))

    def log_prob(theta):
        c = Randles(*theta)
        if c.rs < 0 or c.rct < 0 or not 0.5 < c.n <= 1:
            return -np.inf
        res = (Z - c.z(w)) / (0.01 * abs(Z))
        return -0.5 * float(np.sum(res.real**2 + res.imag**2))

    return log_prob, p0


@case
def lotka_volterra():
    """Predator-prey dynamics with hand-written RK4."""
    rng = np.random.default_rng(18)

    def rhs(u, a, b, c, d):
        return np.array([a * u[0] - b * u[0] * u[1], -c * u[1] + d * u[0] * u[1]])

    def solve(p, h=0.25):
        out = np.empty((61, 2))
        out[0] = p[4:6]
        for i in range(60):
            k1 = rhs(out[i], *p[:4])
            k2 = rhs(out[i] + h / 2 * k1, *p[:4])
            k3 = rhs(out[i] + h / 2 * k2, *p[:4])
            k4 = rhs(out[i] + h * k3, *p[:4])
            out[i + 1] = out[i] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return out[::2]

    p0 = np.array([0.55, 0.028, 0.8, 0.024, 33, 6, 0.2])
    pelts = solve(p0) * rng.lognormal(0, 0.2, (31, 2))

    def log_prob(p):
        if p.min() <= 0:
            return -np.inf
        u = solve(p)
        if not np.all(np.isfinite(u)) or np.any(u <= 0):
            return -np.inf
        return -pelts.size * np.log(p[6]) - np.sum(np.log(pelts / u) ** 2) / (2 * p[6] ** 2)

    return log_prob, p0


@case
def cluster_membership():
    """Proper-motion mixture of cluster and field; membership as a blob."""
    rng = np.random.default_rng(19)
    pm = np.vstack([rng.normal([2, -3], 0.4, (80, 2)), rng.normal(0, 4, (120, 2))])

    def log_prob(theta):
        f, mx, my, sx, sy, rho, sf = theta
        if not (0 < f < 1 and sx > 0 and sy > 0 and -1 < rho < 1 and sf > 0):
            return -np.inf, 0.0
        cov = [[sx**2, rho * sx * sy], [rho * sx * sy, sy**2]]
        a = np.log(f) + stats.multivariate_normal.logpdf(pm, [mx, my], cov)
        b = np.log1p(-f) + stats.multivariate_normal(np.zeros(2), sf**2 * np.eye(2)).logpdf(pm)
        tot = np.logaddexp(a, b)
        return tot.sum(), np.exp(a - tot).sum()

    return log_prob, np.array([0.4, 2, -3, 0.4, 0.4, 0.05, 4])


@case
def schechter():
    """Unbinned Schechter luminosity function."""
    rng = np.random.default_rng(20)
    L = rng.gamma(0.5, 2.0, 500)
    logL = np.log10(L[L > 0.05]) + 10
    grid = np.linspace(np.log10(0.05) + 10, 12.5, 201)

    def phi(x, logphi, logLs, alpha):
        r = 10 ** (x - logLs)
        return np.log(10) * 10**logphi * r ** (alpha + 1) * np.exp(-r)

    def lnlike(theta):
        if not (9 < theta[1] < 12 and -2.5 < theta[2] < 1):
            return -np.inf
        expected = 1e5 * integrate.simpson(phi(grid, *theta), x=grid)
        return np.sum(np.log(phi(logL, *theta))) - expected

    return lnlike, np.array([-2.55, 10.3, -0.5])


@case
def travel_mode():
    """Conditional logit for travel mode choice."""
    rng = np.random.default_rng(21)
    X = rng.normal(size=(300, 4, 3))
    p0 = np.array([-1.0, -0.5, 0.7, 0.3, -0.2, 0.5])
    y = np.argmax(X @ p0[:3] + np.r_[0, p0[3:]] + rng.gumbel(size=(300, 4)), axis=1)

    def log_prob(theta):
        V = np.einsum("ijk,k->ij", X, theta[:3]) + np.concatenate(([0.0], theta[3:]))
        V -= special.logsumexp(V, axis=1, keepdims=True)
        return V[np.arange(len(y)), y].sum() - 0.02 * np.linalg.norm(theta) ** 2

    return log_prob, p0


@case
def tobit():
    """Tobit model of hours worked, one household at a time."""
    rng = np.random.default_rng(22)
    x = rng.normal(size=(80, 2))
    hours = np.maximum(0.5 + x @ [1.0, -0.7] + rng.normal(0, 1.2, 80), 0)

    def log_prob(theta):
        sigma = theta[-1]
        if sigma <= 0:
            return -1e300
        terms = []
        for xi, yi in zip(x, hours):
            m = theta[0] + np.dot(xi, theta[1:3])
            if yi == 0:
                terms.append(log(max(0.5 * math.erfc(m / sigma / sqrt(2)), 1e-300)))
            else:
                terms.append(-0.5 * ((yi - m) / sigma) ** 2 - log(sigma * sqrt(2 * pi)))
        return math.fsum(terms)

    return log_prob, np.array([0.5, 1.0, -0.7, 1.2])


@case
def gev_floods():
    """Annual flood maxima, GEV with a trend in location."""
    year = np.linspace(-1, 1, 70)
    q = stats.genextreme.rvs(-0.15, 100 + 8 * year, 25, random_state=23)
    priors = [
        stats.norm(100, 50),
        stats.norm(0, 20),
        stats.uniform(1, 99),
        stats.beta(6, 9, loc=-0.5),
    ]

    def log_prob(theta):
        lp = sum(pr.logpdf(v) for pr, v in zip(priors, theta))
        if np.isinf(lp):
            return -np.inf
        loc = theta[0] + theta[1] * year
        return lp + stats.genextreme.logpdf(q, theta[3], loc=loc, scale=theta[2]).sum()

    return log_prob, np.array([100, 8, 25, -0.15])


@case
def sersic_image():
    """Sersic galaxy image convolved with a PSF by FFT."""
    rng = np.random.default_rng(24)
    yy, xx = np.mgrid[:32, :32]
    psf = np.exp(-((xx - 16) ** 2 + (yy - 16) ** 2) / 4.0)
    otf = np.fft.rfft2(np.fft.ifftshift(psf / psf.sum()))
    start = dict(x0=15.4, y0=16.3, Ie=20.0, re=5.0, n=1.6, q=0.7, pa=0.6, sky=10.0)

    def render(p):
        c, s = np.cos(p["pa"]), np.sin(p["pa"])
        dx, dy = xx - p["x0"], yy - p["y0"]
        r = np.hypot(c * dx + s * dy, (c * dy - s * dx) / p["q"])
        bn = special.gammaincinv(2 * p["n"], 0.5)
        img = p["Ie"] * np.exp(-bn * ((r / p["re"]) ** (1 / p["n"]) - 1))
        return np.fft.irfft2(np.fft.rfft2(img) * otf, s=img.shape) + p["sky"]

    image = rng.poisson(render(start))

    def log_prob(theta):
        p = dict(zip(start, theta))
        if not (0.3 < p["n"] < 8 and 0.1 < p["q"] <= 1 and p["re"] > 0):
            return -np.inf
        m = np.clip(render(p), 1e-8, None)
        return np.sum(image * np.log(m) - m)

    return log_prob, np.array(list(start.values()))


@case
def spline_yield_curve():
    """Cubic-spline yield curve fitted to zero-coupon prices."""
    rng = np.random.default_rng(25)
    knots = np.array([0, 1, 3, 7, 15, 30.0])
    mat = rng.uniform(0.2, 30, 60)
    y0 = np.array([1.5, 2.0, 2.6, 3.2, 3.6, 3.7])
    price = 100 * np.exp(-interpolate.CubicSpline(knots, y0)(mat) * mat / 100)
    price += rng.normal(0, 0.2, 60)

    def log_prob(y):
        fit = 100 * np.exp(-interpolate.CubicSpline(knots, y)(mat) * mat / 100)
        return -0.5 * np.sum(((price - fit) / 0.2) ** 2) - np.sum(np.diff(y, n=2) ** 2)

    return log_prob, y0


class BaseFit:
    lower = upper = None

    def __init__(self, x, y, err):
        self.x, self.y, self.err = x, y, err
        self.ncalls = 0

    def in_bounds(self, theta):
        return np.all((theta > self.lower) & (theta < self.upper))

    def __call__(self, theta):
        self.ncalls += 1
        if not self.in_bounds(theta):
            return -np.inf
        self.update(theta)
        return -0.5 * np.sum(((self.y - self.predict()) / self.err) ** 2)


class Transit(BaseFit):
    lower = np.array([-0.1, 0, 0, 0, 0.9])
    upper = np.array([0.1, 0.1, 0.3, 0.05, 1.1])

    def update(self, theta):
        self.t0, self.depth, self.dur, self.ingress, self.f0 = theta

    def predict(self):
        dt = np.abs(self.x - self.t0)
        half = self.dur / 2
        flux = np.ones_like(dt)
        flux[dt < half - self.ingress] = 1 - self.depth
        edge = (dt >= half - self.ingress) & (dt < half)
        flux[edge] = 1 - self.depth * (half - dt[edge]) / self.ingress
        return self.f0 * flux


@case
def trapezoid_transit():
    """Trapezoidal exoplanet transit, as a callable subclass."""
    rng = np.random.default_rng(26)
    fit = Transit(np.linspace(-0.15, 0.15, 300), None, 5e-4)
    p0 = np.array([0.003, 0.01, 0.12, 0.015, 1.0])
    fit.update(p0)
    fit.y = fit.predict() + rng.normal(0, 5e-4, 300)
    return fit, p0


@case
def zip_counts():
    """Zero-inflated Poisson regression of fish catches."""
    rng = np.random.default_rng(27)
    depth = rng.normal(size=140)
    catch = rng.poisson(np.exp(1 + 0.5 * depth)) * (rng.random(140) > 0.3)
    rows = list(zip(depth.tolist(), catch.tolist()))

    def one(d, k, a, b, z):
        lam = exp(a + b * d)
        if k == 0:
            return log(z + (1 - z) * exp(-lam))
        return log(1 - z) + k * log(lam) - lam - lgamma(k + 1)

    def log_prob(theta):
        a, b, z = map(float, theta)
        return sum([one(d, k, a, b, z) for d, k in rows]) if 0 < z < 1 else -np.inf

    return log_prob, np.array([1.0, 0.5, 0.3])


@case
def shear_building():
    """Storey stiffnesses updated from measured natural frequencies."""
    rng = np.random.default_rng(28)
    M = np.diag([2.0, 2.0, 1.8, 1.2])

    def freqs(k):
        K = np.zeros((4, 4))
        K[0, 0] = k[0]
        for i in range(1, 4):
            K[i - 1 : i + 1, i - 1 : i + 1] += k[i] * np.array([[1, -1], [-1, 1]])
        return np.sqrt(linalg.eigh(1e3 * K, M, eigvals_only=True)) / (2 * np.pi)

    k0 = np.array([3.0, 2.6, 2.1, 1.5])
    measured = freqs(k0) * rng.normal(1, 0.01, (8, 4))

    def log_prob(k):
        if any(ki <= 0 for ki in k):
            return -np.inf
        return -0.5 * np.sum((measured / freqs(k) - 1) ** 2) / 0.01**2 - np.sum(np.log(k))

    return log_prob, k0


@case
def dust_sed():
    """Modified blackbody through filter curves; chi2 and luminosity as blobs."""
    rng = np.random.default_rng(29)
    lam = np.geomspace(30, 1500, 250)
    filters = [np.exp(-0.5 * (np.log(lam / c) / 0.1) ** 2) for c in np.geomspace(60, 900, 20)]

    def sed(logA, T, beta):
        return 10**logA * (250 / lam) ** (3 + beta) / np.expm1(14387.8 / (lam * T))

    def photometry(s):
        return np.array(
            [integrate.trapezoid(s * f, lam) / integrate.trapezoid(f, lam) for f in filters]
        )

    obs = photometry(sed(2, 25, 1.8)) * rng.normal(1, 0.07, 20)

    def lnprob(theta):
        if not (5 < theta[1] < 80 and 0.5 < theta[2] < 3):
            return -np.inf, np.inf, np.nan
        s = sed(*theta)
        chi2 = np.sum(((obs - photometry(s)) / (0.07 * obs)) ** 2)
        return -chi2 / 2, chi2, np.log10(integrate.trapezoid(s / lam**2, lam))

    return lnprob, np.array([2, 25, 1.8])


@case
def ordered_probit():
    """Ordered probit for five-point survey answers."""
    rng = np.random.default_rng(30)
    X = rng.normal(size=(250, 3))
    p0 = np.array([0.8, -0.4, 0.2, -1.4, -0.4, 0.5, 1.5])
    y = np.digitize(X @ p0[:3] + rng.normal(size=250), p0[3:])

    def log_prob(theta):
        beta, cuts = np.split(theta, [3])
        if np.any(np.diff(cuts) <= 0):
            return -np.inf
        edges = np.hstack([-np.inf, cuts, np.inf])
        eta = X.dot(beta)
        p = stats.norm.cdf(edges[y + 1] - eta) - stats.norm.cdf(edges[y] - eta)
        return np.log(np.maximum(p, 1e-12)).sum()

    return log_prob, p0


@case
def rasch():
    """Rasch item-response model, 28 pupils and 12 items."""
    rng = np.random.default_rng(31)
    p0 = rng.normal(size=40)
    Y = rng.random((28, 12)) < special.expit(p0[:28, None] - p0[28:])

    def log_prob(theta):
        p = special.expit(theta[:28].reshape(-1, 1) - theta[28:][np.newaxis])
        return stats.bernoulli.logpmf(Y.astype(int), p).sum() - 0.5 * (theta**2).sum()

    return log_prob, p0


@case
def michaelis_menten_ode():
    """Saturable drug elimination solved with odeint."""
    rng = np.random.default_rng(32)
    t = np.linspace(0, 24, 25)

    def curve(vmax, km, c0):
        return integrate.odeint(lambda c, _: -vmax * c / (km + c), [c0], t)[:, 0]

    obs = curve(1.5, 6, 25) + rng.normal(0, 0.4, 25)

    def log_prob(theta):
        if (theta <= 0).any():
            return -np.inf
        return np.sum(stats.norm.logpdf(obs, curve(*theta[:3]), theta[3]))

    return log_prob, np.array([1.5, 6, 25, 0.4])


@case
def whittle_granulation():
    """Whittle likelihood for Harvey profiles plus an oscillation bump."""
    from numpy import exp, inf, log

    rng = np.random.default_rng(33)
    nu = np.linspace(1, 280, 2000)

    def psd(p):
        m = np.full(nu.shape, p[-1])
        for a, b in p[:4].reshape(2, 2):
            m += a / (1 + (nu / b) ** 4)
        m += p[4] * exp(-((nu - p[5]) ** 2) / 2 / p[6] ** 2)
        return m * np.sinc(nu / 566) ** 2

    p0 = np.array([3000, 25, 600, 90, 800, 110, 14, 20.0])
    power = psd(p0) * rng.exponential(size=2000)

    def lnprob(p):
        if min(p) <= 0 or p[1] > p[3]:
            return -inf
        m = psd(p)
        return -(log(m) + power / m).sum() - log(p).sum()

    return lnprob, p0


@case
def rotation_curve():
    """Exponential disc plus NFW halo rotation curve."""
    rng = np.random.default_rng(34)
    R, G = np.linspace(0.5, 25, 35), 4.301e-6

    def vcirc(logMd, Rd, logrho, rs):
        y, x = R / (2 * Rd), R / rs
        bess = special.i0(y) * special.k0(y) - special.i1(y) * special.k1(y)
        halo = 4 * pi * G * 10**logrho * rs**3 * (np.log(1 + x) - x / (1 + x)) / R
        return (2 * G * 10**logMd / Rd * y**2 * bess + halo) ** 0.5

    v = vcirc(10.6, 3, 6.9, 16) + 5 * rng.standard_t(4, 35)

    def log_prob(theta):
        if theta[1] <= 0 or theta[3] <= 0:
            return -np.inf
        ll = stats.t.logpdf(v, df=4, loc=vcirc(*theta), scale=5).sum()
        return ll if np.isfinite(ll) else -np.inf

    return log_prob, np.array([10.6, 3, 6.9, 16])


@case
def beta_binomial_litters():
    """Beta-binomial dose response in litters."""
    rng = np.random.default_rng(35)
    dose, n = np.repeat([0, 0.5, 1, 2], 12), rng.integers(6, 15, 48)
    m0 = special.expit(-2 + 1.4 * dose)
    k = rng.binomial(n, rng.beta(8 * m0, 8 * (1 - m0)))

    def log_prob(theta):
        m = 1.0 / (1.0 + np.exp(-theta[0] - theta[1] * dose))
        a, b = m * np.exp(theta[2]), (1 - m) * np.exp(theta[2])
        ll = special.betaln(k + a, n - k + b) - special.betaln(a, b) + np.log(special.comb(n, k))
        return ll.sum() + stats.cauchy.logpdf(theta, 0, 2.5).sum()

    return log_prob, np.array([-2, 1.4, 2.1])


@case
def broken_stick():
    """Lactate threshold as a broken-stick regression, written by a beginner."""
    rng = np.random.default_rng(36)
    x = np.linspace(50, 350, 40)
    y = 1 + 0.002 * x + 0.04 * np.maximum(x - 220, 0) + rng.normal(0, 0.2, 40)

    def lnprob(theta):
        a = theta[0]
        b1 = theta[1]
        b2 = theta[2]
        xb = theta[3]
        if xb < min(x) or xb > max(x):
            return -np.inf
        chi2 = 0
        for i in range(len(x)):
            if x[i] < xb:
                f = a + b1 * x[i]
            else:
                f = a + b1 * xb + b2 * (x[i] - xb)
            chi2 = chi2 + pow((y[i] - f) / 0.2, 2)
        return -chi2 / 2.0

    return lnprob, np.array([1, 0.002, 0.042, 220])


TIME_SERIES = [
    "garch11",
    "kalman_level_missing",
    "hmm_quakes",
    "q_learning",
    "arma21",
    "discrete_sir",
    "hawkes",
    "lotka_volterra",
]
