"""The latent sites that `obs_mask=` adds.

For `sample("y", fn, obs=data, obs_mask=seen)`, NumPyro makes two masked sites as large as the data,
`y_observed` and `y_unobserved`, and merges them into the deterministic site `y`. The masked entries
of the latent twin then have a flat, improper density, in which chains would drift for ever. If no
density reads an entry, it can have any proper density and leave the rest of the posterior as it
is. It gets that of `fn`, with no `scale`, since a power of a density does not integrate to 1.
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcframe_numpyro.densities import counted, log_density, unmasked_log_density
from mcframe_numpyro.masks import last_axes
from mcframe_numpyro.survey import LEVELS, at_each, trial_value, value_at
from mcframe_numpyro.tracing import Facts, Message, Model

_SUFFIXES = "_observed", "_unobserved"  # Both sites are latent if `obs` is None.
_SHIFTS = 0.5, 1.5  # two unconstrained coordinates that give different values, even of a count


def unread_entries(model: Model, latent: Collection[str]) -> dict[str, np.ndarray]:
    """For each latent twin, the entries of its batch that no density reads if they are masked."""
    twins = {}
    for name in latent:
        if name.endswith(_SUFFIXES) and (unread := _unread(model, name)) is not None:
            twins[name] = unread
    return twins


def _unread(model: Model, twin: str) -> np.ndarray | None:
    """Move the masked entries, and see what changes. None if `obs_mask=` did not make the site."""
    merged = twin.rpartition("_")[0]

    def facts_of(message: Message, value: Any) -> Facts:
        fn = message["fn"]
        return {"terms": log_density(fn, value), "unmasked": unmasked_log_density(fn, value)}

    def trial(level: Any, shift: Any) -> Any:
        def value_of(message: Message) -> Any:
            value = trial_value(message, level)
            if message["name"] != twin:
                return value
            moved = value_at(message, lambda shape: jnp.full(shape, shift))
            return jnp.where(counted(message["fn"], value), value, moved)

        sites = model.run(value_of, facts_of)
        if not {merged, *(merged + suffix for suffix in _SUFFIXES)} <= sites.keys():
            return None
        unmasked, value = sites[twin].facts["unmasked"], sites[merged].facts.get("value")
        event_dim = sites[twin].event_dim
        if value is None or value.shape[: value.ndim - event_dim] != unmasked.shape:
            return None
        terms = [site.facts.get("terms", 0.0) for site in sites.values()]
        return terms, value, unmasked

    inputs = np.tile(LEVELS, 2), np.repeat(_SHIFTS, len(LEVELS))
    if (found := at_each(lambda pair: trial(*pair), inputs)) is None:
        return None
    terms, value, unmasked = found
    # Where a parameter is NaN, as it may be in a masked row, `fn` has no density to give.
    unread = np.isfinite(unmasked).any(axis=0)
    if any(_changed(each).any() for each in terms):
        unread &= ~_changed(value).any(last_axes(value.ndim - unmasked.ndim))
    return unread


def _changed(rows: np.ndarray) -> np.ndarray:
    """Whether each entry differs between the two shifts, at any trial point."""
    first, second = np.split(rows, 2)
    return ((first != second) & ~(np.isnan(first) & np.isnan(second))).any(axis=0)
