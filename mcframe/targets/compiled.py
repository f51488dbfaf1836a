"""A NumPy target, recorded and compiled."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.current_run import latest_run
from mcframe.inputs.extras import import_extra
from mcframe.spaces import Space
from mcframe.spaces.flat_tables import as_columns, from_columns
from mcframe.statistics.finite_differences import with_gaps_filled
from mcframe.targets.conversion import as_target
from mcframe.targets.jax_density import JaxDensity, WithTrajectories
from mcframe.targets.jax_space import has_jax_map

if TYPE_CHECKING:
    from mcframe.targets.recording.substitute import Substitute


def _as_original(given: Any) -> Target:
    target = as_target(given.target if isinstance(given, Compiled) else given)
    if isinstance(target, JaxDensity):
        raise InputError(f"A {type(target).__name__} is compiled already. Use it as it is.")
    if not capabilities_of(target).has_density:
        raise InputError(f"Compiled needs a density, and {target!r:.80} has none.")
    return target


@attrs.frozen(eq=False)
class Compiled(Target):
    """A target that is written in NumPy and SciPy, with a compiled density and a gradient.

    The function is called once with stand-ins for its arguments, and JAX compiles what it did. An
    `if` on a parameter is a condition of that record. A point that fails one goes to the original
    function, and up to four paths through the `if`s are recorded as they are met.

    The record is compared with the original when it is made, and again on a run's draws. Each run
    reads the function's data afresh, and compiles again only if they have changed.

    Args:
        target: Any target that is written in NumPy, for one point or for a batch.

    Raises:
        InputError: If the function cannot be recorded; the message has the line at fault. Where
            none of the target's own starting points is possible, that is found when a run begins.
    """

    target: Target = attrs.field(converter=_as_original)

    def __attrs_post_init__(self) -> None:
        import_extra("jax", "jax")
        _substitute(self)

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.target.space

    @property
    def normalized(self) -> bool:  # type: ignore[override]
        return self.target.normalized

    def log_density(self, x: Points) -> Array:
        return _substitute(self).log_density(x)[0]

    def gradient(self, x: Points) -> Points:
        substitute, space = _substitute(self), self.space
        table, _, holds = substitute.with_gradient(x)
        table[~holds, 1:] = np.nan
        filled = with_gaps_filled(
            lambda rows: self.log_density(from_columns(space, rows)), as_columns(space, x), table
        )
        return from_columns(space, filled[:, 1:])

    def initial(self, rng: Generator, n: int) -> Points:
        return self.target.initial(rng, n)

    def default_kernel(self) -> Kernel | None:
        return self.target.default_kernel()

    def __mcframe_capabilities__(self) -> Capabilities:
        own, has_gradient = capabilities_of(self.target), _substitute(self).is_differentiable
        flat = WithTrajectories(
            _later(self, "with_unconstrained_gradient"), _later(self, "trajectories")
        )
        return Capabilities(
            prior=own.prior,
            log_likelihood=None if own.prior is None else _later(self, "log_likelihood"),
            log_density=_later(self, "log_density"),
            value_and_gradient=_later(self, "value_and_gradient") if has_gradient else None,
            unconstrained_value_and_gradient=flat
            if has_gradient and has_jax_map(self.space)
            else None,
            fixed=own.fixed,
            has_gradient=has_gradient,
            automatic_gradient=True,
            survives_fork=False,
        )

    @functools.cached_property
    def _latest(self) -> dict[str, Any]:
        """The substitute, and the run for which it was made. It is not pickled."""
        return {}


def _substitute(compiled: Compiled) -> "Substitute":
    latest, run = compiled._latest, latest_run()  # noqa: SLF001
    if latest.get("run") is not run:
        from mcframe.targets.recording.substitute import Substitute

        latest.update(substitute=Substitute(compiled.target), run=run)
    return latest["substitute"]  # type: ignore[no-any-return]


def _later(compiled: Compiled, method: str) -> Callable[..., Any]:
    """A method of the substitute, in a form that can be sent to a worker."""
    return functools.partial(_call, compiled, method)


def _call(compiled: Compiled, method: str, *args: Any) -> Any:
    return getattr(_substitute(compiled), method)(*args)


def compiled_in(setting: Any) -> list[Compiled]:
    """A sampler's setting, if it is a `Compiled` target; or else its prior, if that is one."""
    if isinstance(setting, Compiled):
        return [setting]
    return compiled_in(getattr(setting, "prior", None)) if isinstance(setting, Target) else []


def record_faults(target: Compiled, x: Points) -> list[str]:
    """A warning if the target differs from its original at these draws."""
    if not (fault := _substitute(target).fault_at(x)):
        return []
    return [f"{fault} So these draws cannot be trusted. Run again without mc.Compiled."]
