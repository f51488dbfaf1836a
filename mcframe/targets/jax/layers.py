"""The layers of a learned map in JAX, for points that are the columns of an array `(d, lanes)`.

What burn-in tunes is an argument of the compiled program, and no part of it. Arrays whose length
is tuned are padded, so that tuning again seldom changes a shape. The formulas are those of the
classes in `mcframe.transforms`.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcframe.core.types import Array
from mcframe.transforms.conditional import Conditional
from mcframe.transforms.following import Following
from mcframe.transforms.hierarchical import LINKS, Hierarchical
from mcframe.transforms.linear import Linear
from mcframe.transforms.marginal import Marginal
from mcframe.transforms.quantile import QuantileMap
from mcframe.transforms.transform import Transform

_DENSE_UP_TO = 128  # dimensions, at which a full matrix costs little, and serves for any rank


class Layer(NamedTuple):
    """A layer, cut into what is compiled and what is passed in.

    Attributes:
        forward: From `fixed`, the parameters and z, to x and each point's log Jacobian but for a
            constant.
        parameters: If they have `"rows"`, z and x are only those coordinates, in that order. Rows
            beyond the last coordinate are padding.
    """

    forward: Callable[[Any, dict[str, Any], Any], tuple[Any, Any]]
    parameters: dict[str, Any]
    fixed: Hashable = None

    @property
    def form(self) -> str:
        """The same for two layers that one compiled program can serve."""
        shapes = {name: np.shape(each) for name, each in self.parameters.items()}
        return f"{self.forward.__name__} {self.fixed} {shapes}"

    def applied(self, parameters: dict[str, Any], z: Any) -> tuple[Any, Callable[[Any], Any]]:
        """x, and the pull-back of a gradient, at a cost that goes by the rows that it changes."""
        rows = parameters.get("rows")

        def read(array: Any) -> Any:
            return array if rows is None else array.at[rows].get(mode="fill", fill_value=0)

        def written(array: Any, own: Any) -> Any:
            return (
                own if rows is None else array.at[rows].set(own, mode="drop", unique_indices=True)
            )

        (x, total), back = jax.vjp(functools.partial(self.forward, self.fixed, parameters), read(z))
        return written(z, x), lambda g: written(g, back((read(g), jnp.ones_like(total)))[0])


def in_jax(layers: Sequence[Transform], dimension: int) -> list[Layer] | None:
    """None if one is of a kind that is not known here, such as a user's."""
    if any(type(each) not in _CONVERSIONS for each in layers):
        return None
    return [_converted(each, dimension) for each in layers]


def _converted(layer: Transform, dimension: int) -> Layer:
    found = _CONVERSIONS[type(layer)](layer)
    if "rows" in found.parameters:
        rows = found.parameters["rows"]
        found.parameters["rows"] = np.where(rows < 0, dimension + np.arange(len(rows)), rows)
    return found


def _padded(array: Array, axis: int = 0, value: float = 0, least: int = 8) -> Array:
    """Lengthened to a power of two."""
    shape = list(array.shape)
    shape[axis] = max(least, 1 << (shape[axis] - 1).bit_length()) - shape[axis]
    return np.concatenate([array, np.full(shape, value, array.dtype)], axis)


def _column(values: Any, value: float = 0) -> Array:
    return _padded(np.asarray(values, float), value=value)[:, None]


def _of_linear(layer: Linear) -> Layer:
    parameters, size = {"centre": layer.centre[:, None]}, len(layer.scales)
    if size <= _DENSE_UP_TO and (layer.axes is not None or np.any(layer.scales != 1)):
        return Layer(_linear, parameters | {"root": layer.stretch(np.eye(size)).T.copy()})
    if layer.axes is not None:
        # Each axis is costly, so they are padded only to a multiple of eight.
        spare = np.zeros((-len(layer.axes) % 8, size))
        back = np.vstack([layer.axes * (layer.stretches[:, None] - 1), spare]).T.copy()
        parameters |= {"axes": np.vstack([layer.axes, spare]), "back": back}
    return Layer(_linear, parameters | {"scales": layer.scales[:, None]})


def stretch(p: dict[str, Any], z: Any) -> Any:
    """`Linear.stretch`."""
    if "root" in p:
        return p["root"] @ z
    return p["scales"] * (z + p["back"] @ (p["axes"] @ z) if "axes" in p else z)


