"""A target from a JAX function of one point."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.current_run import latest_run
from mcframe.inputs.extras import import_extra
from mcframe.inputs.validation import function
from mcframe.spaces.flat_tables import from_columns
from mcframe.spaces.space import Space, as_space

if TYPE_CHECKING:
    from mcframe.targets.jax.program import CompiledDensity


def _as_space(space: Space) -> Space:
    return as_space(space, "JaxDensity's space")


@attrs.frozen(eq=False)
class JaxDensity(Target):
    """A target from a JAX function, which is batched, compiled and differentiated.

    It runs in double precision, and JAX's global settings are left as they are. Keep the data in
    NumPy arrays: `jnp.array(data)` outside the function rounds to single precision. A function
    that JAX cannot differentiate, such as one with a `while_loop`, gives a target with no gradient.

    Each run reads the function's data afresh, and compiles again only if they have changed.

    Args:
        fn: The log density of one point, up to a constant, written with `jax.numpy`. The point is
            an array, or a dict of them by name. It may return `(value, {"name": derived, ...})`.
        space: Where the points live. The gradient in an integer variable is 0.
    """

    fn: Callable[[Any], Any] = attrs.field(validator=function)
    space: Space = attrs.field(converter=_as_space)

    def __attrs_post_init__(self) -> None:
        import_extra("jax", "jax")

    def log_density(self, x: Points) -> Array:
        return program_of(self).log_density(x)[0]

    def gradient(self, x: Points) -> Points:
        return from_columns(self.space, program_of(self).with_gradient(x)[0][:, 1:].copy())

    def __mcframe_capabilities__(self) -> Capabilities:
        try:
            differentiable = program_of(self).differentiable
        except InputError:
            raise
        except Exception:  # The function itself is at fault, as its first evaluation will say.
            differentiable = False
        joint = functools.partial(_value_and_gradient, self) if differentiable else None
        flat = WithTrajectories(
            functools.partial(_unconstrained_value_and_gradient, self),
            functools.partial(_trajectories, self),
        )
        return Capabilities(
            log_density=functools.partial(_log_density, self),
            value_and_gradient=joint,
            unconstrained_value_and_gradient=flat if joint and program_of(self).has_map else None,
            has_gradient=differentiable,
            automatic_gradient=True,
            independent_rows=True,
            survives_fork=False,
        )

    @functools.cached_property
    def _latest(self) -> dict[str, Any]:
        """The program, and the run in which it was last found current. It is not pickled."""
        return {}


@attrs.frozen(eq=False)
class WithTrajectories:
    """An unconstrained value and gradient, which can also be compiled into whole trajectories."""

    function: Callable[[Array], Any]
    trajectories: Callable[[], Any]

    def __call__(self, u: Array) -> Any:
        return self.function(u)


def _trajectories(target: JaxDensity) -> Any:
    return program_of(target).trajectories


def program_of(target: JaxDensity) -> "CompiledDensity":
    """The compiled form of the function, as it is in the present run."""
    latest, run = target._latest, latest_run()  # noqa: SLF001
    if latest.get("run") is not run:
        from mcframe.targets.jax.program import CompiledDensity

        fresh = CompiledDensity(target.fn, target.space)
        known = latest.get("program", fresh)
        latest.update(program=known if known.digest == fresh.digest else fresh, run=run)
    return latest["program"]  # type: ignore[no-any-return]


def _log_density(target: JaxDensity, x: Points) -> Any:
    return program_of(target).log_density(x)


def _value_and_gradient(target: JaxDensity, x: Points) -> Any:
    table, derived = program_of(target).with_gradient(x)
    return table[:, 0], from_columns(target.space, table[:, 1:]), derived


def _unconstrained_value_and_gradient(target: JaxDensity, u: Array) -> Any:
    table, derived = program_of(target).with_unconstrained_gradient(u)
    return table[:, 0], table[:, 1:], derived
