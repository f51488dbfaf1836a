"""The check of a kernel on one target: untuned, and then tuned."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.target import Distribution
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.targets.scipy.adapter import is_scipy
from mcframe.testing.distributions import check_distribution
from mcframe.testing.fixtures.battery import narrower_domain
from mcframe.testing.fixtures.exact import Temperable
from mcframe.testing.fixtures.exact_draws import WithGradient
from mcframe.testing.fixtures.uses import Case
from mcframe.testing.methods.balance import INVARIANCE, balance, invariance
from mcframe.testing.methods.causes import explain, propose, refuse_clipping
from mcframe.testing.methods.chain_independence import sharing
from mcframe.testing.methods.evidence import FEWEST_DRAWS, Score, convict
from mcframe.testing.methods.goodness_of_fit import DENSITY, INDEPENDENCE
from mcframe.testing.methods.pilot import FirstSteps, first_step, pilot_run
from mcframe.testing.methods.subject import Subject
from mcframe.testing.report import Failure

_MOST_DRAWS = 2_000_000
_BUDGET = 12_000_000  # steps times their cost, which is 6 for one evaluation in one dimension
_CASE_SHARE = 24  # each further use gets this many times fewer steps than plain use
_FEWEST_CASE_STEPS = 4000
_FIXED_CHAINS = 512
_PATIENCE = 6  # how many times longer a warm-up is made before its kernel is blamed


class UnsuitedError(Exception):
    """A target of the battery is not one that the component was made for."""


class Passed(NamedTuple):
    """A kernel that kept the target `name` in plain use, in a test of so many steps."""

    name: str
    subject: Subject
    draws: int


@attrs.define
class Examiner:
    """The check of a kernel and its tuned copy on one target after another.

    Attributes:
        alpha: The false alarms allowed on each target.
        choosing: Whether a target on which the kernel cannot work is left out, and not a failure.
        stage: Which of the two is being tested, as words for a report.
        balanced: Whether detailed balance was tested on all so far.
        passed: The kernel on each target so far. It is the tuned copy only where the chains did
            not move before tuning, since tuning may rely on the target's staying as it is.
    """

    rng: Generator
    alpha: float
    draws: int | None = None
    reversible: bool | None = None
    warm_up: int | None = None
    choosing: bool = False
    stage: str = ""
    balanced: bool = True
    passed: list[Passed] = attrs.Factory(list)

    def run(self, name: str, kernel: Kernel, target: Distribution) -> list[str]:
        """Lines on what was tested. It raises a `Failure`, or what the kernel raises."""
        self.stage, lines, moving = "", [], list[Passed]()
        subject, state = self._begin(kernel, target)
        stages = ("", ", once tuned") if subject.plan.tunes else ("",)
        for stage in stages:
            self.stage = stage
            if stage:
                subject, state = self._tune(subject)
            try:
                draws, line = self._test(subject, state, len(stages))
            except Failure as failure:
                is_last = stage == stages[-1]
                if failure.failed != "movement" or (is_last and (moving or not self.choosing)):
                    raise
                if is_last:
                    raise UnsuitedError("The chains do not move.") from failure
                lines.append("before tuning, the chains do not move.")
            else:
                lines.append(f"once tuned, {line}" if stage else line)
                moving.append(Passed(name, subject, draws))
        self.passed.append(moving[0])
        return lines

    def _begin(self, kernel: Kernel, target: Distribution) -> tuple[Subject, State]:
        try:
            try:
                subject = Subject(self.rng, kernel, target, warm_up=self.warm_up)
                before, after = first_step(subject)
            except InputError as error:
                if (
                    capabilities_of(target).has_gradient
                    or not capabilities_of(target).has_density
                    or "gradient" not in str(error)
                ):
                    raise
                subject = Subject(self.rng, kernel, WithGradient(target), warm_up=self.warm_up)
                before, after = first_step(subject)
            if self.choosing and not kernel.unconstrained:
                _require_suited(subject, before, after)
        except (Failure, UnsuitedError):
            raise
        except Exception as error:
            if not self.choosing:
                raise
            first_sentence = str(error).partition(". ")[0].rstrip(".")
            raise UnsuitedError(f"It raised {type(error).__name__}: {first_sentence}.") from error
        return subject, before

    def _tune(self, subject: Subject) -> tuple[Subject, State]:
        def tuned(chains: int | None) -> tuple[Subject, State]:
            kernel, target = subject.tuned(chains), subject.distribution
            result = Subject(self.rng, kernel, target, chains=chains, warm_up=self.warm_up)
            return result, first_step(result)[0]

        try:
            return tuned(None)
        except (ValueError, IndexError):
            # A kernel with a setting for each chain takes only the batch that it was tuned on.
            return tuned(_FIXED_CHAINS)

    def _test(self, subject: Subject, state: State, parts: int) -> tuple[int, str]:
        """Test with one of so many `parts` of the steps. It gives all the steps, and a line."""
        kernel = subject.kernel
        pilot = pilot_run(subject, state)
        refuse_clipping(subject)
        reversible = kernel.reversible if self.reversible is None else self.reversible
        self.balanced &= reversible
        whole = self.draws or self._affordable(subject, pilot)
        draws, alpha = whole // parts, self.alpha / parts
        proven = self._patiently(
            subject, lambda times: _proven(subject, times * draws, alpha, reversible=reversible)
        )
        if proven:
            _require_sound_target(subject, draws)
            raise explain(subject, proven, reversible=reversible)
        frozen = f" It never moved {', '.join(pilot.frozen[:8])}." if pilot.frozen else ""
        return whole, f"{subject.steps:,} steps, of which {pilot.moved:.1%} moved.{frozen}"

    def run_case(self, plain: Passed, make: Callable[..., Case], alpha: float) -> str:
        """Test invariance in a further use. It raises a `Failure`, or what the kernel raises."""
        subject = plain.subject.under(make(self.rng, plain.subject.distribution))
        steps = max(plain.draws // _CASE_SHARE, _FEWEST_CASE_STEPS)
        proven = self._patiently(
            subject, lambda times: convict([invariance(subject, times * steps)], alpha)
        )
        if proven:
            about, z = proven[0].about, abs(proven[0].z)
            raise Failure(INVARIANCE, f"From exact draws, {about} changes (z = {z:.1f}).")
        return "Invariance holds."

    def _patiently(self, subject: Subject, test: Callable[[int], list[Score]]) -> list[Score]:
        """The scores that `test(1)` proves, unless a longer warm-up with more steps clears them.

        A kernel's own figure for its warm-up is only a guess at what this target needs.
        """
        proven = test(1)
        if not (proven and subject.warm_up and self.warm_up is None):
            return proven
        subject.warm_up *= _PATIENCE
        return test(_PATIENCE)

    def _affordable(self, subject: Subject, pilot: FirstSteps) -> int:
        """The default steps. They go by counts, as the same seed must give the same verdict."""
        dimension = subject.distribution.space.dimension
        cost = (1 + dimension) * (2 + max(1.0, pilot.evaluations))
        cost *= (3 if self.choosing else 1) * (5 if subject.kernel.ensemble else 1)
        return int(np.clip(round(_BUDGET / cost, -3), 6 * FEWEST_DRAWS, _MOST_DRAWS))


def _proven(subject: Subject, draws: int, alpha: float, *, reversible: bool) -> list[Score]:
    experiments = balance(subject, draws, reversible=reversible)
    # What shows the chains to be independent comes first, as the rest relies on it.
    if subject.kernel.ensemble or subject.kernel.lockstep:
        stages = [[each] for each in experiments]
    else:
        stages = [[sharing(subject, draws)], experiments]
    return next(filter(None, (convict(stage, alpha / len(stages)) for stage in stages)), [])


def _require_sound_target(subject: Subject, draws: int) -> None:
    """Before a kernel is blamed, test a distribution that the user wrote."""
    target = subject.distribution
    target = target.inner if isinstance(target, WithGradient) else target
    if isinstance(target, Temperable) or is_scipy(getattr(target, "source", None)):
        return
    report = check_distribution(target, rng=subject.rng, draws=max(draws, FEWEST_DRAWS))
    if report.failed in (DENSITY, INDEPENDENCE):
        raise Failure("target", f"The fault is in the distribution given as on=. {report.reason}")


def _require_suited(subject: Subject, before: State, after: State) -> None:
    x, y = before.position, after.position
    if points.layout(x) != points.layout(y):
        raise UnsuitedError(f"It gives points of shape {points.layout(y)[1:]}.")
    if x.dtype.kind == "i" and np.any(y % 1):
        raise UnsuitedError("It moves to fractions.")
    if moves := propose(subject, len(x)):
        x, y = moves.x, np.asarray(moves.y)
        if np.isnan(y).mean() > 0.01:
            raise UnsuitedError("It proposes NaN.")
    if domain := narrower_domain(x, y):
        raise UnsuitedError(f"It moves only to {domain}.")
