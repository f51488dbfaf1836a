"""Which coordinates of a trace a picture shows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.estimators.weights import require_trace, weights_or_ones
from mcframe.inputs.validation import as_count
from mcframe.spaces.angle_draws import unwrapped
from mcframe.statistics.columns import blocks_of, free_names
from mcframe.statistics.ess import ess_mean

Names = str | Iterable[str] | None


class Column(NamedTuple):
    """One coordinate's draws and their weights, each `(chains, draws)`.

    The weights sum to 1. A draw that is not finite is NaN here, and has no weight.
    """

    label: str
    values: Array
    weights: Array


def choose(trace: Trace, names: Names, limit: int, owner: str) -> tuple[list[Column], str]:
    """The coordinates to show, in the order given, and a note if some were left out.

    Where there are more than `limit`, the variables take turns, and each offers the coordinate
    that mixes worst. What was asked for by name always gets a turn.
    """
    require_trace(trace, owner)
    limit = as_count(limit, f"{owner}'s limit", 1)
    if names is None:
        asked = free_names(trace) or list(trace.names)
    else:
        asked = _as_names(names, owner)
        limit = max(limit, len(asked))
    arrays = [unwrapped(trace, name) for name in asked]
    labels = [points.labels(name, a.shape[2:]) for name, a in zip(asked, arrays, strict=True)]
    places = [(group, index) for group, each in enumerate(labels) for index in range(len(each))]
    if names is None:
        places = [each for each in places if labels[each[0]][each[1]] not in trace.fixed] or places
    note = ""
    if len(places) > limit:
        chains = trace.dependence == "chain"
        note = f"{limit} of {len(places):,} coordinates{', the slowest to mix' * chains}"
        sizes = [_effective_sizes(a) if chains else np.zeros(a[0, 0].size) for a in arrays]
        for size, each in zip(sizes, labels, strict=True):
            size[[label in trace.fixed for label in each]] = np.inf
        turns = [np.argsort(np.argsort(each, kind="stable")) for each in sizes]
        order = np.lexsort([[keys[g][i] for g, i in places] for keys in (sizes, turns)])
        places = [places[each] for each in np.sort(order[:limit])]
    weights = weights_or_ones(trace)
    return [
        _column(labels[group][index], arrays[group].reshape(*trace.shape, -1)[..., index], weights)
        for group, index in places
    ], note


def _as_names(names: object, owner: str) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    texts = [name for name in listed if isinstance(name, str)]
    if not listed or len(texts) < len(listed):
        raise InputError(f'{owner} takes names such as "mu" or ["mu", "z[3]"], not {names!r:.80}.')
    return texts


def _effective_sizes(values: Array) -> Array:
    """The ESS of each coordinate, and 0 where it is undefined."""
    with np.errstate(all="ignore"):
        sizes = np.concatenate([ess_mean(block) for block in blocks_of(values)])
    return np.where(np.isnan(sizes), 0, sizes)


def _column(label: str, values: Array, weights: Array) -> Column:
    finite = np.isfinite(values)
    weights = np.where(finite, weights, 0)
    if not weights.any():
        raise InputError(f"No draw of {label} is finite, so it cannot be shown. Leave it out.")
    lost = np.count_nonzero(~finite)
    label += f" ({lost:,} not finite)" if lost else ""
    return Column(as_text(label), np.where(finite, values, np.nan), weights / weights.sum())


def as_text(name: str) -> str:
    """A user's name, escaped so that matplotlib does not read it as a formula."""
    return name.replace("$", r"\$")
