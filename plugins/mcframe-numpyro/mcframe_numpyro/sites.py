"""A model's joint density and pointwise likelihood, at the points of mcframe's variables."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mcframe as mc
from mcframe_numpyro.densities import counted, log_density, unmasked_log_density
from mcframe_numpyro.imputation import unread_entries
from mcframe_numpyro.masks import last_axes, unwrap
from mcframe_numpyro.observations import observations_of
from mcframe_numpyro.prior import PriorDraws
from mcframe_numpyro.supports import constrain
from mcframe_numpyro.survey import value_at
from mcframe_numpyro.tracing import Facts, Message, Model, Site
from mcframe_numpyro.variables import FREE, variables_of

_ROWS = 128  # points whose likelihoods are computed at once


class Sites:
    """Called on one point, it gives the model's log density and derived values.

    Attributes:
        variables: Those that stand for the latent sites.
        observations: The data of each observed site, as `observed` last found them.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.variables = model, variables_of(model)
        if not (spaces := self.variables.spaces):
            raise mc.InputError("This NumPyro model has no latent site, so nothing to sample.")
        self.observations = observations_of(model)
        self._unread = unread_entries(model, [*spaces, *self.variables.mapped])
        with jax.enable_x64(True):  # A density that cannot be traced is refused now, by name.
            shapes = {name: jax.ShapeDtypeStruct(s.shape, s.dtype) for name, s in spaces.items()}
            jax.eval_shape(lambda point: self(point), shapes)

    def __call__(self, point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        return self._part(("latent", "observed"), point)

    def prior_part(self, point: Mapping[str, Any]) -> Any:
        """The log density of the latent sites. Overflow, far out in a tail, gives -inf."""
        total = self._part(("latent",), point)[0]
        return jnp.where(total < jnp.inf, total, -jnp.inf)

    def likelihood_part(self, point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The log density of the data plus the factors, and the derived values."""
        return self._part(("observed",), point)

    def _part(self, kinds: tuple[str, ...], point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The log density of the sites of these kinds, and all the derived values."""
        total, derived = 0.0, {}
        for name, site in self._at(point).items():
            facts = site.facts
            if "value" in facts and facts["value"].size:
                derived[name] = facts["value"]
            if site.kind not in kinds:
                continue
            total += jnp.sum(_weighted(facts["weighted"], site.scale, site.mask))
            if name in self.variables.mapped:
                total += jnp.sum(facts["log_jacobian"])
            if name in self._unread:
                spare = self._unread[name] & ~(facts["counted"] & site.mask)
                total += jnp.sum(jnp.where(spare, facts["unmasked"], 0.0))
        return total, derived

    def prior_draws(self) -> PriorDraws:
        """What draws from the prior, given the model's data as they are now."""
        return PriorDraws(self._model, self.variables, set(self._unread))

    def observed(self) -> dict[str, np.ndarray]:
        """The data as they are now."""
        self.observations = observations_of(self._model)
        return {name: each.data for name, each in self.observations.items()}

    def log_likelihood(self, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """That of each observation, at a batch of points. As in NumPyro, it has no `scale`."""
        observations = observations_of(self._model)

        def at(point: Mapping[str, Any]) -> dict[str, Any]:
            sites = self._at(point)
            return {
                name: jnp.where(sites[name].mask, sites[name].facts["terms"], 0.0)[each.index]
                for name, each in observations.items()
            }

        with jax.enable_x64(True):
            found = jax.jit(lambda x: jax.lax.map(at, x, batch_size=_ROWS))(dict(x))
        return {name: np.asarray(values) for name, values in found.items()}

    def _at(self, point: Mapping[str, Any]) -> dict[str, Site]:
        def value_of(message: Message) -> Any:
            name = message["name"]
            if name in self.variables.fixed:
                return value_at(message, jnp.zeros)
            return point[name + FREE if name in self.variables.mapped else name]

        return self._model.run(value_of, self._facts_of)

    def _facts_of(self, message: Message, value: Any) -> Facts:
        name, fn, facts = message["name"], message["fn"], {}
        if name in self.variables.mapped:
            value, facts["log_jacobian"] = constrain(fn, value)
            facts["value"] = message["value"] = value
        elif name in self.variables.fixed:
            facts["value"] = value
        kept = True
        if unwrap(fn).mask is not None and 0 not in fn.event_shape:
            kept = counted(fn, value).any(last_axes(fn.event_dim))
        if name in self._unread:
            facts["unmasked"] = unmasked_log_density(fn, value)
            facts["counted"] = jnp.broadcast_to(kept, facts["unmasked"].shape)
        terms, scale = log_density(fn, value), message["scale"]
        weighted = _weighted(terms, 1.0 if scale is None else scale, kept)
        return facts | {"terms": terms, "weighted": weighted}


def _weighted(terms: Any, scale: Any, mask: Any) -> Any:
    """Neither the log density nor the weight of a masked entry is read, as either may be NaN."""
    if mask is True:
        return terms * scale
    return jnp.where(mask, terms, 0.0) * jnp.where(mask, scale, 0.0)
