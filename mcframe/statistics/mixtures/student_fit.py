"""Fitting a Student-t mixture to weighted or correlated draws, by expectation-maximisation.

Every change is shrunk toward the fit that it starts from, as James and Stein's estimator is, so a
good fit is not spoilt by the noise in a few draws.
"""

from typing import Any

import numpy as np

from mcframe.core.types import Array
from mcframe.statistics.mixtures.student import StudentMixture, log_constant

_FREEDOMS = np.array([1, 1.5, 2.5, 4, 6, 10, 20, 50, 150])
_LEAST_SHARE = 0.05  # of an equal share, so that a mode is never given up
_FEWEST = 4  # effective draws, with less than which a component is left as it is
_DENSE_UP_TO = 300
_RADII = 512  # from which degrees of freedom are chosen; half as many for each of several
_GAIN = 0.02  # in mean log density, for more components to be kept
_CLEAR = 3.5  # standard errors
_TINY = np.finfo(float).tiny


def _trust(change: Array, noise: Array) -> Array:
    """The share of each `change[k]` that `noise[k]`, its entries' variance, does not explain."""
    flat = change.reshape(len(change), -1)
    noise = noise * flat.shape[1]
    return np.asarray(1 - noise / np.maximum(np.vecdot(flat, flat), noise))[:, None]


def flattened(log_weights: Array, wanted: float) -> Array:
    """The weights, raised to the highest power at which they are worth `wanted` points."""
    for power in 0.8 ** np.arange(200):
        weights = np.exp(power * (log_weights - log_weights.max()))
        if weights.sum() ** 2 >= wanted * (weights @ weights):
            break
    return np.where(log_weights > -np.inf, np.maximum(weights, np.finfo(float).eps), 0)


def _moments(white: Array, pull: Array) -> tuple[Array, Array]:
    """Each component's mean and covariance, or in one or very many dimensions variances."""
    means = pull[:, None] @ white
    offsets = white - means
    offsets *= np.sqrt(pull)[:, :, None]
    if 1 < white.shape[2] <= _DENSE_UP_TO:
        return means[:, 0], offsets.mT @ offsets
    return means[:, 0], np.einsum("kij,kij->kj", offsets, offsets)


def _diagonal_moments(x: Array, pull: Array, counts: Array) -> tuple[Array, Array]:
    """Means and variances by matrix products, which are pooled unless they clearly differ.

    In many dimensions their noise would add up, and each component would fit only its own draws.
    """
    middle = x.mean(axis=0)
    means = pull @ (x - middle)
    variances = np.abs(pull @ (x - middle) ** 2 - means**2) * counts / (counts - 1) + _TINY
    odd = np.abs(np.log(variances / np.median(variances, axis=1, keepdims=True)))
    usual = odd < _CLEAR * np.sqrt(2 / counts)
    pooled = np.vecdot(variances, usual) / np.maximum(usual.sum(axis=1), 1)
    variances = np.where(usual, pooled[:, None], variances)
    return middle + means * (means**2 * counts > _CLEAR**2 * variances), variances


def _update(means: Array, spreads: Array, counts: Array) -> tuple[Array, Array]:
    """The components' new centres and roots, from moments of `counts` effective draws each.

    Both are in each component's old standard coordinates.
    """
    dimension = means.shape[1]
    variances = spreads if spreads.ndim == 2 else spreads.diagonal(axis1=1, axis2=2)
    sound: Any = ((variances > 0) & (variances < np.inf)).all(axis=1, keepdims=True)
    means, variances = np.where(sound, means, 0), np.where(sound, variances, 1)
    sd, log_variances = np.sqrt(variances), np.log(variances)
    level = log_variances.mean(axis=1, keepdims=True)
    contrast = log_variances - level
    scales = np.exp((level + _trust(contrast, 2 / counts) * contrast) / 2)
    centres = means * _trust(means / sd, 1 / counts)
    if spreads.ndim == 3:
        identity = np.eye(dimension)
        correlations = np.where(sound[:, None], spreads / sd[:, None] / sd[..., None] - identity, 0)
        trust = _trust(correlations, (1 - 1 / dimension) / counts)[:, 0]
        trust = (trust > 0.2) * np.minimum(trust, counts / (counts + dimension))
        if trust.any():
            shrunk = identity + trust[:, None, None] * correlations
            return centres, scales[..., None] * np.linalg.cholesky(shrunk)
    return centres, scales