def _linear(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    return p["centre"] + stretch(p, z), 0.0


def _of_hierarchical(layer: Hierarchical) -> Layer:
    scale, effects = layer.scale, layer.effects
    bend = np.zeros(len(effects)) if layer.bend is None else layer.bend
    origin = LINKS[scale.link](np.array(scale.centre), scale.centre, scale.width)[0]
    rows = [scale.column], _padded(layer.parents, value=-1), _padded(effects, value=-1)
    parameters = {
        "rows": np.concatenate(rows).astype(int),
        "link": np.array([scale.centre, scale.width, scale.exponent, origin]),
        "terms": np.array([_column(layer.a, 1), *map(_column, (layer.b, *layer.intercepts, bend))]),
        "slopes": np.concatenate(_padded(_padded(layer.slopes, 1), 2).mT),
    }
    if layer.basis is not None:
        parameters |= {"basis": _padded(_padded(layer.basis.T), 1), "centre": _column(layer.centre)}
    return Layer(_hierarchical, parameters, scale.link)


_LOG_OF_SCALE: dict[str, Callable[[Any, Any, Any], Any]] = {
    "log": lambda h, centre, width: h,
    "logit": lambda h, centre, width: jax.nn.log_sigmoid(h),
    "plain": lambda h, centre, width: jnp.log(jnp.abs(h)),
    "saturating": lambda h, centre, width: jnp.tanh((h - centre) / width),
}


def _hierarchical(link: str, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    (centre, width, exponent, origin), (a, b, m0, m1, m2) = p["link"], p["terms"]
    given, own = z[: -len(a)], z[-len(a) :]
    root = jnp.exp(exponent / 2 * (_LOG_OF_SCALE[link](given[0], centre, width) - origin))
    w, by_parents = root**2, (p["slopes"] @ given[1:]).reshape(2, *own.shape)
    sd = jax.lax.rsqrt(precision := a + b * w)
    u = ((m0 + by_parents[0] + w * (m1 + by_parents[1]) + root * m2) * sd + own) * sd
    x = p["centre"] + p["basis"] @ u if "basis" in p else u
    return jnp.concatenate([given, x]), -jnp.log(precision).sum(axis=0) / 2


def _of_conditional(layer: Conditional) -> Layer:
    parameters = {
        "rows": np.append(layer.scales, layer.effects),
        "centre": layer.centre[:, None],
        "width": layer.width[:, None],
        "coefficients": layer.coefficients.T.copy(),
    }
    return Layer(_conditional, parameters, int(layer.powers.max()))


def _conditional(degree: int, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    scales, own = jnp.split(z, [len(p["centre"])])
    t, r = jnp.tanh((scales - p["centre"]) / p["width"]), len(own)
    every = itertools.product(range(degree + 1), repeat=len(t))
    terms = _monomials(t, np.array([each for each in every if sum(each) <= degree]), degree)
    mean, log_sd, lower = jnp.split(p["coefficients"] @ terms, [r, 2 * r])
    noise = jnp.exp(log_sd) * own
    x = mean + noise + (lower.reshape(r, r, -1) * noise).sum(axis=1)
    return jnp.concatenate([scales, x]), log_sd.sum(axis=0)


def _monomials(t: Any, powers: Array, degree: int) -> Any:
    """Products `(terms, lanes)`, built up by selection, which is quicker than a general power."""
    factors = jnp.ones((*powers.shape, t.shape[1]))
    for power in range(degree):
        factors *= jnp.where(powers[..., None] > power, t, 1)
    return functools.reduce(jnp.multiply, jnp.unstack(factors, axis=1))


def _of_marginal(layer: Marginal) -> Layer:
    table = np.array([layer.centre, layer.scale, layer.below, layer.above])
    rows = _padded(layer.columns, value=-1, least=32)
    return Layer(_marginal, {"rows": rows, "table": _padded(table, 1, 1, least=32)[..., None]})


def _marginal(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    centre, scale, below, above = p["table"]
    v = (z - centre) / scale
    power, sign = jnp.where(v < 0, below, above), jnp.where(v < 0, -1.0, 1.0)
    size = jnp.log1p(power * sign * v) / power
    return centre + sign * scale * jnp.expm1(size), ((1 - power) * size).sum(axis=0)


def _in_pieces(rows: Any, breaks: Array, pieces: Array) -> dict[str, Array]:
    """The parameters of a function of the first row that has a formula for each piece."""
    return {
        "rows": np.array(rows),
        "breaks": _padded(np.append(breaks, np.inf), value=np.inf, least=512)[:, None],
        "pieces": _padded(pieces, least=512),
    }


def _piece_at(p: dict[str, Any], h: Any) -> Any:
    """The row of `pieces` for each point, as columns."""
    return p["pieces"].at[(p["breaks"] < h).sum(axis=0)].get(mode="clip").T


def _of_quantile(layer: QuantileMap) -> Layer:
    knots = np.maximum(np.arange(len(layer.bends)) - 1, 0)
    pieces = np.array([layer.z[knots], layer.x[knots], layer.log_slopes[knots], layer.bends])
    return Layer(_quantile, _in_pieces([layer.column], layer.z, pieces.T))


def _quantile(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    knot, image, log_slope, bend = _piece_at(p, h := z[0])
    rise = jnp.where(bend == 0, h - knot, jnp.expm1(bend * (h - knot)) / jnp.where(bend, bend, 1))
    return (image + jnp.exp(log_slope) * rise)[None], log_slope + bend * (h - knot)


def _of_following(layer: Following) -> Layer:
    slopes = np.diff(layer.means, axis=0) / np.diff(layer.levels)[:, None]
    intercepts = layer.means[:-1] - slopes * layer.levels[:-1, None]
    rows = [layer.column, *_padded(layer.followers, value=-1)]
    pieces = np.hstack([_padded(intercepts, 1), _padded(slopes, 1)])
    return Layer(_following, _in_pieces(rows, layer.levels[1:-1], pieces))


def _following(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    intercepts, slopes = jnp.split(_piece_at(p, z[0]), 2)
    return jnp.concatenate([z[:1], z[1:] + intercepts + slopes * z[0]]), 0.0


_CONVERSIONS: dict[type, Callable[[Any], Layer]] = {
    Linear: _of_linear,
    Hierarchical: _of_hierarchical,
    Conditional: _of_conditional,
    Marginal: _of_marginal,
    QuantileMap: _of_quantile,
    Following: _of_following,
}
