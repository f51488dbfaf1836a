"""A model's prior, as a distribution on its variables."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import attrs
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

import mcframe as mc
from mcframe_numpyro.bounds import is_constant
from mcframe_numpyro.masks import unwrap
from mcframe_numpyro.supports import free_draw
from mcframe_numpyro.survey import value_at
from mcframe_numpyro.tracing import Facts, Message, Model
from mcframe_numpyro.variables import FREE, Variables

Batch = dict[str, np.ndarray]

_ROWS = 256  # draws that one call of the compiled program makes


@attrs.frozen(eq=False)
class Prior(mc.JaxDensity, mc.Distribution):
    """The density of the latent sites, which may lack a constant, and draws of them."""

    draws: Callable[[np.random.Generator, int], Batch]

    def draw(self, rng: np.random.Generator, n: int) -> Batch:
        return self.draws(rng, n)


class PriorDraws:
    """Runs the model forward, with each observed site held at its data.

    A site with no proper prior is refused at once, by name.

    Args:
        model: The model.
        variables: Those that stand for its latent sites.
        imputed: The latent sites that `obs_mask=` added, whose masked entries have a density.
    """

    def __init__(self, model: Model, variables: Variables, imputed: Collection[str]) -> None:
        self._model, self._variables, self._imputed = model, variables, imputed
        with jax.enable_x64(True):
            jax.eval_shape(lambda seed: self._draw(seed), np.int64(0))

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_compiled"}

    def __call__(self, rng: np.random.Generator, n: int) -> Batch:
        seeds = rng.integers(2**63, size=(max(1, -(-n // _ROWS)), _ROWS))
        with jax.enable_x64(True):
            batches = [jax.device_get(self._compiled(each)) for each in seeds]
        return {
            name: np.concatenate([each[name] for each in batches])[:n].astype(space.dtype)
            for name, space in self._variables.spaces.items()
        }

    @functools.cached_property
    def _compiled(self) -> Callable[[np.ndarray], dict[str, Any]]:
        return jax.jit(jax.vmap(self._draw))

    def _draw(self, seed: Any) -> dict[str, Any]:
        seeded = handlers.seed(self._model.function, jax.random.key(seed))
        sites = attrs.evolve(self._model, function=seeded).run(self._value_of, self._facts_of)
        for name, site in sites.items():
            if site.kind == "latent" and not _is_one(site.scale):  # around a whole scan
                raise _improper(name, "is raised to a power by handlers.scale")
        return {
            name + FREE if name in self._variables.mapped else name: site.facts["draw"]
            for name, site in sites.items()
            if "draw" in site.facts
        }

    def _value_of(self, message: Message) -> Any:
        name, fn, options = message["name"], message["fn"], message["kwargs"]
        if name in self._variables.fixed:
            return value_at(message, jnp.zeros)
        with jax.ensure_compile_time_eval():
            mask = None if name in self._imputed else unwrap(fn).mask
        if mask is not None and is_constant(mask) and not np.asarray(mask).all():
            raise _improper(name, "is flat where it is masked")
        if not _is_one(message["scale"]):
            raise _improper(name, "is raised to a power by handlers.scale")
        try:
            return fn.sample(options["rng_key"], options.get("sample_shape", ()))
        except NotImplementedError as error:
            kind = type(unwrap(fn).base).__name__
            raise _improper(name, f"is {kind}, which has no draws") from error

    def _facts_of(self, message: Message, value: Any) -> Facts:
        name = message["name"]
        if name in self._variables.mapped:
            key = jax.random.fold_in(message["kwargs"]["rng_key"], 2**31)
            return {"draw": free_draw(key, message["fn"], value)}
        return {"draw": value} if name in self._variables.spaces else {}


def _is_one(scale: Any) -> bool:
    return scale is None or (is_constant(scale) and bool(np.all(np.asarray(scale) == 1)))


def _improper(name: str, fault: str) -> mc.InputError:
    return mc.InputError(
        f"The evidence needs a proper prior that can be drawn from, and that of the site {name!r} "
        f"{fault}. Give it a distribution that says what values are plausible. mc.Sampler needs "
        "none, but gives no evidence."
    )
