"""Recording one call of a target's density, which takes one path through its `if`s."""

import linecache
import sys
import traceback
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.target import Target
from mcframe.core.types import Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.probing import Unheard
from mcframe.evaluation.return_values import values_and_derived
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.targets.recording import calls
from mcframe.targets.recording.replay import Replay
from mcframe.targets.recording.shadow import Shadows, is_installed
from mcframe.targets.recording.stand_in import stand_in
from mcframe.targets.recording.tape import Operand, Operation, Tape, UnrecordableError, line_of


class Path:
    """A target's density along the path that it takes at one point, a batch of one.

    Attributes:
        turns: Each condition that the function acted on, with its truth. They tell paths apart.

    Raises:
        UnrecordableError: If the function does what cannot be recorded.
    """

    def __init__(self, target: Target, point: Points) -> None:
        tape, arrays, offered = Tape(), points.by_name(point), capabilities_of(target)
        given = {}
        for name, part in variables_of(target.space).items():
            value = np.array(arrays[name], part.dtype, order="C")
            given[name] = stand_in(value, tape.add(Operation(name, jnp.asarray), (), value))

        shadows, x = Shadows(), batch_of(target.space, given)
        with Unheard(), tape.running(sys._getframe()), calls.among(shadows):  # noqa: SLF001
            try:
                prior, own, derived = shadows.of(_parts)(*shadows.of((target, offered)), x)
            except Exception as error:
                reason = f"with stand-ins for its arguments it raises {error!r:.160}"
                raise tape.failure or UnrecordableError(reason) from error
            results = map(calls.as_stand_in, (prior, own, *derived.values()))
            wanted = [tape.operand(each.codes, each.value) for each in results]
        self._names = list(derived)
        if tape.failure:
            raise tape.failure
        codes, self._truths = np.array(list(tape.conditions), int), list(tape.conditions.values())
        sites = [tape.nodes[tape.sources(Operand(each, each))[0]].site for each in codes]
        self.turns = tuple(zip(sites, self._truths, strict=True))
        self._replay = Replay(tape, [Operand(codes, np.zeros(len(codes), bool)), *wanted])

    def __call__(self, *variables: Any) -> tuple[Any, Any, Any, dict[str, Any]]:
        """Whether the path is taken at a point; the log prior, the rest, and the derived values."""
        truths, *values = self._replay(*variables)
        prior, own, *derived = (each[0] for each in values)
        holds = jnp.all(truths == np.array(self._truths, bool))
        return holds, prior, own, dict(zip(self._names, derived, strict=True))


def _parts(target: Target, offered: Capabilities, x: Points) -> tuple[Any, Any, dict[str, Any]]:
    """The log prior, the rest of the log density and the derived values, for a batch of one."""
    prior = np.zeros(1)
    if offered.prior is not None:
        prior = values_and_derived(offered.prior.log_density(x), (1,), "the prior")[0]
    function = offered.log_likelihood or offered.log_density or target.log_density
    return prior, *values_and_derived(function(x), (1,), "the target")


def explained(error: UnrecordableError) -> str:
    """Why a function could not be recorded, with the line at fault if one can be named."""
    places = [(code.co_filename, line_of(place, code)) for place, code in error.site]
    if not places:
        raised = error.__cause__ or error
        frames = traceback.walk_tb(raised.__traceback__)
        places = [(frame.f_code.co_filename, line) for frame, line in frames]
    if (found := _users_line(places)) is None:
        return f"The function cannot be recorded, as {error}."
    source = linecache.getline(*found).strip()
    where = f"line {found[1]} of {found[0]}" + (f" (`{source}`)" if source else "")
    return f"The function cannot be recorded at {where}, as {error}."


def _users_line(places: Iterable[tuple[str, int]]) -> tuple[str, int] | None:
    """The innermost that is not a library's; or else, not this package's, NumPy's or SciPy's."""
    homes = tuple(sys.modules[name].__path__[0] for name in ("mcframe", "numpy", "scipy", "jax"))
    others = [
        each for each in places if not each[0].startswith(homes) and "contextlib" not in each[0]
    ]
    own = [each for each in others if not is_installed(each[0])]
    return (own or others or [None])[-1]  # type: ignore[list-item]
