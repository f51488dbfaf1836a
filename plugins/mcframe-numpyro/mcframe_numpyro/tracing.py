"""Running a model once, and collecting chosen facts about each of its sites.

A site inside `scan` or `cond` reaches the handlers around the model only afterwards, with its
distribution stacked and partly broken. But `handlers.substitute` is applied at every step. So the
facts are computed there, and leave the loop as plain arrays, in place of the distribution.
"""

import sysconfig
import traceback
from collections.abc import Callable
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers

import mcframe as mc
from mcframe_numpyro.densities import batch_shape
from mcframe_numpyro.masks import unwrap

Message = dict[str, Any]  # what NumPyro's handlers are given for a site
Facts = dict[str, Any]  # arrays by name


@attrs.frozen(eq=False)
class Site:
    """A sample site or a deterministic one, with all the steps of any scan that it is in.

    Attributes:
        kind: "latent", "observed" or "deterministic".
        facts: What was collected. A deterministic site has only its "value".
        axes: The name of each axis of the batch and the event, where a plate gives one.
        event_dim: How many of those axes are the event's.
        enclosed: Whether it is inside `scan` or `cond`, whose results JAX never takes as constant.
        mask: That of any `handlers.mask` around its `scan` or `cond`, which the facts leave out.
        scale: Likewise, that of any `handlers.scale`.
    """

    kind: str
    facts: Facts
    axes: list[str | None]
    event_dim: int = 0
    enclosed: bool = False
    mask: Any = True
    scale: Any = 1.0


@attrs.frozen(eq=False)
class Model:
    """A model's function with its arguments."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def run(
        self, value_of: Callable[[Message], Any], facts_of: Callable[[Message, Any], Facts]
    ) -> dict[str, Site]:
        """The sites, in the model's order. Any failure is an `InputError` that says where.

        Args:
            value_of: Gives the value of a latent site. In a scan it may give those of all steps.
            facts_of: Takes a sample site and its value at this step, as a JAX array. If it puts
                another value in the message, the model goes on with that one.
        """
        carriers: dict[str, _Carrier] = {}
        place = "before its first site"

        def substitute(message: Message) -> Any:
            nonlocal place
            if message["type"] == "plate":
                _require_whole(message)
            if message["type"] != "sample":
                return None
            place = f"at the site {message['name']!r}"
            return None if message["is_observed"] else value_of(message)

        def collect(message: Message) -> None:
            nonlocal place
            if message["type"] == "sample":
                name, fn, value = message["name"], message["fn"], _as_array(message["value"])
                facts = facts_of(message, value)
                shape = batch_shape(fn, _as_array(message["value"]))
                carriers[name] = _Carrier(shape, fn.event_shape, facts)
                message.update(fn=carriers[name], scale=None)
                place = f"after the site {name!r}"

        # The steps of a scan get no random key, so that a subsample there fails and is not fixed.
        # Sites and plates need none, and to make or split a key would compile several programs.
        key, keyless = np.zeros(2, np.uint32), ["control_flow", "sample", "plate"]
        model = handlers.seed(self.function, key, hide_types=keyless)
        model = handlers.substitute(model, substitute_fn=substitute)
        model = handlers.substitute(model, substitute_fn=collect)
        try:
            messages = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        except (mc.Error, MemoryError):
            raise
        except Exception as error:
            raise mc.InputError(_explanation(error, place)) from error
        sites = {name: _site(message, carriers) for name, message in messages.items()}
        return {name: site for name, site in sites.items() if site is not None}


class _Carrier(distributions.Distribution):
    """Holds a site's facts. A scan stacks them, and reads the new batch shape from `batch`."""

    arg_constraints = {"batch": distributions.constraints.real}  # noqa: RUF012
    pytree_data_fields = ("batch", "facts")

    def __init__(self, batch: tuple[int, ...], event: tuple[int, ...], facts: Facts) -> None:
        self.batch, self.facts = np.broadcast_to(False, batch), facts
        super().__init__(batch, event, validate_args=False)


def _as_array(value: Any) -> Any:
    """NumPyro compares a NumPy array with its bounds in NumPy, which fails if they are traced."""
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        value = value.astype(float).filled(np.nan)
    return jnp.asarray(np.asarray(value) if _is_foreign(value) else value)


def _is_foreign(value: Any) -> bool:
    """Whether it is an array of another library, such as a pandas column."""
    return hasattr(value, "__array__") and not isinstance(value, jax.Array)


def _require_whole(plate: Message) -> None:
    size, subsample_size = plate["args"]
    if subsample_size not in (None, size):
        raise mc.InputError(
            f"The plate {plate['name']!r} takes a subsample, which would give the posterior of "
            "only those data. Leave out its subsample_size."
        )


def _site(message: Message, carriers: dict[str, _Carrier]) -> Site | None:
    if message["type"] == "deterministic":
        try:
            value = _as_array(message["value"])
        except (TypeError, ValueError):  # A trace has no place for the likes of a dict.
            return None
        if jnp.iscomplexobj(value):
            return None
        return Site("deterministic", {"value": value}, _deterministic_axes(message, value.shape))
    if message["type"] != "sample":
        return None
    fn = message["fn"]
    carrier, mask = unwrap(fn)
    return Site(
        "observed" if message["is_observed"] else "latent",
        carrier.facts,
        _axes(message, fn.shape(), fn.event_dim),
        event_dim=fn.event_dim,
        enclosed=carrier is not carriers.get(message["name"]),
        mask=True if mask is None else mask,
        scale=1.0 if message["scale"] is None else message["scale"],
    )


def _axes(message: Message, shape: tuple[int, ...], event_dim: int) -> list[str | None]:
    axes: list[str | None] = [None] * len(shape)
    for plate in message.get("cond_indep_stack", ()):
        axis = len(shape) - event_dim + plate.dim
        if axis >= 0 and shape[axis] == plate.size:
            axes[axis] = plate.name
    if named := (message.get("infer") or {}).get("event_dims"):  # ArviZ's convention
        axes[-len(named) :] = named
    return axes


def _deterministic_axes(message: Message, shape: tuple[int, ...]) -> list[str | None]:
    """Such a site does not say which axes are an event's. A plate that fits two names neither."""
    axes, *others = (_axes(message, shape, event_dim) for event_dim in range(len(shape) + 1))
    if any(other != axes and set(other) == set(axes) for other in others):
        return _axes(message, shape, len(shape))
    return axes


def _explanation(error: Exception, place: str) -> str:
    """Names the site, and quotes the last line of the user's own code that ran."""
    libraries = (*map(sysconfig.get_path, ("stdlib", "purelib")), __file__.rpartition("tracing")[0])
    frames = traceback.extract_tb(error.__traceback__)
    lines = [each.line for each in frames if each.line and not each.filename.startswith(libraries)]
    quoted = f", in `{lines[-1]}`" if lines else ""
    reason = str(error).partition("\n")[0].rstrip(".")
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        reason += ". Write it with jax.numpy for numpy and math, and jnp.where for `if`"
    elif "subsample" in reason:
        reason = "a plate takes a subsample. Leave out its subsample_size"
    return f"This NumPyro model fails {place}{quoted}. {type(error).__name__}: {reason}."
