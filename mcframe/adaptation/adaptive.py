"""Kernels and proposals that steer their own burn-in, and the one way in which any is asked to."""

from typing import Any, NamedTuple

import attrs
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.state import State, Window
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from

DEFAULT_CHAINS = 32
DEFAULT_BURN_IN = 1000


@attrs.frozen(kw_only=True)
class Plan:
    """What a kernel asks of burn-in. A number that the user gave the sampler comes first.

    Attributes:
        chains: How many to run.
        burn_in: Its length in steps, those already taken included.
        window: The steps until `adapt` is next called. 0 means a quarter of those already taken,
            and at least 10.
        tunes: Whether `adapt` may change anything. If not, no window is recorded.
        rescue: Whether a chain that is left far below the others may be put where one of them has
            been. Ask for it only if such a chain cannot be in a wide, low mode of its own.
        again: Whether tuning has proved to be of the wrong region. `Sampler` then calls
            `prepare_chains` of this kernel, and begins the phase again.
        warm_up: The steps after `start` that hidden state, such as replicas, needs to reach
            equilibrium. The conformance kit waits for them.
    """

    chains: int = attrs.field(default=DEFAULT_CHAINS, validator=counting_from(1))
    burn_in: int = attrs.field(default=DEFAULT_BURN_IN, validator=counting_from(0))
    window: int = attrs.field(default=0, validator=counting_from(0))
    tunes: bool = True
    rescue: bool = False
    again: bool = False
    warm_up: int = attrs.field(default=0, validator=counting_from(0))


class KernelReport(NamedTuple):
    """What `AdaptiveKernel.report_run` gives. Its `choices` always name the `"kernel"`."""

    choices: dict[str, Any]
    warnings: list[str]


class AdaptiveKernel(Kernel):
    """A kernel that steers its burn-in, as the built-in ones do. All four methods are optional.

    A sampler calls `prepare_chains` once. Then, until burn-in ends, it asks `plan_burn_in`, takes
    a window of steps, and calls `adapt`, and `restart_chains` on what that returned. `Gibbs`,
    `ParallelTempering`, `Cycle`, `Mixture`, `Reparameterized` and `SmcSampler` do the same for the
    kernels inside them, so the view may be only a part of the target: see `View.whole`.
    """

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        """A first tuning, and better starting points. Not called when there is no burn-in.

        Under tempering and SMC, only the kernel is used.
        """
        return self, position

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        """The plan after `elapsed` steps. A tuned copy may lengthen or shorten burn-in."""
        return Plan(tunes=_overrides(self, Kernel, "adapt"))

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> State:
        """`start`, after the kernel or the view has changed, or another kernel has had its turn.

        Args:
            rng: The generator.
            view: The target as it is now.
            state: Where the chains are, and the log density there. No point may be moved.
            previous: The last state that this kernel, or the one that it was tuned from, returned
                for these chains, for any hidden part that is worth keeping. None if there is none.
        """
        plain = not _overrides(self, Kernel, "start")
        return state if plain else self.start(rng, view, points.read_only(state.position))

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        """What was chosen, for `Trace.info`, and warnings about a run that is otherwise sound.

        `trace` is None where only the choices are wanted. They are numbers, text and arrays.
        """
        return {"kernel": type(self).__name__}, []


class AdaptiveProposal(Proposal):
    """A proposal that has a say in the burn-in of its `MetropolisHastings` kernel."""

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        """See `AdaptiveKernel.plan_burn_in`."""
        return Plan(tunes=_overrides(self, Proposal, "adapt"))

    def report_name(self) -> str:
        """The name in `Trace.info`. By default it is that of the class."""
        return type(self).__name__


def _overrides(component: Any, base: type, method: str) -> bool:
    return getattr(type(component), method) is not getattr(base, method)


def _kind(kernel: Kernel) -> Any:
    """The class whose methods steer `kernel`. A plain one may use their names for other things."""
    return type(kernel) if AdaptiveKernel in type(kernel).__mro__ else AdaptiveKernel


def _refusal(component: Any, method: str, wanted: str, given: Any) -> InputError:
    return InputError(
        f"{type(component).__name__}.{method} must return {wanted}, not {given!r:.80}."
    )


def prepared(rng: Generator, kernel: Kernel, view: View, position: Points) -> tuple[Kernel, Points]:
    """`prepare_chains` of any kernel. The points are `position` itself if none was moved."""
    given = points.read_only(position)
    result = _kind(kernel).prepare_chains(kernel, rng, view, given)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise _refusal(kernel, "prepare_chains", "(kernel, position)", result)
    if points.layout(result[1]) != points.layout(position):
        wanted = f"points of shape {points.layout(position)}"
        raise _refusal(kernel, "prepare_chains", wanted, points.layout(result[1]))
    found = position if result[1] is given else result[1]
    return _successor(kernel, "prepare_chains", result[0]), found


def plan_of(component: Kernel | Proposal, view: View, elapsed: int = 0) -> Plan:
    """`plan_burn_in` of any kernel or proposal, with the length of the window filled in."""
    if isinstance(component, Kernel):
        kind = _kind(component)
    else:
        kind = type(component) if isinstance(component, AdaptiveProposal) else AdaptiveProposal
    plan = kind.plan_burn_in(component, view, elapsed)
    if not isinstance(plan, Plan):
        raise _refusal(component, "plan_burn_in", "a Plan", plan)
    return plan if plan.window else attrs.evolve(plan, window=max(10, elapsed // 4))


def adapted(rng: Generator, kernel: Kernel, view: View, window: Window) -> Kernel:
    """`adapt` of any kernel, if it tunes."""
    if not plan_of(kernel, view).tunes:
        return kernel
    return _successor(kernel, "adapt", kernel.adapt(rng, view, window))


def _successor(kernel: Kernel, method: str, result: Any) -> Kernel:
    if not isinstance(result, Kernel) or result.unconstrained != kernel.unconstrained:
        raise _refusal(kernel, method, "a Kernel that works in the same coordinates", result)
    return result


def restarted(
    rng: Generator, kernel: Kernel, view: View, state: State, previous: State | None = None
) -> State:
    """`restart_chains` of any kernel."""
    result = _kind(kernel).restart_chains(kernel, rng, view, state, previous)
    if not isinstance(result, State):
        raise _refusal(kernel, "start or restart_chains", "a State", result)
    return result


def report_of(kernel: Kernel, trace: Trace | None = None) -> KernelReport:
    """`report_run` of any kernel. The choices always name the kernel."""
    result = _kind(kernel).report_run(kernel, trace)
    if not (isinstance(result, tuple) and [type(each) for each in result] == [dict, list]):
        raise _refusal(kernel, "report_run", "a dict of choices and a list of warnings", result)
    return KernelReport({"kernel": type(kernel).__name__, **result[0]}, result[1])
