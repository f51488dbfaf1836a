"""One version of a user's JAX function: its operations, and a copy of the data that it read."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import Derived, value_and_extras
from mcframe.spaces import Space
from mcframe.spaces.flat_tables import as_columns, from_columns, width_of
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.targets.jax import maps
from mcframe.targets.jax.batches import Batched
from mcframe.targets.jax.snapshot import snapshot_of
from mcframe.targets.jax.terms import with_terms
from mcframe.targets.jax.trajectories import Trajectories
from mcframe.targets.jax_space import has_jax_map

_NUMBERS = jax.Array, np.ndarray, np.number, np.bool_, float, int


class CompiledDensity:
    """Traces `fn` once, and compiles all else from that record, each part when it is first used.

    Attributes:
        digest: The same for two programs only if they compute the same.
        has_map: Whether it offers `with_unconstrained_gradient`.
        memo: What others have learned of this version of the function.
    """

    def __init__(self, fn: Callable[[Any], Any], space: Space) -> None:
        self._space, self._variables = space, variables_of(space)
        self._width = width_of(space)
        self.has_map = has_jax_map(space)
        self.memo: dict[str, Any] = {}
        names: list[str] = []

        def traced(*arrays: Any) -> list[Any]:
            point = batch_of(space, dict(zip(self._variables, arrays, strict=True)))
            value, derived = _checked(fn, point)
            names[:] = derived
            return [value, *derived.values()]

        arguments = [jax.ShapeDtypeStruct(p.shape, p.dtype) for p in self._variables.values()]
        self._function, shapes, digest = snapshot_of(traced, arguments)
        self.derived_shapes = dict(zip(names, shapes[1:], strict=True))
        self._arguments = arguments
        self._flat_row = functools.partial(self._unconstrained_row)
        self.digest = *self.derived_shapes, digest

    @functools.cached_property
    def differentiable(self) -> bool:
        """Whether JAX can take the gradient."""
        # JAX keeps this trace, for the program that a run is likeliest to want.
        flat = self._flat_row, self._space.dimension
        row, width = flat if self.has_map else (self._sloped_row, self._width)
        try:
            with jax.enable_x64(True):
                jax.make_jaxpr(row)(jax.ShapeDtypeStruct((width,), np.float64))
        except Exception:  # JAX has no one kind of error for a missing derivative.
            return False
        return any(part.continuous for part in self._variables.values())

    def log_density(self, x: Points) -> tuple[Array, Derived]:
        """The values `(n,)` and the derived values."""
        table, derived = self._split(self._plain(self._rows(x)), 1)
        return table[:, 0].copy(), derived

    def with_gradient(self, x: Points) -> tuple[Array, Derived]:
        """The values with the gradient's columns beside them, and the derived values."""
        return self._split(self._sloped(self._rows(x)), 1 + self._width)

    def with_unconstrained_gradient(self, u: Array) -> tuple[Array, Derived]:
        """The values and the gradient in unconstrained coordinates, laid out likewise."""
        return self._split(self._unconstrained(u), 1 + u.shape[1])

    def terms(self, rows: Array) -> tuple[Array, Derived]:
        """The terms `(n, t)` of the log density at points laid out as rows, and derived values."""
        table = self._terms(rows)
        return self._split(
            table, table.shape[1] - sum(map(math.prod, self.derived_shapes.values()))
        )

    def terms_at(self, point: dict[str, Any]) -> tuple[Any, list[Any]]:
        """The same for one point by name, in JAX."""
        return with_terms(self._record, [point[name] for name in self._variables])

    @functools.cached_property
    def _record(self) -> Any:
        with jax.enable_x64(True):
            return jax.make_jaxpr(self._function)(*self._arguments)

    @functools.cached_property
    def _terms(self) -> Batched:
        def of_row(row: Any) -> Any:
            terms, derived = self.terms_at(self._point(row))
            return jnp.concatenate([terms, *(each.ravel() for each in derived)])

        return Batched(of_row, self._width)

    @functools.cached_property
    def _plain(self) -> Batched:
        return Batched(lambda row: _joined(*self._at(self._point(row))), self._width)

    @functools.cached_property
    def _sloped(self) -> Batched:
        return Batched(self._sloped_row, self._width)

    @functools.cached_property
    def _unconstrained(self) -> Batched:
        return Batched(self._flat_row, self._space.dimension)

    @functools.cached_property
    def trajectories(self) -> Trajectories:
        """Leapfrog steps in unconstrained coordinates, if it `has_map`."""
        return Trajectories(self._flat_row, self._space.dimension)

    def _rows(self, x: Points) -> Array:
        if (rows := as_columns(self._space, x)).shape[1] != self._width:
            raise InputError(
                f"A JaxDensity on {self._space!r} was given shape {points.layout(x)}. Pass a batch "
                "of n points, (n, *shape)."
            )
        return rows

    def _at(self, arrays: dict[str, Any]) -> tuple[Any, list[Any]]:
        value, *derived = self._function(*arrays.values())
        return value, derived

    def _point(self, row: Any) -> dict[str, Any]:
        arrays = points.by_name(from_columns(self._space, row[None]))
        point = {name: arrays[name][0].astype(p.dtype) for name, p in self._variables.items()}
        held = [name for name, p in self._variables.items() if not (p.continuous and p.dimension)]
        return point | {name: jax.lax.stop_gradient(point[name]) for name in held}

    def _sloped_row(self, row: Any) -> Any:
        both = jax.value_and_grad(lambda row: self._at(self._point(row)), has_aux=True)
        (value, derived), gradient = both(row)
        return _joined(value, [gradient, *derived])

    def _unconstrained_row(self, u: Any) -> Any:
        def density(u: Any) -> tuple[Any, Any]:
            x, log_jacobian, inside = maps.constrain(self._space, u)
            value, derived = self._at(x)
            return value + log_jacobian, (inside, derived)

        (value, (inside, derived)), gradient = jax.value_and_grad(density, has_aux=True)(u)
        gradient = jnp.where(inside, gradient, np.nan)
        return _joined(jnp.where(inside, value, -np.inf), [gradient, *derived])

    def _split(self, table: Array, first: int) -> tuple[Array, Derived]:
        if not self.derived_shapes:
            return table, {}
        ends = list(
            itertools.accumulate(map(math.prod, self.derived_shapes.values()), initial=first)
        )
        return table[:, :first], {
            name: table[:, start:end].reshape(len(table), *shape)
            for (name, shape), start, end in zip(
                self.derived_shapes.items(), ends, ends[1:], strict=False
            )
        }


