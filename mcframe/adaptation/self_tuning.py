"""How a built-in kernel or proposal takes part in burn-in: it names a stage, and nothing more."""

from abc import abstractmethod
from typing import Any

import attrs
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveKernel, AdaptiveProposal, KernelReport, Plan
from mcframe.adaptation.staged import Staged, with_checks
from mcframe.core.copying import replaced
from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.evaluation.views import View, as_view


@attrs.frozen(eq=False, slots=False)
class _SelfTuning:
    """A tuned copy is of the same class. It differs only in these two fields.

    Attributes:
        _tuned_parameters: What the rules have tuned, such as a step size: see `parameters_of`.
        _staged_so_far: Its burn-in, from which the next call of `adapt` goes on.
    """

    _tuned_parameters: Any = attrs.field(default=None, init=False, repr=False, eq=False)
    _staged_so_far: Staged | None = attrs.field(default=None, init=False, repr=False, eq=False)

    @abstractmethod
    def _staged_burn_in(self, dimension: int) -> Staged | None:
        """Its burn-in from the start, or None if the user has left nothing to tune."""

    def _staged(self, view: View, *, afresh: bool = False) -> Staged | None:
        if not afresh and (staged := getattr(self, "_staged_so_far", None)):
            return staged  # type: ignore[no-any-return]
        return replaced(self, _staged_so_far=None)._staged_burn_in(view.space.dimension)  # noqa: SLF001

    def adapt(self, rng: Generator, target: Target, window: Window) -> Any:
        """A copy tuned on a window of burn-in."""
        staged = self._staged(view := as_view(target))
        return self if staged is None else _holding(staged.adapt(rng, view, window))

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        """The plan after `elapsed` steps."""
        staged = self._staged(view)
        return Plan(tunes=False) if staged is None else staged.plan_burn_in(view, elapsed)


def _holding(staged: Any) -> Any:
    return replaced(staged.kernel, _staged_so_far=staged)


class SelfTuningProposal(_SelfTuning, AdaptiveProposal, Proposal):
    """A proposal that is tuned by a stage."""


class SelfTuningKernel(_SelfTuning, AdaptiveKernel):
    """A kernel that is tuned by a stage."""

    _takes_any_window = True

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        # A kernel that an earlier run has tuned begins a new burn-in, from its tuned parameters.
        staged = self._staged(view, afresh=not self.plan_burn_in(view, 0).again)
        if staged is None:
            return self, position
        prepared, position = staged.prepare_chains(rng, view, position)
        return _holding(prepared), position

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return with_checks(self._own_report(trace), getattr(self, "_staged_so_far", None), trace)

    def _own_report(self, trace: Trace | None) -> KernelReport:
        return KernelReport({"kernel": type(self).__name__}, [])
