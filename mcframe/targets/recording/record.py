"""A target's density as a compiled program: the few paths that it has been seen to take."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.return_values import Derived
from mcframe.spaces import Space
from mcframe.spaces.variables import variables_of
from mcframe.targets.jax.program import CompiledDensity
from mcframe.targets.recording.path import Path, explained
from mcframe.targets.recording.tape import UnrecordableError

MOST_PATHS = 4  # each of which is computed at every point
_SAMPLED = 6  # points at which new paths are looked for at once, to tell a few from a crowd
_HOLDS, _LIKELIHOOD = " holds", " likelihood"  # beside the derived values, which have no space

# The latest programs, so that another run on the same function and data need not compile.
_PROGRAMS: collections.deque[tuple[Space, CompiledDensity]] = collections.deque(maxlen=4)


class NoRecordError(InputError):
    """A function cannot be recorded, or its record does not give what it does."""


class Values(NamedTuple):
    """What a record gives for a batch.

    Attributes:
        table: The log density, and beside it the gradient if that was asked for. At a point that
            takes none of the paths they are those of the first path, carried on beyond its bounds.
        holds: Whether a point takes one of the paths, and its value is a number.
        likelihood: The log density less the log prior.
    """

    table: Array
    holds: Array
    likelihood: Array
    derived: Derived


class Record:
    """The density of `target` along the paths that it takes at some points.

    Args:
        at: The points, each a batch of one.
        derived: Whether the derived values are wanted too.

    Raises:
        NoRecordError: With the line at fault.
    """

    def __init__(self, target: Target, at: Sequence[Points], *, derived: bool) -> None:
        self.at, self._target, self._has_derived = list(at), target, derived
        try:
            self._paths = [Path(target, each) for each in at]
            fresh = CompiledDensity(self._density, target.space)
        except UnrecordableError as error:
            raise NoRecordError(explained(error)) from None
        same = (p for space, p in _PROGRAMS if p.digest == fresh.digest and space == target.space)
        self.program = next(same, fresh)
        if self.program is fresh:
            _PROGRAMS.append((target.space, fresh))

    def widened(self, x: Points) -> "Record | None":
        """A record that also holds at some of these points, unless they take too many paths."""
        at, known = list(self.at), {each.turns for each in self._paths}
        try:
            for row in np.unique(np.linspace(0, points.count(x) - 1, _SAMPLED, dtype=int)):
                if (turns := Path(self._target, point := points.take(x, [row])).turns) not in known:
                    at, known = [*at, point], known | {turns}
            is_few = len(self.at) < len(at) <= MOST_PATHS
            return Record(self._target, at, derived=self._has_derived) if is_few else None
        except (UnrecordableError, NoRecordError):
            return None

    def values(self, x: Points) -> Values:
        """The log density at a batch of points."""
        values, derived = self.program.log_density(x)
        return _read(values[:, None], derived)

    def with_gradient(self, x: Points) -> Values:
        """The log density and its gradient."""
        return _read(*self.program.with_gradient(x))

    def with_unconstrained_gradient(self, u: Array) -> Values:
        """The log density and its gradient in unconstrained coordinates."""
        return _read(*self.program.with_unconstrained_gradient(u))

    def _density(self, point: Any) -> tuple[Any, dict[str, Any]]:
        named = points.by_name(point)
        variables = [named[name] for name in variables_of(self._target.space)]
        if len(self._paths) == 1:
            return self._along(self._paths[0], variables)
        held = [lax.stop_gradient(each) for each in variables]
        taken = jnp.argmax(jnp.array([path(*held)[0] for path in self._paths]))
        # A path that is not taken may have a NaN for its derivative, which must go nowhere.
        found = [
            self._along(
                path, [jnp.where(taken == i, *e) for e in zip(variables, held, strict=True)]
            )
            for i, path in enumerate(self._paths)
        ]
        values, derived = zip(*found, strict=True)
        return jnp.array(values)[taken], {
            name: jnp.array([each[name] for each in derived])[taken] for name in derived[0]
        }

    def _along(self, path: Path, variables: list[Any]) -> tuple[Any, dict[str, Any]]:
        holds, prior, own, derived = path(*variables)
        kept = derived if self._has_derived else {}
        return prior + own, {_HOLDS: holds, _LIKELIHOOD: own, **kept}


def _read(table: Array, derived: Derived) -> Values:
    holds = (derived.pop(_HOLDS) > 0) & ~np.isnan(table[:, 0])
    return Values(table, holds, derived.pop(_LIKELIHOOD), derived)


def disagreeing(original: Array, recorded: Array) -> Array:
    """Where two log densities differ by more than rounding, even in an ill-conditioned sum."""
    with np.errstate(invalid="ignore"):
        close = np.abs(original - recorded) <= 1e-4 + 1e-7 * np.abs(original)
    return np.asarray(~(close | (original == recorded) | (np.isnan(original) & np.isnan(recorded))))


def mismatch(x: Points, original: Array, recorded: Array) -> str:
    """What to say of a record that differs from its function at the first of some points."""
    return (
        f"The function gives {original[0]:.10g} at {points.describe(x, 0)}, and its record gives "
        f"{recorded[0]:.10g}. It may be random, keep a state between calls, or take a step that "
        "the recording could not see."
    )
