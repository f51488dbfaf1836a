"""Learning about a model before a run: what in it is constant, and what the latent sites move."""

import zlib
from collections.abc import Callable, Collection
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np

from mcframe_numpyro.bounds import bounds_of, is_constant
from mcframe_numpyro.supports import constrain, free_shape
from mcframe_numpyro.tracing import Facts, Message, Model, Site

# The sizes of the unconstrained coordinates at the trial points. A model has no typical scale.
LEVELS = np.array([0.3, -0.7, 1.5, -3.0, 10.0, -30.0, 1e3, -1e5])


def shape_of(message: Message) -> tuple[int, ...]:
    """That of a latent site's value."""
    return message["fn"].shape(message["kwargs"].get("sample_shape", ()))


def value_at(message: Message, coordinates: Callable[[tuple[int, ...]], Any]) -> Any:
    """A value in a latent site's support, from a function that gives numbers of any shape."""
    fn, shape = message["fn"], shape_of(message)
    if not fn.support.is_discrete:
        return constrain(fn, coordinates(free_shape(fn, shape)))[0]
    low, high = bounds_of(fn) or (0, 0)
    return jnp.minimum(low + jnp.abs(coordinates(shape)), high).astype(int)


def trial_value(message: Message, level: Any) -> Any:
    """The value of a latent site at a trial point. Each site and entry has its own."""
    rng = np.random.default_rng(zlib.crc32(message["name"].encode()))
    return value_at(message, lambda shape: level * rng.standard_normal(shape))


def _any_value(message: Message, level: Any) -> Any:
    """A traced value of the right shape. A true one would have its map compiled op by op."""
    dtype = int if message["fn"].support.is_discrete else float
    return jax.lax.broadcast(level.astype(dtype), shape_of(message))


def at_each(function: Callable[[Any], Any], inputs: Any) -> Any:
    """The results of a JAX function, as NumPy arrays with one row for each of the inputs."""
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(lambda each: jax.lax.map(function, each))(inputs))


def survey(
    model: Model, facts_of: Callable[[Message, Any], Facts], *, settle: Collection[str]
) -> dict[str, Site]:
    """The sample and deterministic sites, whose facts are NumPy arrays if they are constant.

    A fact that a latent site moves is a `jax.ShapeDtypeStruct`. The `Site.mask` becomes the fact
    "mask". JAX tells the two kinds apart, as it traces only what the latent sites affect. But it
    traces all that leaves a `scan` or `cond`, so there the facts named in `settle` are compared
    between trial points.
    """

    def run(level: Any, value_of: Callable[[Message, Any], Any] = trial_value) -> dict[str, Site]:
        sites = model.run(lambda message: value_of(message, level), facts_of)
        return {
            name: attrs.evolve(site, facts=site.facts | {"mask": site.mask}, mask=True, scale=1.0)
            for name, site in sites.items()
        }

    found: dict[str, Site] = {}

    def abstract_run(level: Any) -> None:
        with jax.ensure_compile_time_eval():
            for name, site in run(level, _any_value).items():
                found[name] = attrs.evolve(site, facts=jax.tree.map(_if_constant, site.facts))

    with jax.enable_x64(True):
        jax.eval_shape(abstract_run, 0.0)
    doubtful = [
        (name, key)
        for name, site in found.items()
        for key, fact in site.facts.items()
        if site.enclosed and key in settle and moves(fact)
    ]

    def doubtful_facts(level: Any) -> list[Any]:
        sites = run(level)
        return [sites[name].facts[key] for name, key in doubtful]

    if doubtful:
        for (name, key), rows in zip(doubtful, at_each(doubtful_facts, LEVELS), strict=True):
            if all(np.array_equal(row, rows[0], equal_nan=True) for row in rows):
                found[name].facts[key] = np.array(rows[0])
    return found


def moves(*facts: Any) -> bool:
    """Whether any of these facts of a survey depends on a latent site."""
    return any(isinstance(fact, jax.ShapeDtypeStruct) for fact in facts)


def _if_constant(fact: Any) -> Any:
    return np.array(fact) if is_constant(fact) else jax.ShapeDtypeStruct(fact.shape, fact.dtype)
