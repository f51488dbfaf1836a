"""A model's sites: what they are, and their densities at a point."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.distributions.transforms import biject_to

import mcframe as mc
from mcframe_numpyro.supports import is_constant, space_of, transform_of

Site = dict[str, Any]
_FREE = "_unconstrained"
_ROWS = 128  # points whose likelihoods are computed at once


class Sites:
    """A model with its arguments. Called on one point, it gives the log density and derived values.

    Attributes:
        spaces: The space of each variable.
        dims: The names of each site's axes, which are those of its plates.
    """

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        self.spaces: dict[str, mc.Space] = {}
        self.dims: dict[str, list[str | None]] = {}
        self._moving: set[str] = set()  # the latent sites whose support depends on others
        self._survey(self._enter)
        if not self.spaces:
            raise mc.InputError("This NumPyro model has no latent site, so nothing to sample.")
        self.observed()

    def __call__(self, point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        total, derived = 0.0, {}
        for name, site in self._at(point).items():
            if site["type"] == "sample":
                total += jnp.sum(_log_prob(site) * (1 if site["scale"] is None else site["scale"]))
            if name in self._moving:
                transform, u = biject_to(site["fn"].support), point[name + _FREE]
                total += jnp.sum(transform.log_abs_det_jacobian(u, site["value"]))
            if name in self._moving or (site["type"] == "deterministic" and _is_array(site)):
                derived[name] = site["value"]
        return total, derived

    def observed(self) -> dict[str, np.ndarray]:
        """The data as they are now. A site that holds imputed values is no data."""
        return {name: data[kept] for name, (data, kept) in self._observations().items()}

    def log_likelihood(self, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """That of each observation, at a batch of points."""
        observations = self._observations()

        def at(point: Mapping[str, Any]) -> dict[str, Any]:
            sites = self._at(point)
            return {name: _log_prob(sites[name])[kept] for name, (_, kept) in observations.items()}

        with jax.enable_x64(True):
            found = jax.jit(lambda x: jax.lax.map(at, x, batch_size=_ROWS))(dict(x))
        return {name: np.asarray(values) for name, values in found.items()}

    def _run(self, value_of: Callable[[Site], Any]) -> dict[str, Site]:
        def latent(site: Site) -> Any:
            return value_of(site) if site["type"] == "sample" and not site["is_observed"] else None

        model = handlers.substitute(handlers.seed(self._model, 0), substitute_fn=latent)
        return handlers.trace(model).get_trace(*self._args, **self._kwargs)

    def _at(self, point: Mapping[str, Any]) -> dict[str, Site]:
        def value_of(site: Site) -> Any:
            name = site["name"]
            if name not in self._moving:
                return point[name]
            step = site["infer"].get("_scan_current_index")
            u = point[name + _FREE]
            return biject_to(site["fn"].support)(u if step is None else u[step])

        return self._run(value_of)

    def _survey(self, visit: Callable[[Site], None]) -> None:
        """Visit each site of an abstract run, in which only what the latents affect is traced."""

        def run(zero: Any) -> None:
            def value_of(site: Site) -> Any:
                shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
                if site["fn"].support.is_discrete:
                    return jnp.full(shape, zero, int)
                transform = transform_of(site["name"], site["fn"].support)
                return transform(jnp.full(transform.inverse_shape(shape), zero))

            with jax.ensure_compile_time_eval():
                for site in self._run(value_of).values():
                    visit(site)

        with jax.enable_x64(True):
            jax.eval_shape(run, 0.0)

    def _enter(self, site: Site) -> None:
        name, value = site["name"], site["value"]
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise mc.InputError(
                f"The plate {name!r} takes a subsample, which would give the posterior of only "
                "those data. Leave out its subsample_size."
            )
        if site["type"] not in ("sample", "deterministic") or not _is_array(site):
            return
        self.dims[name] = _axes(site)
        if site["type"] == "deterministic" or site["is_observed"]:
            return
        support, shape = site["fn"].support, jnp.shape(value)
        if isinstance(_unwrapped(site["fn"]), distributions.Delta):
            raise mc.InputError(f"The site {name!r} is a Delta. Make it numpyro.deterministic.")
        if support.is_discrete or is_constant(support):
            self.spaces[name] = space_of(name, support, shape)
        else:
            self._moving.add(name)
            self.spaces[name + _FREE] = mc.Real(biject_to(support).inverse_shape(shape))

    def _observations(self) -> dict[str, tuple[np.ndarray, Any]]:
        """The data of each observed site, and an index of the entries that are not masked."""
        found = {}

        def visit(site: Site) -> None:
            if site["type"] != "sample" or not site["is_observed"] or not _is_array(site):
                return
            name, fn, data = site["name"], site["fn"], site["value"]
            mask = _mask(fn)
            if not is_constant((data, mask)) or not np.any(mask):
                return
            kept: Any = ...
            if not np.all(mask):
                batch = jnp.shape(data)[: jnp.ndim(data) - fn.event_dim]
                kept = np.broadcast_to(mask, np.broadcast_shapes(batch, fn.batch_shape))
                data = np.broadcast_to(data, kept.shape + fn.event_shape)
            if np.isnan(np.asarray(data, float)[kept]).any():
                raise mc.InputError(
                    f"The data of the site {name!r} hold NaN. Leave those out, mask them with "
                    "obs_mask=, or impute them."
                )
            found[name] = np.array(data), kept

        self._survey(visit)
        return found


def _is_array(site: Site) -> bool:
    """Not so a `factor`, whose value is empty, or a deterministic dict."""
    value = site["value"]
    return not isinstance(value, Mapping | None) and 0 not in jnp.shape(value)


def _log_prob(site: Site) -> Any:
    fn = site["fn"]
    # With obs_mask=, NumPyro leaves a flat, improper density on the latent twin of each observed
    # entry. The model never reads those, so any proper density leaves the posterior as it is.
    if site["name"].endswith("_unobserved") and not site["is_observed"]:
        fn = _unwrapped(fn)
    extra = [site["intermediates"]] if site["intermediates"] else []
    return fn.log_prob(site["value"], *extra)


def _unwrapped(fn: Any) -> Any:
    while isinstance(fn, distributions.MaskedDistribution | distributions.ExpandedDistribution):
        fn = fn.base_dist
    return fn


def _mask(fn: Any) -> Any:
    if fn is _unwrapped(fn):
        return True
    # NumPyro has no public name for a distribution's mask.
    return getattr(fn, "_mask", True) & _mask(fn.base_dist)


def _axes(site: Site) -> list[str | None]:
    shape = jnp.shape(site["value"])
    events = site["fn"].event_dim if site["type"] == "sample" else 0
    axes: list[str | None] = [None] * len(shape)
    for plate in site.get("cond_indep_stack", ()):
        axis = len(shape) - events + plate.dim
        if axis >= 0 and shape[axis] == plate.size:
            axes[axis] = plate.name
    if named := (site.get("infer") or {}).get("event_dims"):  # ArviZ's convention
        axes[-len(named) :] = named
    return axes
