"""Fitting a Student-t mixture to correlated draws, by expectation-maximisation.

Every change is shrunk toward the fit that it starts from, as James and Stein's estimator is, so a
good fit is not spoilt by the noise in a few draws.
"""

import numpy as np

from mcframe.core.types import Array
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.student import StudentMixture, log_constant, log_sum

_FREEDOMS = np.array([1, 1.5, 2.5, 4, 6, 10, 20, 50, 150])
_LEAST_SHARE = 0.05  # of an equal share, so that a mode is never given up
_DENSE_UP_TO = 300


def _trust(change: Array, noise: float) -> float:
    """The share of `change` that is not explained by `noise`, the variance of each entry."""
    return float(max(0.0, 1 - noise * change.size / (np.vdot(change, change) + 1e-300)))


def _update(white: Array, share: Array, pull: Array, effective: float) -> tuple[Array, Array]:
    """A component's new centre and root, in its old standard coordinates.

    `share` is each draw's part in the component, and `pull` that times the t's robust weight.
    """
    dimension = white.shape[1]
    mean = pull @ white / pull.sum()
    offsets = (white - mean) * np.sqrt(pull / pull.sum())[:, None]
    variances = np.einsum("ij,ij->j", offsets, offsets)
    effective *= share.mean()
    if effective < 4 or not np.all((variances > 0) & (variances < np.inf)):
        return np.zeros(dimension), np.ones(dimension)
    log_variances = np.log(variances)
    level = log_variances.mean()
    contrast = log_variances - level
    root = np.exp((level + _trust(contrast, 2 / effective) * contrast) / 2)
    centre = mean * _trust(mean / np.sqrt(variances), 1 / effective)
    if 1 < dimension <= _DENSE_UP_TO:
        offsets /= np.sqrt(variances)
        correlation = offsets.T @ offsets - np.eye(dimension)
        trust = _trust(correlation, (1 - 1 / dimension) / effective)
        if trust > 0.2:
            trust = min(trust, effective / (effective + dimension))
            return centre, root[:, None] * np.linalg.cholesky(
                np.eye(dimension) + trust * correlation
            )
    return centre, root


def _best_freedom(squares: Array, share: Array, dimension: int, most: float) -> tuple[float, float]:
    """The degrees of freedom, and the factor on the scale, under which the radii are likeliest."""
    stride = max(1, len(squares) // 512)
    squares, share = squares[::stride], share[::stride] + 1e-12
    share = share / share.sum()
    freedom = _FREEDOMS[most >= _FREEDOMS][:, None]
    scale = np.ones_like(freedom)
    for _ in range(3):
        pull = share / (freedom + squares / scale)
        scale = (pull @ squares / (dimension * pull.sum(axis=1)))[:, None] + 1e-12
    decay = (freedom + dimension) / 2 * np.log1p(squares / (scale * freedom)) @ share
    fit = (log_constant(freedom, dimension) - dimension / 2 * np.log(scale))[:, 0] - decay
    best = int(np.argmax(fit))
    return float(freedom[best, 0]), float(np.sqrt(scale[best, 0]))


def memberships(fit: StudentMixture, squares: Array) -> Array:
    """The probability that each draw came from each component, `(K, n)`."""
    terms = fit.log_terms(squares)
    both = np.exp(terms - log_sum(terms))
    result: Array = np.nan_to_num(both[: fit.size] + both[fit.size :])
    return result


def refit(
    fit: StudentMixture,
    x: Array,
    effective: float,
    most_freedom: float,
    shares: Array | None = None,
) -> StudentMixture:
    """One round of fitting to draws `(n, d)` that are worth `effective` independent ones."""
    white = fit.whiten(x)
    squares = np.vecdot(white, white)
    shares = memberships(fit, squares) if shares is None else shares
    centres, scales, freedoms = list(fit.centres), list(fit.roots), list(fit.freedom[: fit.size])
    for k, share in enumerate(shares):
        if share.mean() * effective < 4:
            continue
        pull = share * (freedoms[k] + fit.dimension) / (freedoms[k] + squares[k])
        centre, root = _update(white[k], share, pull, effective)
        again = roots.stretch(roots.invert(root), white[k] - centre)
        freedoms[k], size = _best_freedom(
            np.vecdot(again, again), share, fit.dimension, most_freedom
        )
        centres[k] = centres[k] + roots.stretch(scales[k], centre)
        scales[k] = roots.compose(scales[k], size * root)
    weights = np.maximum(shares.mean(axis=1), _LEAST_SHARE / fit.size)
    sizes = np.array([roots.marginal_sd(root) for root in scales])
    # On an improper target the scales would grow without end; on stuck chains, shrink to nothing.
    if not np.all((sizes < 1e100) & (sizes > 1e-14 * np.abs(centres)) & (sizes > 1e-100)):
        return fit
    if not all(map(roots.is_sound, scales)):
        return fit
    return StudentMixture.of(weights, centres, scales, freedoms)


def _split(fit: StudentMixture, x: Array, effective: float, most_freedom: float) -> StudentMixture:
    """A fit with each sizeable component cut in two, across its most skewed or curved direction."""
    white = fit.whiten(x)
    squares = np.vecdot(white, white)
    parents, shares = [], []
    for k, share in enumerate(memberships(fit, squares)):
        if share.mean() < 0.5 / fit.size:
            parents.append(k)
            shares.append(share)
            continue
        # Far draws are pulled in, or they alone would set the third moments.
        z = white[k] / np.sqrt(1 + squares[k] / (4 * fit.dimension))[:, None]
        z = z - share @ z / share.sum()
        third = np.array([((z.T * (share * column)) @ z).ravel() for column in z.T])
        side = 0.5 + 0.5 * np.tanh(2 * z @ np.linalg.eigh(third @ third.T)[1][:, -1])
        parents += [k, k]
        shares += [share * side, share * (1 - side)]
    twins = StudentMixture.of(
        fit.weights[parents], fit.centres[parents], list(fit.roots[parents]), fit.freedom[parents]
    )
    return refit(twins, x, effective, most_freedom, np.array(shares))


def enriched(
    fit: StudentMixture, x: Array, effective: float, most_freedom: float
) -> StudentMixture:
    """A fit with more components, if that does better on chains which it has not seen.

    `x` is `(chains, steps, d)`.
    """
    seen, unseen = (x[half::2].reshape(-1, fit.dimension) for half in (0, 1))
    richer = _split(fit, seen, effective / 2, most_freedom)
    for _ in range(4):
        richer = refit(richer, seen, effective / 2, most_freedom)
    if np.mean(richer.log_density(unseen) - fit.log_density(unseen)) > 0.02:
        return refit(richer, x.reshape(-1, fit.dimension), effective, most_freedom)
    return fit
