"""A model's variables, density and data, apart from the model."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import transformed_conditional_logp
from pytensor.compile import SharedVariable
from pytensor.graph import ancestors, clone_replace, graph_inputs, graph_replace
from scipy.sparse import issparse

import mcframe as mc
from mcframe_pymc.errors import blaming
from mcframe_pymc.graphs import Graph, as_tensor, folding_constants, value_of
from mcframe_pymc.operations import is_random
from mcframe_pymc.prior import PriorDraws
from mcframe_pymc.supports import is_constant, space_and_start

_ROWS = 128  # points whose likelihoods are computed at once
_ROUNDING = 1e-4  # the mean, as a share of the largest entry, that centring in float32 may leave


class Translation:
    """Called on one point, it gives the log density and the derived values.

    Attributes:
        spaces: The space of each variable.
        start: PyMC's initial point.
        chosen_starts: The variables that the user gave an `initval`.
        observed: The data. So `dims` and `coords` are the model's.
        derived_names: The deterministics, and the variables whose bounds depend on others.
        constants: The value of each `pm.Data` that is not merely observed.
        prior_draws: Draws from the prior.
    """

    def __init__(self, model: Any) -> None:
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.Model):
            raise mc.InputError(f"PymcModel needs a pm.Model, not {model!r:.80}.")
        if not model.free_RVs:
            raise mc.InputError("This PyMC model has no free variable, so nothing to sample.")
        self.spaces: dict[str, mc.Space] = {}
        self.start: dict[str, np.ndarray] = {}
        initvals = model.rvs_to_initial_values.items()
        self.chosen_starts = {rv.name for rv, initval in initvals if initval is not None}
        self.dims = {name: list(axes) for name, axes in model.named_vars_to_dims.items()}
        self.coords = {axis: each for axis, each in model.coords.items() if each is not None}
        with folding_constants(), jax.enable_x64(True):
            self.observed = {rv.name: _data(model, rv) for rv in model.observed_RVs}
            self.constants = _constants(model)
            self._translate(model, *self._choose_variables(model))

    def __call__(self, point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        return self._with_derived(*self._density(*(point[name] for name in self.spaces)))

    def prior_part(self, point: Mapping[str, Any]) -> Any:
        """The log density of the free variables. Overflow, far out in a tail, gives -inf."""
        total = self._parts(*(point[name] for name in self.spaces))[0]
        return jax.numpy.where(total < np.inf, total, -np.inf)

    def likelihood_part(self, point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The log density of the data plus the potentials, and the derived values."""
        return self._with_derived(*self._parts(*(point[name] for name in self.spaces))[1:])

    def _with_derived(self, value: Any, *derived: Any) -> tuple[Any, dict[str, Any]]:
        named = zip(self.derived_names, derived, strict=True)
        return value, {name: each for name, each in named if np.size(each)}

    def log_likelihood(self, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """That of each observation, at a batch of points."""
        if not self.observed:
            return {}

        def on_batch(arrays: list[Any]) -> Any:
            return jax.lax.map(lambda point: self._pointwise(*point), arrays, batch_size=_ROWS)

        with jax.enable_x64(True):
            found = jax.jit(on_batch)([np.asarray(x[k], s.dtype) for k, s in self.spaces.items()])
        return dict(zip(self.observed, map(np.asarray, found), strict=True))

    def _choose_variables(self, model: pm.Model) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """Fill `spaces` and `start`, and give each random variable's value and transform."""
        values, transforms = dict(model.rvs_to_values), dict(model.rvs_to_transforms)
        with blaming("the model's initial point"):
            initial = model.initial_point(random_seed=0)
        for rv in model.free_RVs:
            transform, value = transforms[rv], values[rv]
            u = np.asarray(initial[value.name])
            with blaming(f"the variable {rv.name!r}"):
                if transform and not is_constant(
                    [transform.backward(value, *rv.owner.inputs)], model.basic_RVs
                ):
                    self.spaces[value.name], self.start[value.name] = mc.Real(u.shape), u
                    continue
                # The space takes over the transform, so the density is that of the variable itself.
                self.spaces[rv.name], self.start[rv.name] = space_and_start(model, rv, u)
                values[rv], transforms[rv] = rv.type(rv.name), None
        return values, transforms

    def _translate(
        self, model: pm.Model, values: dict[Any, Any], transforms: dict[Any, Any]
    ) -> None:
        terms = _log_densities(model, values, transforms)
        terms |= {each.name: _of_values(each, values, transforms) for each in model.potentials}
        named = model.deterministics + [rv for rv in model.free_RVs if transforms[rv]]
        derived = {each.name: _of_values(each, values, transforms) for each in named}
        inputs = [values[rv] for rv in model.free_RVs]
        total = pt.sum([term.sum() for term in terms.values()])
        self.derived_names = list(derived)
        self._density = Graph(inputs, [total, *derived.values()])
        self._pointwise = Graph(inputs, [terms[name] for name in self.observed])
        priors = {rv.name for rv in model.free_RVs}
        sums = [
            pt.sum([term.sum() for name, term in terms.items() if (name in priors) == is_prior])
            for is_prior in (True, False)
        ]
        self._parts = Graph(inputs, [*sums, *derived.values()])
        self.prior_draws = PriorDraws(model, self.spaces, transforms)
        point = [jax.ShapeDtypeStruct(space.shape, space.dtype) for space in self.spaces.values()]
        try:
            jax.eval_shape(self._density, *point)
        except Exception:
            # One part at a time is slower, but tells which of them is at fault.
            for name, graph in [*terms.items(), *derived.items()]:
                with blaming(repr(name)):
                    jax.eval_shape(Graph(inputs, [graph]), *point)
            with blaming("the sum of the model's log densities"):
                raise


def _log_densities(
    model: pm.Model, values: dict[Any, Any], transforms: dict[Any, Any]
) -> dict[str, Any]:
    """The graph of each random variable's log density, given its parents."""
    # In PyMC 5, `pm.sample_posterior_predictive` lists the observed variables a second time.
    rvs = list(dict.fromkeys(model.basic_RVs))
    maps = {"rvs_to_values": values, "rvs_to_transforms": transforms}
    try:
        terms = transformed_conditional_logp(rvs, **maps)
    except Exception:
        for rv in rvs:
            with blaming(f"the density of {rv.name!r}"):
                pm.logp(rv, rv.type(), warn_rvs=False)
        with blaming(f"the joint density of {', '.join(repr(rv.name) for rv in rvs):.200}"):
            raise
    found = {rv.name: as_tensor(term) for rv, term in zip(rvs, terms, strict=True)}
    for rv in rvs:
        if _sums_to_zero(model, rv):
            found[rv.name] = _without_zero_sum_check(found[rv.name])
    return found


def _sums_to_zero(model: pm.Model, rv: Any) -> bool:
    """Whether the variable's space, or its data, make its sum zero but for rounding."""
    if rv in model.observed_RVs and isinstance(rv.owner.op, pm.ZeroSumNormal):
        data, axes = _data(model, rv), range(-rv.owner.op.ndim_supp, 0)
        return all((abs(data.mean(axis)) <= _ROUNDING * abs(data).max()).all() for axis in axes)
    return getattr(model.rvs_to_transforms.get(rv), "name", None) == "zerosum"


def _without_zero_sum_check(term: Any) -> Any:
    """The log density without PyMC's check, whose absolute tolerance can reject rounding."""
    checked = [
        each
        for each in ancestors([term])
        if each.owner and "zerosum" in getattr(each.owner.op, "msg", "")
    ]
    return graph_replace(term, {each: each.owner.inputs[0] for each in checked})


def _of_values(graph: Any, values: dict[Any, Any], transforms: dict[Any, Any]) -> Any:
    """The graph as a function of the values of the random variables in it."""

    def value(rv: Any) -> Any:
        own = values[rv]
        if transform := transforms.get(rv):  # Its bounds bring in further random variables.
            own = replaced(transform.backward(own, *rv.owner.inputs))
        return rv.type.filter_variable(own.astype(rv.dtype), allow_convert=True)

    def replaced(graph: Any) -> Any:
        rvs = [each for each in ancestors([graph], blockers=values) if each in values]
        return clone_replace([graph], {rv: value(rv) for rv in rvs})[0]

    with blaming(repr(graph.name)):
        return as_tensor(replaced(graph))


def _constants(model: pm.Model) -> dict[str, np.ndarray]:
    read = set(ancestors([*model.basic_RVs, *model.deterministics, *model.potentials]))
    only_observed = set(ancestors([model.rvs_to_values[rv] for rv in model.observed_RVs])) - read
    values = {
        each.name: each.get_value() if isinstance(each, SharedVariable) else value_of(each)
        for each in model.data_vars
        if each not in only_observed
    }
    # ArviZ has no place for a sparse matrix.
    return {name: each for name, each in values.items() if not issparse(each)}


def _data(model: pm.Model, rv: Any) -> np.ndarray:
    data = model.rvs_to_values[rv]
    if any(map(is_random, graph_inputs([data]))):
        raise mc.InputError(
            f"The data of {rv.name!r} are random, as a Minibatch is. Give it the whole data."
        )
    with blaming(f"the data of {rv.name!r}"):
        return np.array(value_of(data))
