"""The layers of a learned map in JAX, for points that are the columns of an array `(d, lanes)`.

What burn-in tunes is an argument of the compiled program, and no part of it. Arrays whose length
is tuned are padded, so that tuning again seldom changes a shape. The formulas are those of the
classes in `mcframe.transforms`.
"""

from collections.abc import Callable, Hashable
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

_SHORTEST = 8  # of a padded axis


class Layer(NamedTuple):
    """A layer, cut into what is compiled and what is passed in.

    Attributes:
        forward: From `fixed`, the parameters and z, to x and each point's log Jacobian but for a
            constant.
    """

    forward: Callable[[Any, dict[str, Any], Any], tuple[Any, Any]]
    parameters: dict[str, Any]
    fixed: Hashable = None

    @property
    def form(self) -> str:
        """The same for two layers that one compiled program can serve."""
        shapes = {name: np.shape(each) for name, each in self.parameters.items()}
        return f"{self.forward.__name__} {self.fixed} {shapes}"


def in_jax(layer: Transform, dimension: int) -> Layer | None:
    """None for a kind of layer that is not known here, such as a user's."""
    convert = _CONVERSIONS.get(type(layer))
    return None if convert is None else convert(layer, dimension)


def _padded(array: Array, axis: int = 0, **how: Any) -> Array:
    """Lengthened to a power of two."""
    length = array.shape[axis]
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, max(_SHORTEST, 1 << (length - 1).bit_length()) - length
    return np.pad(array, widths, **how)


def _in_rows(values: Any, rows: Array, dimension: int, others: float = 0.0) -> Array:
    """An array `(d, ...)` with `values` in these rows; a column, if they are numbers."""
    whole = np.full((dimension, *(np.shape(values)[1:] or [1])), others)
    whole[rows] = np.reshape(values, (-1, *whole.shape[1:])) if np.size(values) else 0
    return whole


def _of_linear(layer: Linear, dimension: int) -> Layer:
    parameters = {"centre": layer.centre[:, None], "scales": layer.scales[:, None]}
    if layer.axes is not None:
        axes, excess = _padded(layer.axes), _padded(layer.stretches - 1)
        parameters |= {"axes": axes, "excess": excess[:, None]}
    return Layer(_linear, parameters)


def stretch(p: dict[str, Any], z: Any) -> Any:
    """`Linear.stretch`."""
    if "axes" in p:
        z = z + jnp.einsum("kd,kn->dn", p["axes"], p["excess"] * (p["axes"] @ z))
    return p["scales"] * z


