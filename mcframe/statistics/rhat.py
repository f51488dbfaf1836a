"""R-hat: the variance between chains against that within them."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from mcframe.core.types import Array
from mcframe.statistics import chains

USUAL_LIMIT = 1.01
_SUPERCHAINS = 4  # the number of chains for which that limit was proposed
_FALSE_ALARMS = 1e-5  # for each coordinate, in the test that short chains agree
_BY_CHANCE = 0.1  # the upper quantile at which one coordinate is compared with the worst of many
_FEWEST_IN_A_GROUP = 8  # draws; with fewer, a low nested R-hat is mere luck


def _ratio(x: Array, discount: float = 1) -> Array:
    """The square root of the pooled variance over the variance within chains."""
    length = x.shape[-1]
    within = x.var(axis=-1, ddof=1).mean(axis=-1)
    between = x.mean(axis=-1).var(axis=-1, ddof=1) / discount
    result: Array = np.sqrt((length - 1) / length + between / within)
    return result


@chains.nan_where_undefined
def rhat_classic(x: Array) -> Array:
    """Gelman and Rubin's (1992) R-hat of whole chains. It needs at least two of them."""
    return _ratio(chains.rescaled(x)) if x.shape[-2] > 1 else chains.undefined(x)


@chains.nan_where_undefined
def rhat_split(x: Array) -> Array:
    """The R-hat of half chains, which also detects a drift that all chains share."""
    return _ratio(chains.split(chains.rescaled(x)))


@chains.nan_where_undefined
def rhat_rank(x: Array) -> Array:
    """The larger split R-hat of the ranks and of the folded ranks (Vehtari et al. 2021)."""
    return _of_ranks(x, _ratio)


def rhat_auto(x: Array, coordinates: int = 1) -> Array:
    """The rank R-hat, or a nested one where it is above 1.01 only because the chains are many.

    The largest of many R-hats is larger by chance alone. So the nested one's variance between
    superchains is divided by what chance adds to it, among so many `coordinates`.
    """
    if x.shape[-2] < 2 * _SUPERCHAINS:
        return rhat_rank(x)
    largest, typical = chdtri(2 * _SUPERCHAINS - 1, _BY_CHANCE / np.array([max(1, coordinates), 1]))
    ratio = functools.partial(_ratio_of_many_chains, discount=largest / typical)
    return chains.nan_where_undefined(lambda own: _of_ranks(own, ratio))(x)


def _of_ranks(x: Array, ratio: Callable[[Array], Array]) -> Array:
    location, spread = map(ratio, chains.normal_scores(chains.split(x), folded=True))
    return np.asarray(np.fmax(location, spread))


def _ratio_of_many_chains(halves: Array, discount: float) -> Array:
    """The split R-hat, or that of four superchains if the half chains differ only by chance.

    At equilibrium, means of n draws with autocorrelation time τ vary by τ/n of the variance, which
    is all that R-hat sees in short chains. Nesting divides that by the size of a superchain, but
    does the same to a chain that is astray. So it is done only where a χ² test finds none.
    """
    if not np.any((own := _ratio(halves)) > USUAL_LIMIT):
        return own
    count, length = halves.shape[-2:]
    means = halves.mean(axis=-1, keepdims=True)
    centred = halves - means
    within = (centred**2).mean(axis=(-2, -1))
    rho = (centred[..., 1:] * centred[..., :-1]).mean(axis=(-2, -1)) / within
    time = np.maximum(1, (1 + rho) / (1 - rho) * length / (length - 1))
    # A first-order autoregression misses a long memory, which shows between the parts of a half.
    # A drift that all chains share is none of that, and nor is a chain that stays astray.
    part = length // 2
    gaps = halves[..., :part].mean(axis=-1) - halves[..., -part:].mean(axis=-1)
    time = np.maximum(time, part * gaps.var(axis=-1, ddof=1) / (2 * within))
    excess = means.var(axis=(-2, -1), ddof=1) / (within * time / (length - 1))
    by_chance = (count - 1) * excess < chdtri(count - 1, _FALSE_ALARMS)
    sides = halves.reshape(*halves.shape[:-2], 2, count // 2, length)
    whole = sides[..., : count // 2 // _SUPERCHAINS * _SUPERCHAINS, :]
    nested = _ratio(whole.reshape(*halves.shape[:-2], 2 * _SUPERCHAINS, -1), discount)
    return np.where(by_chance & (own > USUAL_LIMIT), np.minimum(own, nested), own)


def rhat_nested(x: Array, superchains: int) -> Array:
    """R-hat between equal groups of consecutive chains (Margossian et al. 2024)."""
    count, length = x.shape[-2:]
    size = count // superchains
    if superchains < 2 or size * length < _FEWEST_IN_A_GROUP:
        return chains.undefined(x)
    groups = chains.rescaled(x).reshape(*x.shape[:-2], superchains, size, length)
    with np.errstate(all="ignore"):
        means = groups.mean(axis=-1)
        within = means.var(axis=-1, ddof=min(1, size - 1))
        within += groups.var(axis=-1, ddof=min(1, length - 1)).mean(axis=-1)
        result = np.sqrt(1 + means.mean(axis=-1).var(axis=-1, ddof=1) / within.mean(axis=-1))
    return np.where(chains.usable(x) if length > 1 else np.isfinite(result), result, np.nan)
