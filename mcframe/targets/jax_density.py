"""A target from a JAX function of one point."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.extras import import_extra
from mcframe.core.spaces.space import Space, as_space
from mcframe.core.spaces.variables import batch_of, cast, variables_of
from mcframe.core.target import Target
from mcframe.core.traits import Traits, traits
from mcframe.core.types import Array, Points
from mcframe.core.validation import function

# JAX compiles anew for each shape, so a batch is cut and padded to pieces of one of these sizes.
# The choice rests on the batch alone: were it to rest on what is compiled already, so would the
# rounding, and a resumed run would differ from an unbroken one.
_SIZES = (8, 32, 128, 512)


def _as_space(space: Space) -> Space:
    return as_space(space, "JaxDensity's space")


def _jax() -> Any:
    return import_extra("jax", "jax")


@attrs.frozen(eq=False)
class JaxDensity(Target):
    """A target from a JAX function, which is batched, compiled and differentiated.

    It runs in double precision, and JAX's global settings are left as they are. Keep the data in
    NumPy arrays: `jnp.array(data)` outside the function rounds to single precision. A function
    that JAX cannot differentiate, such as one with a `while_loop`, gives a target with no gradient.

    Args:
        fn: The log density of one point, up to a constant, written with `jax.numpy`. The point is
            an array, or a dict of them by name.
        space: Where the points live. The gradient in an integer variable is 0.
    """

    fn: Callable[[Any], Any] = attrs.field(validator=function)
    space: Space = attrs.field(converter=_as_space)

    def __attrs_post_init__(self) -> None:
        _jax()

    def log_density(self, x: Points) -> Array:
        result: Array = self._in_pieces(self._compiled_density, x)
        return result

    def gradient(self, x: Points) -> Points:
        slopes = self._in_pieces(self._compiled_gradient, x)
        return batch_of(
            self.space,
            {
                name: slopes[name] if name in slopes else np.zeros(np.shape(array))
                for name, array in points.by_name(x).items()
            },
        )

    # Cached properties are not pickled, so each worker compiles its own.

    @functools.cached_property
    def _compiled_density(self) -> Callable[[Points], Any]:
        return _compile(self._density_at)

    @functools.cached_property
    def _compiled_gradient(self) -> Callable[[Points], Any]:
        return _compile(self._gradient_at)

    @functools.cached_property
    def _differentiable(self) -> bool:
        jax, parts = _jax(), variables_of(self.space)
        if not any(part.continuous for part in parts.values()):
            return False
        shapes = {name: jax.ShapeDtypeStruct(p.shape, p.dtype) for name, p in parts.items()}
        try:
            with jax.enable_x64(True):
                jax.eval_shape(self._gradient_at, batch_of(self.space, shapes))
        except InputError:
            raise
        except Exception:  # if the function itself is at fault, its first evaluation will say so
            return False
        return True

    def _density_at(self, point: Any) -> Any:
        jax = _jax()
        try:
            value = self.fn(point)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JAX cannot compile the function of this JaxDensity ({type(error).__name__}). "
                "Write it with jax.numpy for numpy and math, and jnp.where for `if` and for masks; "
                "or use mc.Density, which takes any Python function."
            ) from error
        if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
            raise InputError(
                f"The function of a JaxDensity must return a number, not {value!r:.80}. Is a "
                "return statement missing?"
            )
        if np.size(value) != 1:
            raise InputError(
                f"The function of a JaxDensity returned shape {np.shape(value)} for one point, and "
                "must return one number. Sum over the coordinates."
            )
        return jax.numpy.asarray(value, dtype=np.float64).reshape(())

    def _gradient_at(self, point: Any) -> Any:
        arrays = points.by_name(point)
        parts = variables_of(self.space).items()
        free = {name: arrays[name] for name, p in parts if p.continuous and p.dimension}
        return _jax().grad(lambda v: self._density_at(batch_of(self.space, {**arrays, **v})))(free)

    def _in_pieces(self, compiled: Callable[[Points], Any], x: Points) -> Any:
        x = cast(self.space, x)
        n = points.count(x)
        size = next((size for size in _SIZES if n <= 2 * size), _SIZES[-1])
        if n % size:
            # The padding repeats a point, so that the function is never called outside its space.
            x = points.take(x, np.minimum(np.arange(n + -n % size), n - 1))
        with _jax().enable_x64(True):
            pieces = [compiled(points.take(x, slice(i, i + size))) for i in range(0, n or 1, size)]
        return points.take(points.concatenate(pieces), slice(n))


def _compile(function_of_a_point: Callable[[Any], Any]) -> Callable[[Points], Any]:
    jax = _jax()
    compiled: Callable[[Points], Any] = jax.jit(jax.vmap(function_of_a_point))
    return compiled


@traits.register
def _(target: JaxDensity) -> Traits:
    return Traits.of(target, has_gradient=target._differentiable, independent_rows=True)