def _linear(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    return p["centre"] + stretch(p, z), 0.0


def _of_hierarchical(layer: Hierarchical, dimension: int) -> Layer:
    """Every coordinate is treated as an effect; the others have a = 1 and nothing else."""
    scale, effects = layer.scale, layer.effects
    bend = np.zeros(len(effects)) if layer.bend is None else layer.bend
    origin = LINKS[scale.link](np.array(scale.centre), scale.centre, scale.width)[0]
    slopes = [_in_rows(_padded(each).T, effects, dimension) for each in layer.slopes]
    parameters = {
        "column": np.array(scale.column),
        "link": np.array([scale.centre, scale.width, scale.exponent, origin]),
        "a": _in_rows(layer.a, effects, dimension, 1.0),
        "b": _in_rows(layer.b, effects, dimension),
        "terms": np.array([_in_rows(m, effects, dimension) for m in (*layer.intercepts, bend)]),
        "parents": _padded(layer.parents),
        "slopes": np.concatenate(slopes),
    }
    if layer.basis is not None:
        parameters |= {
            "effects": _padded(effects),
            "basis": _in_rows(_padded(layer.basis).T, effects, dimension),
            "centre": _in_rows(layer.centre, effects, dimension),
            "others": _in_rows(np.zeros(len(effects)), effects, dimension, 1.0),
        }
    return Layer(_hierarchical, parameters, scale.link)


_LOG_OF_SCALE: dict[str, Callable[[Any, Any, Any], Any]] = {
    "log": lambda h, centre, width: h,
    "logit": lambda h, centre, width: jax.nn.log_sigmoid(h),
    "plain": lambda h, centre, width: jnp.log(jnp.abs(h)),
    "saturating": lambda h, centre, width: jnp.tanh((h - centre) / width),
}


def _hierarchical(link: str, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    centre, width, exponent, origin = p["link"]
    root = jnp.exp(exponent / 2 * (_LOG_OF_SCALE[link](z[p["column"]], centre, width) - origin))
    w, (m0, m1, m2) = root**2, p["terms"]
    by_parents = (p["slopes"] @ _rows(z, p["parents"])).reshape(2, *z.shape)
    precision = p["a"] + p["b"] * w
    sd = jnp.sqrt(variance := 1 / precision)
    u = (m0 + by_parents[0] + w * (m1 + by_parents[1]) + root * m2) * variance + sd * z
    if "basis" in p:
        u = p["others"] * z + p["centre"] + p["basis"] @ _rows(u, p["effects"])
    return u, -jnp.log(precision).sum(axis=0) / 2


def _rows(z: Any, rows: Any) -> Any:
    return z.at[rows].get(mode="clip")


def _of_conditional(layer: Conditional, dimension: int) -> Layer:
    parameters = {
        "scales": layer.scales,
        "effects": layer.effects,
        "centre": layer.centre[:, None],
        "width": layer.width[:, None],
        "coefficients": layer.coefficients.T,
    }
    return Layer(_conditional, parameters, int(layer.powers.max()))


def _conditional(degree: int, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    t, r = jnp.tanh((_rows(z, p["scales"]) - p["centre"]) / p["width"]), len(p["effects"])
    powers = jnp.stack([t**power for power in range(degree + 1)], axis=1)
    terms = powers[0]
    for each in powers[1:]:
        terms = (terms[:, None] * each).reshape(-1, z.shape[1])
    kept = np.indices([degree + 1] * len(t)).sum(axis=0).ravel() <= degree
    values = p["coefficients"] @ terms[np.flatnonzero(kept)]
    mean, log_sd, lower = values[:r], values[r : 2 * r], values[2 * r :].reshape(r, r, -1)
    noise = jnp.exp(log_sd) * _rows(z, p["effects"])
    x = z.at[p["effects"]].set(mean + noise + (lower * noise).sum(axis=1), unique_indices=True)
    return x, log_sd.sum(axis=0)


def _of_marginal(layer: Marginal, dimension: int) -> Layer:
    # The padding is beyond the last row, and has powers of 1.
    columns = np.append(layer.columns, dimension + np.arange(2 * len(layer.columns) + _SHORTEST))
    table = np.array([layer.centre, layer.scale, layer.below, layer.above])
    table = _padded(table, 1, constant_values=1)
    return Layer(_marginal, {"columns": columns[: table.shape[1]], "table": table[..., None]})


def _marginal(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    centre, scale, below, above = p["table"]
    v = (_rows(z, p["columns"]) - centre) / scale
    power, sign = jnp.where(v < 0, below, above), jnp.where(v < 0, -1.0, 1.0)
    size = jnp.log1p(power * sign * v) / power
    x = centre + sign * scale * jnp.expm1(size)
    x = z.at[p["columns"]].set(x, mode="drop", unique_indices=True)
    return x, ((1 - power) * size).sum(axis=0)


def _of_quantile(layer: QuantileMap, dimension: int) -> Layer:
    knots = np.maximum(np.arange(len(layer.bends)) - 1, 0)
    pieces = np.array([layer.z[knots], layer.x[knots], layer.log_slopes[knots], layer.bends])
    breaks = _padded(np.append(layer.z, np.inf), constant_values=np.inf)
    parameters = {"column": np.array(layer.column), "breaks": breaks, "pieces": _padded(pieces.T)}
    return Layer(_quantile, parameters)


def _piece_at(p: dict[str, Any], h: Any) -> Any:
    """The row of `pieces` for each point, as columns."""
    return _rows(p["pieces"], (p["breaks"][:, None] < h).sum(axis=0)).T


def _quantile(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    knot, image, log_slope, bend = _piece_at(p, h := z[p["column"]])
    rise = jnp.where(bend == 0, h - knot, jnp.expm1(bend * (h - knot)) / jnp.where(bend, bend, 1))
    return z.at[p["column"]].set(image + jnp.exp(log_slope) * rise), log_slope + bend * (h - knot)


def _of_following(layer: Following, dimension: int) -> Layer:
    slopes = np.diff(layer.means, axis=0) / np.diff(layer.levels)[:, None]
    intercepts = layer.means[:-1] - slopes * layer.levels[:-1, None]
    pieces = np.hstack([_in_rows(e.T, layer.followers, dimension).T for e in (intercepts, slopes)])
    breaks = _padded(np.append(layer.levels[1:-1], np.inf), constant_values=np.inf)
    parameters = {"column": np.array(layer.column), "breaks": breaks, "pieces": _padded(pieces)}
    return Layer(_following, parameters)


def _following(_: None, p: dict[str, Any], z: Any) -> tuple[Any, Any]:
    intercepts, slopes = _piece_at(p, h := z[p["column"]]).reshape(2, *z.shape)
    return z + intercepts + slopes * h, 0.0


_CONVERSIONS: dict[type, Callable[[Any, int], Layer]] = {
    Linear: _of_linear,
    Hierarchical: _of_hierarchical,
    Conditional: _of_conditional,
    Marginal: _of_marginal,
    QuantileMap: _of_quantile,
    Following: _of_following,
}