def _joined(value: Any, arrays: list[Any]) -> Any:
    return jnp.concatenate([value[None], *(each.ravel() for each in arrays)])


def _checked(fn: Callable[[Any], Any], point: Any) -> tuple[Any, dict[str, Any]]:
    """`fn(point)` as a double and named arrays of doubles."""
    try:
        value, extras = value_and_extras(fn(point))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot compile the function of this JaxDensity ({type(error).__name__}). "
            "Write it with jax.numpy for numpy and math, and jnp.where for `if` and for masks; "
            "or use mc.Density, which takes any Python function."
        ) from error
    if not isinstance(value, _NUMBERS):
        raise InputError(
            f"The function of a JaxDensity must return a number, not {value!r:.80}. Is a "
            "return statement missing?"
        )
    if np.size(value) != 1:
        raise InputError(
            f"The function of a JaxDensity returned shape {np.shape(value)} for one point, and "
            "must return one number. Sum over the coordinates."
        )
    derived = {name: _as_derived(name, each) for name, each in extras.items()}
    return jnp.asarray(value, dtype=np.float64).reshape(()), derived


def _as_derived(name: Any, value: Any) -> Any:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = jnp.empty(0)
    if not isinstance(name, str) or jnp.iscomplexobj(array) or not array.size:
        raise InputError(
            f"The function of a JaxDensity returned the derived value {name!r} as {value!r:.80}. "
            "Each must be a real number or an array of them, under a name that is text."
        )
    return array.astype(np.float64)
