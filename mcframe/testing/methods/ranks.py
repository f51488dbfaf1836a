"""Tests of the ranks of simulation-based calibration.

If the posterior is right, each rank's normal score z is standard normal and independent of the
data. So every p value here is exact, however few the simulations.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import chdtr, chdtrc, ndtr, ndtri

from mcframe.core.types import Array

_ARRAYS = 4  # of a data set, whose mean and sd are features
_ENTRIES = 64  # of a data set, whose principal components are
_COMPONENTS = 4
FEATURES = 2 * _ARRAYS + _ENTRIES


class Fault(NamedTuple):
    """A way in which the ranks of one quantity might be wrong, with its p value."""

    p: float
    column: int
    kind: str
    evidence: str


def features_of(data: Any) -> Array:
    """A fixed number of numbers that describe one data set. Those that it lacks are 0."""
    arrays, result = list(_arrays_in(data)), np.zeros(FEATURES)
    if arrays:
        moments = [f(array) for array in arrays[:_ARRAYS] for f in (np.mean, np.std)]
        entries = np.concatenate(arrays)
        entries = entries[:: -(-len(entries) // _ENTRIES)]
        result[: len(moments)], result[2 * _ARRAYS :][: len(entries)] = moments, entries
    return np.nan_to_num(result)


def _arrays_in(data: Any) -> Iterator[Array]:
    try:
        array = np.asarray(data, float).ravel()
    except (TypeError, ValueError):
        if not isinstance(data, Mapping | list | tuple):
            data = [each for each in getattr(data, "__dict__", {}).values() if np.ndim(each)]
        for each in data.values() if isinstance(data, Mapping) else data:
            yield from _arrays_in(each)
    else:
        yield from [finite] if (finite := array[np.isfinite(array)]).size else []


def _basis(features: Array) -> Array:
    """Orthonormal columns, each of mean 0, that span the main ways in which the data vary."""
    scores = ndtri(stats.rankdata(features, axis=0) / (len(features) + 1))
    scores -= scores.mean(axis=0)
    moments, entries = np.hsplit(scores, [2 * _ARRAYS])
    left, sizes, _ = np.linalg.svd(entries, full_matrices=False)
    both = np.hstack([moments, (left * sizes)[:, :_COMPONENTS]])
    left, sizes, _ = np.linalg.svd(both, full_matrices=False)
    return np.asarray(left[:, sizes > 1e-6])


def faults(ranks: Array, features: Array) -> list[Fault]:
    """Every test of `ranks` `(simulations, quantities)`, which should be uniform on (0, 1)."""
    n, basis, found = len(ranks), _basis(features), []
    for column, z in enumerate(ndtri(ranks).T):
        mean, sd, squares = z.mean(), z.std(ddof=1), n * z.var()
        side = "low" if mean > 0 else "high"
        shift = f"it lies about {abs(mean):.2f} sd too {side}"
        found.append(Fault(2 * ndtr(-abs(mean) * np.sqrt(n)), column, "shifted", shift))
        spread = f"the true values scatter {sd:.2f} times as widely as it says"
        p = 2 * min(chdtr(n - 1, squares), chdtrc(n - 1, squares))
        found.append(Fault(p, column, "too narrow" if sd > 1 else "too wide", spread))
        if basis.size:
            # A posterior that returns the prior has uniform ranks, but the data foretell them.
            explained = np.sum((z @ basis) ** 2)
            share = f"they explain {explained / squares:.0%} of the variance of its errors"
            p = chdtrc(basis.shape[1], explained)
            found.append(Fault(p, column, "at odds with the data", share))
        p = stats.ks_1samp(z, ndtr).pvalue
        found.append(Fault(p, column, "misshapen", "its ranks are not uniform"))
    return found
