"""Models with integer latent variables, and their exact posterior means.

Each builder gives the log density of one point, its space, and the answers. It takes the array
library to write the density in. Every answer is a sum over a grid of one real, or in closed form.
"""

import numpy as np
from scipy import special, stats

import mcframe as mc


def _averages(log_weights, **values):
    weights = special.softmax(log_weights)
    return {name: np.tensordot(weights, each, 1) for name, each in values.items()}


def outliers(xp):
    """Forty readings of one level, each of which may be wild. The flags share no term."""
    y = np.append(np.random.RandomState(1).normal(1, 1, 36), [7.0, -4, 4, 3.5])

    def log_density(q):
        scale = xp.where(q["wild"] == 1, 5.0, 1.0)
        prior = xp.sum(xp.where(q["wild"] == 1, np.log(0.1), np.log(0.9))) - q["level"] ** 2 / 50
        return prior + xp.sum(-0.5 * ((y - q["level"]) / scale) ** 2 - xp.log(scale))

    grid = np.linspace(-2, 4, 2001)
    tame, wild = (p * stats.norm.pdf(y, grid[:, None], s) for p, s in [(0.9, 1), (0.1, 5)])
    log_weights = np.log(tame + wild).sum(1) - grid**2 / 50
    space = mc.Named(level=mc.Real(), wild=mc.Integer(0, 1, shape=40))
    return log_density, space, _averages(log_weights, level=grid, wild=wild / (tame + wild))


def change_point(xp):
    """Counts whose rate changes once. One integer is in every term."""
    y, year = np.random.RandomState(2).poisson(np.repeat([3, 1.5], [25, 35])), np.arange(60)

    def log_density(q):
        rate = xp.where(year < q["change"], q["rates"][0], q["rates"][1])
        return xp.sum(y * xp.log(rate) - rate) - xp.sum(q["rates"])

    change = np.arange(1, 60)
    shape = 1 + np.column_stack([y.cumsum()[:-1], y.sum() - y.cumsum()[:-1]])
    rate = 1 + np.column_stack([change, 60 - change])
    log_weights = (special.gammaln(shape) - shape * np.log(rate)).sum(1)
    space = mc.Named(rates=mc.Positive(2), change=mc.Integer(low=1, high=59))
    return log_density, space, _averages(log_weights, rates=shape / rate, change=change)


def hidden_chain(xp):
    """A hidden Markov chain of sixty states, each of which shares a term with the next."""
    rng = np.random.RandomState(3)
    y = 1.5 * (np.cumsum(rng.random(60) < 0.2) % 2) + rng.normal(size=60)
    moves = np.array([[0.8, 0.2], [0.2, 0.8]])

    def log_density(q):
        state = q["state"]
        path = xp.sum(xp.where(state[1:] == state[:-1], np.log(0.8), np.log(0.2)))
        return path - 0.5 * xp.sum((y - q["shift"] * state) ** 2) - 0.5 * (q["shift"] - 1) ** 2

    grid = np.linspace(-2, 5, 1401)
    seen = stats.norm.pdf(y[:, None, None], grid[:, None] * [0, 1])
    forward, backward = seen.copy(), np.ones_like(seen)
    for t in range(1, 60):
        forward[t] *= forward[t - 1] @ moves
        backward[-1 - t] = (backward[-t] * seen[-t]) @ moves
    both = forward * backward
    log_weights = np.log(forward[-1].sum(1)) - 0.5 * (grid - 1) ** 2
    space = mc.Named(shift=mc.Real(), state=mc.Integer(0, 1, shape=60))
    return (
        log_density,
        space,
        _averages(log_weights, shift=grid, state=(both / both.sum(2, keepdims=True))[..., 1].T),
    )


def unseen_counts(xp):
    """Thirty unbounded counts, each of whose members is seen with probability 0.6."""
    y = np.random.RandomState(4).poisson(3, 30)
    if xp is np:
        log_gamma = special.gammaln
    else:
        from jax.scipy.special import gammaln as log_gamma

    def log_density(q):
        missed, rate = q["missed"], q["rate"]
        return (
            xp.sum(
                (y + missed) * xp.log(rate) - rate + missed * np.log(0.4) - log_gamma(missed + 1.0)
            )
            - rate
        )

    rate = (1 + y.sum()) / (1 + 0.6 * 30)
    space = mc.Named(rate=mc.Positive(), missed=mc.Integer(0, np.inf, shape=30))
    return log_density, space, {"rate": rate, "missed": np.full(30, 0.4 * rate)}


def sparse_regression(xp):
    """Spike and slab on twelve correlated predictors. All the indicators are in every term."""
    rng = np.random.RandomState(5)
    x = rng.normal(size=(40, 12)) + rng.normal(size=(40, 1))
    y = x[:, 2] - 0.4 * x[:, 7] + rng.normal(size=40)

    def log_density(q):
        prior = np.log(0.3 / 0.7) * xp.sum(q["used"]) - 0.5 * xp.sum(q["size"] ** 2)
        return prior - 0.5 * xp.sum((y - x @ (q["used"] * q["size"])) ** 2)

    used = (np.arange(2**12)[:, None] >> np.arange(12)) & 1
    precision, b = used[:, :, None] * used[:, None] * (x.T @ x) + np.eye(12), used * (x.T @ y)
    size = np.linalg.solve(precision, b[..., None])[..., 0]
    log_weights = ((b * size).sum(1) - np.linalg.slogdet(precision)[1]) / 2 + used.sum(1) * np.log(
        0.3 / 0.7
    )
    space = mc.Named(used=mc.Integer(0, 1, shape=12), size=mc.Real(12))
    return log_density, space, _averages(log_weights, used=used, size=size)


ALL = {
    f.__name__: f for f in (outliers, change_point, hidden_chain, unseen_counts, sparse_regression)
}
