"""The space of a random variable."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import transforms
from pytensor.graph import ancestors

import mcframe as mc
from mcframe_pymc.graphs import Graph, value_of

_FREE = -np.inf, np.inf
# The bounds of a discrete distribution, from its parameters. Any other is searched without bounds.
_RANGES = {
    pm.Bernoulli: lambda p: (0, 1),
    pm.BetaBinomial: lambda n, alpha, beta: (0, n),
    pm.Binomial: lambda n, p: (0, n),
    pm.DiscreteUniform: lambda low, high: (low, high),
    pm.Geometric: lambda p: (1, np.inf),
    pm.NegativeBinomial: lambda n, p: (0, np.inf),
    pm.Poisson: lambda mu: (0, np.inf),
}


def is_constant(graphs: Collection[Any], rvs: Collection[Any]) -> bool:
    """Whether the graphs depend on none of the random variables."""
    return set(rvs).isdisjoint(ancestors([pt.as_tensor(each) for each in graphs]))


def continuous_space(rv: Any, transform: Any, u: Any, shapes: tuple[Any, Any]) -> mc.Space:
    """One of mcframe's own if the entries are bounded one by one, and else PyMC's map.

    `u` is the transformed variable, and `shapes` are those of `rv` and of that.
    """
    (shape, free), inputs = shapes, rv.owner.inputs
    if transform is None:
        return mc.Real(shape)
    if isinstance(transform, transforms.LogTransform):
        return mc.Positive(shape)
    if isinstance(transform, transforms.LogOddsTransform):
        return mc.Interval(0, 1, shape)
    if isinstance(transform, transforms.CircularTransform):
        return mc.Periodic(-np.pi, np.pi, shape)
    if isinstance(transform, transforms.IntervalTransform):
        sides = zip(transform.args_fn(*inputs), _FREE, strict=True)
        low, high = (far if side is None else value_of(side) for side, far in sides)
        return mc.Interval(np.broadcast_to(low, shape), np.broadcast_to(high, shape), shape)
    vector, x = pt.tensor(shape=(math.prod(free),)), pt.tensor(shape=shape)
    u = vector.reshape(free).astype(u.dtype)
    onto = [transform.backward(u, *inputs), transform.log_jac_det(u, *inputs).sum()]
    forward, inverse = Graph([vector], onto), Graph([x], [transform.forward(x, *inputs)])
    return mc.JaxSpace(lambda u: tuple(forward(u)), lambda x: inverse(x)[0], math.prod(free))


def discrete_space(rv: Any, shape: tuple[int, ...], rvs: Collection[Any]) -> mc.Space:
    """Integers, within those of the distribution's bounds that no other variable moves."""
    op = rv.owner.op
    if getattr(op, "ndim_supp", 0):
        raise mc.InputError(
            f"The discrete variable {rv.name!r} cannot be sampled, as its entries are tied to each "
            "other. Sum it out of the model."
        )
    bounds = _FREE
    if isinstance(op, pm.Categorical):
        bounds = 0, pm.draw(op.dist_params(rv.owner)[0].shape[-1], mode="FAST_COMPILE") - 1
    for kind, of in _RANGES.items():
        if isinstance(op, kind):
            bounds = of(*op.dist_params(rv.owner))
    sides = zip(bounds, _FREE, strict=True)
    low, high = (value_of(side) if is_constant([side], rvs) else far for side, far in sides)
    return mc.Integer(np.broadcast_to(low, shape), np.broadcast_to(high, shape), shape)