def _best_freedom(squares: Array, dimension: int, most: float) -> tuple[Array, Array]:
    """For each row of radii, the likeliest degrees of freedom and factor on the scale."""
    freedom, squares = _FREEDOMS[most >= _FREEDOMS][:, None], squares[:, None]
    scale = np.ones_like(freedom)
    for _ in range(3):
        pull = 1 / (freedom + squares / scale)
        scale = (np.vecdot(pull, squares) / (dimension * pull.sum(axis=2)))[..., None] + 1e-12
    decay = np.log1p(squares / (scale * freedom)).mean(axis=2, keepdims=True)
    fit = log_constant(freedom, dimension) - dimension / 2 * np.log(scale)
    best = np.argmax(fit - (freedom + dimension) / 2 * decay, axis=1)[:, 0]
    return freedom[best, 0], np.sqrt(scale[np.arange(len(best)), best, 0])


def _typical(white: Array, shares: Array) -> Array:
    """Equally weighted draws of each component, picked by a comb from `white`, `(K, n, d)`."""
    size, n = shares.shape
    teeth = min(n, _RADII if size == 1 else _RADII // 2)
    comb = (np.arange(teeth) + 0.5) / teeth
    rows = [ends.searchsorted(comb * ends[-1]) for ends in shares.cumsum(axis=1)]
    return np.asarray(white[np.arange(size)[:, None], rows])


def _dense(scales: Array) -> Array:
    return scales if scales.ndim == 3 else scales[..., None] * np.eye(scales.shape[1])


def _is_sound(centres: Array, scales: Array) -> bool:
    """On an improper target the scales grow until they overflow; on stuck chains, they vanish."""
    sd = np.sqrt(scales**2 if scales.ndim == 2 else np.vecdot(scales, scales))
    if not np.all((sd < np.inf) & (sd > 1e-14 * np.abs(centres))):
        return False
    return scales.ndim == 2 or bool(np.all(np.linalg.cond(scales / sd[..., None], 1) < 1e12))


def memberships(fit: StudentMixture, squares: Array) -> Array:
    """The probability that each draw came from each component, `(K, n)`."""
    if fit.size == 1:
        return np.isfinite(squares).astype(float)
    terms = fit.log_terms(squares)
    shares = np.exp(terms - terms.max(axis=0)).reshape(-1, *squares.shape).sum(axis=0)
    result: Array = np.fmax(shares / shares.sum(axis=0), 0)
    return result


def refit(
    fit: StudentMixture,
    x: Array,
    effective: float,
    most_freedom: float,
    shares: Array | None = None,
    *,
    weights: Array | None = None,
    diagonal: bool = False,
) -> StudentMixture:
    """One round of fitting to draws `(n, d)` that are worth `effective` independent ones.

    Args:
        most_freedom: The lightest tails allowed.
        shares: Each draw's part in each component, if not its `memberships`.
        weights: The draws', of any sum. `effective` already allows for them.
        diagonal: Whether a diagonal fit stays so, and keeps its tails: quick for many components.
    """
    white = None if diagonal else fit.whiten(x)
    squares = fit.squares(x) if white is None else np.vecdot(white, white)
    shares = memberships(fit, squares) if shares is None else shares
    counts = masses = shares.mean(axis=1)
    if weights is not None:
        # A light component may yet have many draws: each has Kish's count of its own.
        weights = weights / weights.mean()
        shares = shares * weights
        masses = shares.mean(axis=1)
        counts = masses**2 * (weights @ weights) / (shares @ weights + _TINY)
    centres, scales, freedom = fit.centres.copy(), fit.roots.copy(), fit.freedom[: fit.size].copy()
    if (seen := counts * effective >= _FEWEST).any():
        pull = shares[seen] / (freedom[seen, None] + squares[seen])
        pull /= pull.sum(axis=1, keepdims=True)
        if white is None:
            means, variances = _diagonal_moments(x, pull, counts[seen, None] * effective)
            means, variances = (means - centres[seen]) / scales[seen], variances / scales[seen] ** 2
            shifts, inner = _update(means, variances, counts[seen] * effective)
        else:
            white, shares = (white, shares) if seen.all() else (white[seen], shares[seen])
            shifts, inner = _update(*_moments(white, pull), counts[seen] * effective)
            again = _typical(white, shares) - shifts[:, None]
            again = again / inner[:, None] if inner.ndim == 2 else again @ np.linalg.inv(inner).mT
            freedom[seen], size = _best_freedom(
                np.vecdot(again, again), fit.dimension, most_freedom
            )
            inner = (inner.T * size).T
        if scales.ndim == inner.ndim == 2:
            centres[seen] += scales[seen] * shifts
            scales[seen] *= inner
        else:
            scales = _dense(scales)
            centres[seen] += np.vecdot(scales[seen], shifts[:, None])
            scales[seen] = scales[seen] @ _dense(inner)
    if not _is_sound(centres, scales):
        return fit
    masses = np.maximum(masses, _LEAST_SHARE / fit.size)
    return fit.changed(weights=masses, centres=centres, scales=scales, freedom=freedom)


def _split(fit: StudentMixture, x: Array, weights: Array | None) -> tuple[StudentMixture, Array]:
    """Each sizeable component twice, and its draws parted along its most skewed direction."""
    white = fit.whiten(x)
    squares = np.vecdot(white, white)
    parents, shares = [], []
    for k, share in enumerate(memberships(fit, squares)):
        mass = share if weights is None else share * weights / weights.mean()
        if mass.mean() < 0.5 / fit.size:
            parents.append(k)
            shares.append(share)
            continue
        # Far draws are pulled in, or they alone would set the third moments.
        own = mass > 0.01 * mass.mean()
        z = white[k] / np.sqrt(1 + squares[k] / (4 * fit.dimension))[:, None]
        z = z - mass @ z / mass.sum()
        near, heavy = z[own], z[own].T * mass[own]
        third = np.array([((near.T * column) @ near).ravel() for column in heavy])
        side = 0.5 + 0.5 * np.tanh(2 * z @ np.linalg.eigh(third @ third.T)[1][:, -1])
        parents += [k, k]
        shares += [share * side, share * (1 - side)]
    return fit.take(parents), np.array(shares)


def enriched(
    fit: StudentMixture,
    x: Array,
    effective: float,
    most_freedom: float,
    *,
    weights: Array | None = None,
) -> StudentMixture:
    """The fit with its larger components split in two, if that does better on held-out chains.

    `x` is `(chains, steps, d)`, and `weights` `(chains, steps)`.
    """

    def part(chains: slice) -> tuple[Array, Array | None]:
        flat = x[chains].reshape(-1, fit.dimension)
        return flat, None if weights is None else weights[chains].ravel()

    seen, mass = part(slice(0, None, 2))
    richer, shares = _split(fit, seen, mass)
    for given in (shares, None, None, None, None):
        richer = refit(richer, seen, effective / 2, most_freedom, given, weights=mass)
    unseen, mass = part(slice(1, None, 2))
    if np.average(richer.log_density(unseen) - fit.log_density(unseen), weights=mass) > _GAIN:
        whole, mass = part(slice(None))
        return refit(richer, whole, effective, most_freedom, weights=mass)
    return fit


def grown(
    fit: StudentMixture,
    x: Array,
    effective: float,
    most_freedom: float,
    *,
    most_components: int,
    draws_per_component: float = 0,
    most_dimensions: float = np.inf,
    rounds: int = 1,
    weights: Array | None = None,
) -> StudentMixture:
    """The fit with its components split, for as long as that is affordable and held-out draws gain.

    Args:
        fit: The mixture to begin with.
        x: Draws `(groups, n, d)`, in groups that share no point, such as chains. Every other group
            is held out, so a single group leaves the fit as it is.
        effective: The number of independent draws that they are worth.
        most_freedom: The most degrees of freedom, and so the lightest tails, that are allowed.
        most_components: No round is tried that could end with more components.
        draws_per_component: Nor is one that could leave fewer effective draws for each.
        most_dimensions: In more dimensions the covariances cost too much, and nothing is split.
        rounds: The most rounds of splitting. Each can double the number of components.
        weights: Those of the draws, `(groups, n)`, with any sum.
    """
    for _ in range(rounds if len(x) > 1 and fit.dimension <= most_dimensions else 0):
        if 2 * fit.size > most_components or 2 * fit.size * draws_per_component > effective:
            break
        richer = enriched(fit, x, effective, most_freedom, weights=weights)
        if richer.size == fit.size:
            break
        fit = richer
    return fit
