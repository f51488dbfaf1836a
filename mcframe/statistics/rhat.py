"""R-hat: the variance between chains against that within them."""

import numpy as np

from mcframe.core.types import Array
from mcframe.statistics import chains

_FEWEST_IN_A_GROUP = 8  # draws; with fewer, a low nested R-hat is mere luck


def _ratio(x: Array) -> Array:
    length = x.shape[-1]
    with np.errstate(all="ignore"):
        within = x.var(axis=-1, ddof=1).mean(axis=-1)
        between = x.mean(axis=-1).var(axis=-1, ddof=1)
        result: Array = np.sqrt((length - 1) / length + between / within)
    return result


def rhat_classic(x: Array) -> Array:
    """Gelman and Rubin's (1992) statistic on whole chains, of which it needs two."""
    if x.shape[-1] < chains.SHORTEST or x.shape[-2] < 2:
        return chains.undefined(x)
    return np.where(chains.usable(x), _ratio(chains.rescaled(x)), np.nan)


def rhat_split(x: Array) -> Array:
    """The same on half chains, which also sees a drift that all chains share."""
    if x.shape[-1] < chains.SHORTEST:
        return chains.undefined(x)
    return np.where(chains.usable(x), _ratio(chains.split(chains.rescaled(x))), np.nan)


def rhat_rank(x: Array) -> Array:
    """The larger split R-hat of the ranks and of the folded ranks (Vehtari et al. 2021)."""
    if x.shape[-1] < chains.SHORTEST:
        return chains.undefined(x)
    halves = chains.split(x)
    with np.errstate(invalid="ignore"):
        folded = np.abs(halves - np.median(chains.pooled(halves), axis=-1)[..., None, None])
    location, spread = _ratio(chains.normal_scores(halves)), _ratio(chains.normal_scores(folded))
    return np.where(chains.usable(x), np.fmax(location, spread), np.nan)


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
