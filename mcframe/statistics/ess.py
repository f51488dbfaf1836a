"""Autocorrelation and the effective sample size.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from mcframe.core.types import Array
from mcframe.statistics import chains

_AT_ONCE = 2**18  # numbers in one transform, which bounds the memory that it takes
# With fewer lags than this, Geyer's sum is empty, and any chains would appear antithetic.
_FEWEST_LAGS = 5
_MANY_CHAINS = 16
# Up to this many lags, and with many chains, one matrix product is quicker than Fourier transforms.
_FEW_LAGS = 256
_FIRST_LAGS = 24  # within which Geyer's sum ends, for chains that mix well


def autocovariance(x: Array) -> Array:
    """The autocovariance `(..., lags)` about each chain's own mean, averaged over the chains."""
    count, length = x.shape[-2:]
    if length <= min(count, _FEW_LAGS):
        centred = x - x.mean(axis=-1, keepdims=True)
        products = np.zeros((*x.shape[:-2], length + 1, length))
        products[..., :length, :] = np.triu(centred.mT @ centred)
        # In rows that are one longer, each diagonal becomes a column.
        diagonals = products.reshape(*x.shape[:-2], length, length + 1)[..., :length]
        return np.asarray(diagonals.sum(axis=-2) / (count * length))
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.zeros((*x.shape[:-2], padded // 2 + 1))
    width = max(1, _AT_ONCE * count // x.size)
    for start in range(0, count, width):
        some = x[..., start : start + width, :]
        spectrum = fft.rfft(some - some.mean(axis=-1, keepdims=True), padded)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=-2)
    result: Array = fft.irfft(power, padded)[..., :length] / (count * length)
    return result


def _first_autocovariances(x: Array, lags: int) -> Array:
    """The start of `autocovariance`, by one sum of products for each lag."""
    count, length = x.shape[-2:]
    spaced = np.zeros((*x.shape[:-1], length + lags))
    np.subtract(x, x.mean(axis=-1, keepdims=True), out=spaced[..., :length])
    windows = sliding_window_view(chains.pooled(spaced), count * (length + lags) - lags + 1, -1)
    return np.asarray(np.vecdot(windows[..., :1, :], windows) / (count * length))


def _from_chain_means(halves: Array) -> Array:
    """The ESS of many very short chains, from how much their means vary."""
    count = halves.shape[-2] // 2
    if count < _MANY_CHAINS:
        return chains.undefined(halves)
    means = halves.mean(axis=-1)
    between = ((means[..., :count] + means[..., count:]) / 2).var(axis=-1, ddof=1)
    ess = count * halves.var(axis=(-2, -1)) / between
    result: Array = np.minimum(ess, 2 * count * halves.shape[-1])
    return result


def _geyer(x: Array, lags: int = _FIRST_LAGS) -> Array:
    """The ESS of split chains, by Geyer's initial monotone sequence estimator.

    The autocorrelations use the variance between the chains as well as that within them, so chains
    that disagree have a small ESS. Only if the sum does not end within `lags` are all computed.
    """
    count, length = x.shape[-2:]
    if length < _FEWEST_LAGS:
        return _from_chain_means(x)
    covariance = _first_autocovariances(x, lags) if lags < length else autocovariance(x)
    within = covariance[..., :1] * length / (length - 1)
    total = covariance[..., :1] + x.mean(axis=-1).var(axis=-1, ddof=1, keepdims=True)
    rho = 1 - (within - covariance) / total
    rho[..., 0] = 1
    last = max(0, (covariance.shape[-1] - 3) // 2)
    even = rho[..., 0 : 2 * last + 1 : 2]
    pairs = even + rho[..., 1 : 2 * last + 2 : 2]
    ended = ~(pairs > 0)
    if lags < length and not ended.any(axis=-1).all():
        return _geyer(x, length)
    ended[..., last] = True
    stop = ended.argmax(axis=-1)[..., None]
    kept = np.where(np.arange(last + 1) < stop, np.minimum.accumulate(pairs, axis=-1), 0)
    # The first half of the pair that ends the sum steadies it for antithetic chains.
    closing = np.where(pairs >= 0, even, np.maximum(even, 0))
    time = 2 * kept.sum(axis=-1) - 1 + np.take_along_axis(closing, stop, axis=-1)[..., 0]
    size = count * length
    return np.where(total[..., 0] > 0, size / np.maximum(time, 1 / np.log10(size)), np.nan)


@chains.nan_where_undefined
def ess_mean(x: Array) -> Array:
    """The ESS for estimating the mean."""
    return _geyer(chains.split(chains.rescaled(x)))


@chains.nan_where_undefined
def ess_bulk(x: Array) -> Array:
    """The ESS of the rank-normalised draws."""
    return _geyer(chains.normal_scores(chains.split(x)))


@chains.nan_where_undefined
def ess_tail(x: Array) -> Array:
    """The smaller ESS of the 5% and 95% quantiles."""
    cuts = np.quantile(chains.pooled(x), [0.05, 0.95], axis=-1)[..., None, None]
    # A discrete variable can have its 5% quantile at its largest value. Its tail is what is below.
    top = x.max(axis=(-2, -1), keepdims=True)
    events = (np.where(cuts[0] < top, x <= cuts[0], x < top), x <= cuts[1])
    low, high = (_geyer(chains.split(event).astype(float)) for event in events)
    return np.asarray(np.fmin(low, high))
