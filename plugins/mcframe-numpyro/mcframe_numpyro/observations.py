"""A model's data: which entries count as observations, and their labels."""

from typing import Any

import attrs
import numpy as np
from numpyro.distributions import constraints

import mcframe as mc
from mcframe_numpyro.bounds import base_of, bounds_of, has_bounded_components, is_constant
from mcframe_numpyro.densities import broadcast, counted, within_bounds
from mcframe_numpyro.masks import last_axes, unwrap, with_axes
from mcframe_numpyro.survey import LEVELS, at_each, moves, survey, trial_value
from mcframe_numpyro.tracing import Facts, Message, Model, Site

_FACTS = "data", "counted", "in_bounds", "in_support", "mask"


@attrs.frozen(eq=False)
class Observations:
    """The data of one site, without the observations that are masked.

    Attributes:
        data: Those that are left. A masked entry of an event that partly counts is NaN.
        index: Takes the same ones from the site's batch of log densities.
        axes: The name of each axis of `data`.
        positions: For each axis that has lost entries, where along its plate the others were.
    """

    data: np.ndarray
    index: Any
    axes: list[str | None]
    positions: dict[str, np.ndarray]


def observations_of(model: Model) -> dict[str, Observations]:
    """The data as they are now. A site whose values or mask a latent site moves has none."""
    found = {}
    for name, site in survey(model, _facts_of, settle=_FACTS).items():
        if site.kind != "observed" or moves(*site.facts.values()):
            continue
        mask = site.facts["mask"]
        kept = site.facts["counted"] & mask.reshape(mask.shape + (1,) * site.event_dim)
        if kept.any():
            data = np.broadcast_to(site.facts["data"], kept.shape)
            _require_possible(model, name, site, data, kept)
            found[name] = _selected(name, site, data, kept)
    return found


def _facts_of(message: Message, value: Any) -> Facts:
    if not message["is_observed"]:
        return {}
    fn, kept = message["fn"], counted(message["fn"], value)
    judged = value.size and is_constant((bounds_of(fn), fn.support))
    if is_constant(value):  # NumPy then does the tests, where JAX would compile each of them.
        value = np.asarray(value)
    facts = {
        "data": value,
        "counted": kept,
        "in_bounds": within_bounds(fn, value) if judged else True,
        "in_support": _in_support(fn, value) if judged else True,
    }
    return {key: broadcast(fact, kept.shape) for key, fact in facts.items()}


def _in_support(fn: Any, value: Any) -> Any:
    """NumPyro's test for each entry, forgiving the rounding of single precision."""
    support = base_of(fn.support)
    if isinstance(support, type(constraints.circular)) or has_bounded_components(unwrap(fn).base):
        return True
    inside = support(value)
    if support.event_dim and not support.is_discrete:
        inside |= support(value.astype(np.float32))
    return with_axes(inside, support.event_dim)


def _require_possible(model: Model, name: str, site: Site, data: Any, kept: Any) -> None:
    if np.isnan(data[kept]).any():
        raise mc.InputError(
            f"The data of the site {name!r} hold NaN. Leave those out, mask them with obs_mask=, "
            "or impute them."
        )
    outside = kept & ~site.facts["in_bounds"]
    if not outside.any() and (suspect := kept & ~site.facts["in_support"]).any():
        # A count that is not whole, say, is in order if the user has switched validation off.
        refused = _refused_by_numpyro(model, name)
        outside = suspect & refused.reshape(refused.shape + (1,) * site.event_dim)
    if outside.any():
        first = tuple(np.argwhere(outside)[0].tolist())
        where = f" at {list(first)}" if first else ""
        raise mc.InputError(
            f"The data of the site {name!r} are outside the support of its distribution, as is "
            f"{data[first]:.8g}{where}. Correct or mask them, or choose another distribution."
        )


def _refused_by_numpyro(model: Model, name: str) -> np.ndarray:
    def facts_of(message: Message, value: Any) -> Facts:
        return {"log_prob": message["fn"].log_prob(value)} if message["is_observed"] else {}

    def log_prob(level: Any) -> Any:
        sites = model.run(lambda message: trial_value(message, level), facts_of)
        return sites[name].facts["log_prob"]

    return ~np.isfinite(at_each(log_prob, LEVELS)).any(axis=0)


def _selected(name: str, site: Site, data: Any, kept: Any) -> Observations:
    """An axis called `plate[name]` is how `mc.to_arviz` knows a part of the axis `plate`."""
    events = kept.any(last_axes(site.event_dim))
    if not kept[events].all():
        data = np.where(kept, data, np.nan)
    if events.all():
        return Observations(np.array(data), ..., site.axes, {})
    plates = [axis or f"{name}_dim_{number}" for number, axis in enumerate(site.axes)]
    batch, event_axes = plates[: events.ndim], plates[events.ndim :]
    index = np.nonzero(events)
    along = [np.unique(each) for each in index]
    if events[np.ix_(*along)].all():  # Whole rows or columns are masked, and a table is left.
        index = np.ix_(*along)
        parts = zip(batch, along, events.shape, strict=True)
        positions = {f"{plate}[{name}]": left for plate, left, size in parts if len(left) < size}
        axes = [part if (part := f"{plate}[{name}]") in positions else plate for plate in batch]
    else:
        positions = {f"{plate}[{name}]": left for plate, left in zip(batch, index, strict=True)}
        axes = [" & ".join(positions)]
    return Observations(data[index], index, [*axes, *event_axes], positions)
