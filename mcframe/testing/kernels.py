"""The checks of kernels and proposals."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.state import State
from mcframe.core.target import Distribution
from mcframe.core.types import Seed
from mcframe.core.validation import as_count, as_generator
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.plugins.registry import resolve
from mcframe.testing.balance import balance
from mcframe.testing.battery import battery, narrower_domain
from mcframe.testing.causes import explain, propose, refuse_clipping
from mcframe.testing.evidence import FALSE_ALARMS, FEWEST_DRAWS, convict
from mcframe.testing.pilot import Pilot, first_step, fly
from mcframe.testing.report import Failure, Report, failure_report, name_of
from mcframe.testing.sharing import sharing
from mcframe.testing.sources import Differenced, as_sources
from mcframe.testing.subject import Subject

_MOST_DRAWS = 2_000_000
_BUDGET = 12_000_000  # steps times their cost, which is 6 for one evaluation in one dimension
_FIXED_CHAINS = 512


def check_kernel(
    kernel: Kernel | str,
    on: Any = None,
    *,
    rng: Seed | None = None,
    draws: int | None = None,
    reversible: bool | None = None,
    warm_up: int | None = None,
) -> Report:
    """Test that a kernel keeps its target, by stepping it from exact draws.

    It tests invariance, detailed balance if the kernel claims it, that the chains move, that they
    share no random numbers, and that the cached log density is fresh. A kernel that tunes itself
    is tested again after a short burn-in. A right kernel fails with a chance of at most 1e-5.

    Args:
        kernel: A `Kernel`, or the name of one.
        on: A distribution, a continuous space to make one up for, or a list of those. By default,
            every target of the battery that suits the kernel.
        rng: A seed or a generator.
        draws: The steps to take on each target. By default up to two million: fewer if they
            are costly. The smallest fault that shows goes as one over its root.
        reversible: Whether to test detailed balance. By default, if the kernel claims it.
        warm_up: Steps to take first, if `start` leaves hidden state out of equilibrium.
    """
    resolved: Kernel = resolve("kernel", kernel)
    return run_check(resolved, name_of(resolved), on, rng, draws, reversible, warm_up)


def check_proposal(
    proposal: Proposal | str, on: Any = None, *, rng: Seed | None = None, draws: int | None = None
) -> Report:
    """Test that Metropolis-Hastings with this proposal keeps detailed balance.

    A report of failure says whether the Hastings term is missing, reversed or off by a factor.
    The arguments are those of `check_kernel`.
    """
    kernel = MetropolisHastings(proposal)
    return run_check(kernel, name_of(kernel.proposal), on, rng, draws, True, None)


def run_check(
    kernel: Kernel,
    title: str,
    on: Any,
    rng: Seed | None,
    draws: int | None,
    reversible: bool | None,
    warm_up: int | None,
) -> Report:
    """Check `kernel` on each target in turn, as far as the first failure."""
    targets = list(battery().items()) if on is None else as_sources(on)
    check = KernelCheck(
        as_generator(rng),
        FALSE_ALARMS / len(targets),
        None if draws is None else as_count(draws, "draws", FEWEST_DRAWS),
        reversible,
        None if warm_up is None else as_count(warm_up, "warm_up"),
        choosing=on is None,
    )
    notes, unsuited = [], []
    for name, target in targets:
        try:
            with np.errstate(all="ignore"):
                notes += [f"On {name}: {line}" for line in check.run(kernel, target)]
        except UnsuitedError as error:
            unsuited.append(error)
            notes.append(f"Left out {name}: {error}")
        except Exception as error:
            return failure_report(title, error, notes, f"On {name}{check.stage}: ")
    if len(unsuited) == len(targets):
        stuck = [each for each in unsuited if isinstance(each.__cause__, Failure)]
        first = (stuck or unsuited)[0]
        reason = f"It suits no target of the battery. Pass on= a distribution that it does. {first}"
        return Report(title, reason, "movement" if stuck else "interface", tuple(notes))
    held = "Detailed balance holds" if check.balanced else "Invariance holds"
    tested = len(targets) - len(unsuited)
    where = targets[0][0] if len(targets) == 1 else f"{tested} of {len(targets)} targets"
    return Report(title, f"{held} on {where}, and the chains move.", None, tuple(notes))


class UnsuitedError(Exception):
    """A target of the battery is not one that the component was made for."""


@attrs.define
class KernelCheck:
    """The check of a kernel and its tuned copy on one target after another.

    Attributes:
        alpha: The false alarms allowed on each target.
        choosing: Whether a target on which the kernel cannot work is left out, and not a failure.
        stage: Which of the two is being tested, as words for a report.
        balanced: Whether detailed balance was tested on all so far.
    """

    rng: Generator
    alpha: float
    draws: int | None = None
    reversible: bool | None = None
    warm_up: int | None = None
    choosing: bool = False
    stage: str = ""
    balanced: bool = True

    def run(self, kernel: Kernel, target: Distribution) -> list[str]:
        """Lines on what was tested. It raises a `Failure`, or what the kernel raises."""
        self.stage, lines = "", []
        subject, state = self._begin(kernel, target)
        parts = 2 if kernel._tunes else 1
        try:
            lines.append(self._test(subject, state, parts))
        except Failure as failure:
            if failure.failed != "movement" or not (kernel._tunes or self.choosing):
                raise
            if not kernel._tunes:
                raise UnsuitedError("The chains do not move.") from failure
            lines.append("before tuning, the chains do not move.")
        if kernel._tunes:
            self.stage = ", once tuned"
            try:
                lines.append(f"once tuned, {self._test(*self._tune(subject), parts)}")
            except Failure as failure:
                if failure.failed == "movement" and self.choosing and "not move" in lines[0]:
                    raise UnsuitedError("The chains do not move.") from failure
                raise
        return lines

    def _begin(self, kernel: Kernel, target: Distribution) -> tuple[Subject, State]:
        try:
            try:
                subject = Subject(self.rng, kernel, target, warm_up=self.warm_up)
                before, after = first_step(subject)
            except InputError as error:
                if target._has_gradient or not target._has_density or "gradient" not in str(error):
                    raise
                subject = Subject(self.rng, kernel, Differenced(target), warm_up=self.warm_up)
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

    def _test(self, subject: Subject, state: State, parts: int) -> str:
        kernel = subject.kernel
        pilot = fly(subject, state)
        refuse_clipping(subject)
        reversible = kernel.reversible if self.reversible is None else self.reversible
        self.balanced &= reversible
        draws = (self.draws or self._affordable(subject, pilot)) // parts
        experiments = balance(subject, draws, reversible=reversible)
        # What shows the chains to be independent comes first, as the rest relies on it.
        if kernel.ensemble or kernel.lockstep:
            stages = [[each] for each in experiments]
        else:
            stages = [[sharing(subject)], experiments]
        for stage in stages:
            if proven := convict(stage, self.alpha / (parts * len(stages))):
                raise explain(subject, proven, reversible=reversible)
        frozen = f" It never moved {', '.join(pilot.frozen[:8])}." if pilot.frozen else ""
        return f"{subject.steps:,} steps, of which {pilot.moved:.0%} moved.{frozen}"

    def _affordable(self, subject: Subject, pilot: Pilot) -> int:
        """The default steps. They go by counts, as the same seed must give the same verdict."""
        dimension = subject.distribution.space.dimension
        cost = (1 + dimension) * (2 + max(1.0, pilot.evaluations))
        cost *= (3 if self.choosing else 1) * (5 if subject.kernel.ensemble else 1)
        return int(np.clip(round(_BUDGET / cost, -3), 10 * FEWEST_DRAWS, _MOST_DRAWS))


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
