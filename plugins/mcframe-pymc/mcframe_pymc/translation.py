"""A model's variables, density and data, apart from the model."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rvs_in_graph
from pytensor.compile.mode import Mode

import mcframe as mc
from mcframe_pymc.graphs import Graph, value_of, without_c
from mcframe_pymc.supports import continuous_space, discrete_space, is_constant

_ROWS = 128  # points whose likelihoods are computed at once


class Translation:
    """Called on one point, it gives the log density and the derived values.

    Attributes:
        spaces: The space of each variable.
        start: PyMC's initial point.
        observed: The data. So `dims` and `coords` are the model's.
    """

    def __init__(self, model: Any) -> None:
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.Model):
            raise mc.InputError(f"PymcModel needs a pm.Model, not {model!r:.80}.")
        if not model.free_RVs:
            raise mc.InputError("This PyMC model has no free variable, so nothing to sample.")
        self.spaces: dict[str, mc.Space] = {}
        self.start: dict[str, np.ndarray] = {}
        self.dims = {name: list(axes) for name, axes in model.named_vars_to_dims.items()}
        self.coords = {axis: each for axis, each in model.coords.items() if each is not None}
        with without_c():
            self.observed = {rv.name: _data(model, rv) for rv in model.observed_RVs}
            self._translate(model)
        self._density.translate()

    def __call__(self, point: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        value, *derived = self._density(*(point[name] for name in self.spaces))
        named = zip(self._derived, derived, strict=True)
        return value, {name: each for name, each in named if np.size(each)}

    def log_likelihood(self, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """That of each observation, at a batch of points."""
        if not self.observed:
            return {}

        def on_batch(arrays: list[Any]) -> Any:
            return jax.lax.map(lambda point: self._pointwise(*point), arrays, batch_size=_ROWS)

        with jax.enable_x64(True):
            found = jax.jit(on_batch)([x[name] for name in self.spaces])
        return dict(zip(self.observed, map(np.asarray, found), strict=True))

    def _translate(self, model: pm.Model) -> None:
        values, transforms = dict(model.rvs_to_values), dict(model.rvs_to_transforms)
        derived = list(model.deterministics)
        for rv, x, u in zip(model.free_RVs, *_initial_point(model), strict=True):
            transform, value = transforms[rv], values[rv]
            if transform and not is_constant(
                [transform.backward(value, *rv.owner.inputs)], model.basic_RVs
            ):
                self.spaces[value.name], self.start[value.name] = mc.Real(u.shape), u
                derived.append(rv)
                continue
            # The space takes over the transform, and the density is that of the variable itself.
            values[rv], transforms[rv], self.start[rv.name] = rv.type(rv.name), None, x
            self.spaces[rv.name] = (
                continuous_space(rv, transform, value, (x.shape, u.shape))
                if x.dtype.kind == "f"
                else discrete_space(rv, x.shape, model.basic_RVs)
            )
        maps = {"rvs_to_values": values, "rvs_to_transforms": transforms}
        terms = transformed_conditional_logp(model.free_RVs + model.observed_RVs, **maps)
        potentials = replace_rvs_by_values(model.potentials, **maps)
        outputs = replace_rvs_by_values(derived, **maps)
        for own, each in zip(model.potentials + derived, potentials + outputs, strict=True):
            if rvs_in_graph(each):
                raise mc.InputError(
                    f"{own.name!r} draws random numbers of its own. Make them a variable of the "
                    "model, or draw them after the run, with mc.predict."
                )
        inputs = [values[rv] for rv in model.free_RVs]
        total = pt.sum([_tensor(term).sum() for term in terms + potentials])
        self._derived = [each.name for each in derived]
        self._density = Graph(inputs, [total, *map(_tensor, outputs)])
        self._pointwise = Graph(inputs, [_tensor(each) for each in terms[len(inputs) :]])


def _tensor(variable: Any) -> Any:
    """It may have named axes, if it comes from `pymc.dims`."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def _data(model: pm.Model, rv: Any) -> np.ndarray:
    data = _tensor(model.rvs_to_values[rv])
    if rvs_in_graph(data):
        raise mc.InputError(
            f"The data of {rv.name!r} are random, as a Minibatch is. Give it the whole data."
        )
    return np.array(value_of(data))


def _initial_point(model: pm.Model) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The free variables, and their transformed values."""
    x = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=False,
    )
    found = pm.compile([], list(map(_tensor, x)), random_seed=0, mode=Mode("py", None))()
    free = model.initial_point(random_seed=0)
    return list(map(np.asarray, found)), [np.asarray(free[v.name]) for v in model.value_vars]
