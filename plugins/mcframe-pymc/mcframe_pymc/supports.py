"""The space of a random variable."""

import math
import warnings
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
import pymc as pm
import pytensor
from pymc.logprob import transforms
from pytensor.graph import ancestors

import mcframe as mc
from mcframe_pymc.graphs import Graph, as_tensor, value_of

_FREE = -np.inf, np.inf
# The bounds of a discrete distribution, from its parameters. Any other is searched without bounds.
_RANGES = {
    pm.Bernoulli: lambda p: (0, 1),
    pm.BetaBinomial: lambda n, alpha, beta: (0, n),
    pm.Binomial: lambda n, p: (0, n),
    pm.Categorical: lambda p: (0, pm.draw(p.shape[-1], mode="FAST_COMPILE") - 1),
    pm.DiscreteUniform: lambda low, high: (low, high),
    pm.Geometric: lambda p: (1, np.inf),
    pm.HyperGeometric: lambda good, bad, n: (0, n),
    pm.NegativeBinomial: lambda n, p: (0, np.inf),
    pm.Poisson: lambda mu: (0, np.inf),
}
_WITH_POINT_MASSES = {"CensoredRV", "DiracDeltaRV", "_HurdleRV"}  # the classes of their Ops


def is_constant(graphs: Collection[Any], rvs: Collection[Any]) -> bool:
    """Whether the graphs depend on none of the random variables."""
    return set(rvs).isdisjoint(ancestors([as_tensor(each) for each in graphs]))


def space_and_start(model: pm.Model, rv: Any, u: np.ndarray) -> tuple[mc.Space, np.ndarray]:
    """The space of a variable, and the point in it whose transformed value is `u`."""
    if u.dtype.kind != "f":
        return _discrete_space(rv, u.shape, model.basic_RVs), u.astype(np.int64)
    if type(rv.owner.op).__name__ in _WITH_POINT_MASSES:
        warnings.warn(
            f"The continuous variable {rv.name!r} has probability on single points, which no draw "
            "will hit, so the estimates leave those points out. Sample it without them, and apply "
            "pm.math.clip or pm.math.switch in a pm.Deterministic.",
            mc.ConvergenceWarning,
            stacklevel=2,
        )
    transform, u = model.rvs_to_transforms[rv], u.astype(np.float64)
    if transform is None:
        return mc.Real(u.shape), u
    # Constants such as √n must be doubles, or the map and its inverse disagree.
    with pytensor.config.change_flags(floatX="float64"):
        value = model.rvs_to_values[rv].type.clone(dtype="float64")
        x = value_of(transform.backward(value.make_constant(u), *rv.owner.inputs))
        space = _box(rv, transform, x.shape) or _image(rv, transform, value, u.shape)
    return space, x


def _box(rv: Any, transform: Any, shape: tuple[int, ...]) -> mc.Space | None:
    """One of mcframe's own spaces, if the transform bounds the entries one by one."""
    if isinstance(transform, transforms.LogTransform):
        return mc.Positive(shape)
    if isinstance(transform, transforms.LogOddsTransform):
        return mc.Interval(0, 1, shape)
    if isinstance(transform, transforms.CircularTransform):
        return mc.Periodic(-np.pi, np.pi, shape)
    if isinstance(transform, transforms.IntervalTransform) and hasattr(transform, "args_fn"):
        sides = zip(transform.args_fn(*rv.owner.inputs), _FREE, strict=True)
        low, high = (far if side is None else value_of(side) for side, far in sides)
        return mc.Interval(_spread(low, shape), _spread(high, shape), shape)
    return None


def _image(rv: Any, transform: Any, value_type: Any, free: tuple[int, ...]) -> mc.Space:
    """The image of PyMC's own map, from transformed values of this type and shape."""
    u, x, inputs = value_type(), rv.type.clone(dtype="float64")(), rv.owner.inputs
    log_jacobian = as_tensor(transform.log_jac_det(u, *inputs)).sum()
    forward = Graph([u], [as_tensor(transform.backward(u, *inputs)), log_jacobian])
    inverse = Graph([x], [as_tensor(transform.forward(x, *inputs))])
    space = mc.JaxSpace(
        lambda u: tuple(forward(u.reshape(free))), lambda x: inverse(x)[0], math.prod(free)
    )
    jax.eval_shape(inverse, jax.ShapeDtypeStruct(space.shape, np.float64))  # to fail now, if ever
    return space


def _discrete_space(rv: Any, shape: tuple[int, ...], rvs: Collection[Any]) -> mc.Space:
    """Integers, within those of the distribution's bounds that no other variable moves."""
    op = rv.owner.op
    if getattr(op, "ndim_supp", 0):
        raise mc.InputError(
            f"The entries of the discrete variable {rv.name!r} are tied to each other, so they "
            "cannot be moved one at a time. Sum it out of the model."
        )
    bounds = _FREE
    for kind, of in _RANGES.items():
        if isinstance(op, kind):
            bounds = of(*op.dist_params(rv.owner))
    sides = zip(bounds, _FREE, strict=True)
    low, high = (value_of(side) if is_constant([side], rvs) else far for side, far in sides)
    return mc.Integer(_spread(low, shape), _spread(high, shape), shape)


def _spread(bound: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A bound for each entry, in 64 bits: PyTensor keeps a constant in as few as it fits."""
    bound = np.asarray(bound)
    return np.broadcast_to(bound.astype(np.float64 if bound.dtype.kind == "f" else np.int64), shape)
