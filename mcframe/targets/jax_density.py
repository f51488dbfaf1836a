"""A target from a JAX function of one point."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs

from mcframe.core.capabilities import Capabilities, capabilities_of
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.calling import with_derived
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
        return _program(self).log_density(x)[0]

    def gradient(self, x: Points) -> Points:
        return from_columns(self.space, _program(self).with_gradient(x)[0][:, 1:].copy())

    @functools.cached_property
    def _latest(self) -> dict[str, Any]:
        """The program, and the run in which it was last found current. It is not pickled."""
        return {}


def _program(target: JaxDensity) -> "CompiledDensity":
    latest, run = target._latest, latest_run()  # noqa: SLF001
    if latest.get("run") is not run:
        from mcframe.targets.jax.program import CompiledDensity

        fresh = CompiledDensity(target.fn, target.space)
        known = latest.get("program", fresh)
        latest.update(program=known if known.digest == fresh.digest else fresh, run=run)
    return latest["program"]  # type: ignore[no-any-return]


def _call(method: str, target: JaxDensity, x: Points) -> Any:
    values, derived = getattr(_program(target), method)(x)
    return (values, derived) if derived else values


def _overrides(target: JaxDensity, method: str) -> bool:
    return getattr(type(target), method) is not getattr(JaxDensity, method)


@with_derived.register
def _(target: JaxDensity) -> Callable[[Points], Any]:
    if _overrides(target, "log_density"):
        return target.log_density
    return functools.partial(_call, "log_density", target)


@capabilities_of.register
def _(target: JaxDensity) -> Capabilities:
    try:
        differentiable = _program(target).differentiable
    except InputError:
        raise
    except Exception:  # The function itself is at fault, as its first evaluation will say.
        differentiable = False
    offered = Capabilities.of(
        target, has_gradient=differentiable, independent_rows=True, survives_fork=False
    )
    if not differentiable or _overrides(target, "log_density") or _overrides(target, "gradient"):
        return offered
    unconstrained = functools.partial(_call, "with_unconstrained_gradient", target)
    return attrs.evolve(
        offered,
        automatic_gradient=True,
        with_gradient=functools.partial(_call, "with_gradient", target),
        with_unconstrained_gradient=unconstrained if _program(target).has_map else None,
    )
