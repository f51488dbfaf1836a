"""The checks of kernels and proposals."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.target import Distribution
from mcframe.core.types import Seed
from mcframe.inputs.validation import as_count, as_generator
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.plugins.registry import resolve
from mcframe.testing.fixtures import uses
from mcframe.testing.fixtures.battery import battery
from mcframe.testing.fixtures.exact_draws import as_sources
from mcframe.testing.methods.evidence import FEWEST_DRAWS, FURTHER_ALARMS, PLAIN_ALARMS
from mcframe.testing.methods.kernel_trial import Examiner, UnsuitedError
from mcframe.testing.report import (
    Failure,
    Report,
    Use,
    failure_report,
    name_of,
    run_check,
    with_finding,
)

_CASES: dict[Use, Callable[..., uses.Case]] = {
    "annealing": uses.annealed,
    "parallel tempering": uses.tempered_by_chain,
    "a tempered likelihood": uses.tempered_likelihood,
    "a Gibbs block": uses.gibbs_block,
}


def check_kernel(
    kernel: Kernel | str,
    on: Any = None,
    *,
    rng: Seed | None = None,
    draws: int | None = None,
    reversible: bool | None = None,
    warm_up: int | None = None,
    plain_only: bool = False,
) -> Report:
    """Test that a kernel keeps its target, by stepping it from exact draws.

    It tests invariance, detailed balance if the kernel claims it, that the chains move, that they
    share no random numbers, and that the cached log density is fresh. A kernel that tunes itself
    is tested again after a short burn-in.

    A kernel that passes is also stepped as annealing, parallel tempering, SMC and a Gibbs block
    would step it. What goes wrong there is in the report's `wrong_with` and `refuses`, and does not
    fail the check. A right kernel gets a failure or such a finding with a chance of at most 1e-5.

    Args:
        kernel: A `Kernel`, or the name of one.
        on: A distribution, a continuous space to make one up for, or a list of those. By default,
            every target of the battery that suits the kernel.
        rng: A seed or a generator.
        draws: The steps to take on each target. By default up to two million: fewer if they
            are costly. The smallest fault that shows goes as one over its root.
        reversible: Whether to test detailed balance. By default, if the kernel claims it.
        warm_up: Steps to take first, if `start` leaves hidden state out of equilibrium.
        plain_only: Whether to leave out the tempered and conditioned targets.
    """
    resolved: Kernel = resolve("kernel", kernel)
    targets = list(battery().items()) if on is None else as_sources(on)
    check = Examiner(
        as_generator(rng),
        PLAIN_ALARMS / len(targets),
        None if draws is None else as_count(draws, "draws", FEWEST_DRAWS),
        reversible,
        None if warm_up is None else as_count(warm_up, "warm_up"),
        choosing=on is None,
    )
    report = _plain_use(check, resolved, targets)
    return _further_uses(check, report) if report.passed and not plain_only else report


def check_proposal(
    proposal: Proposal | str,
    on: Any = None,
    *,
    rng: Seed | None = None,
    draws: int | None = None,
    plain_only: bool = False,
) -> Report:
    """Test that Metropolis-Hastings with this proposal keeps detailed balance.

    A report of failure says whether the Hastings term is missing, reversed or off by a factor.
    The arguments are those of `check_kernel`.
    """
    kernel = MetropolisHastings(proposal)
    report = check_kernel(kernel, on, rng=rng, draws=draws, plain_only=plain_only)
    return attrs.evolve(report, subject=name_of(kernel.proposal))


def _plain_use(check: Examiner, kernel: Kernel, targets: list[tuple[str, Distribution]]) -> Report:
    """Check `kernel` on each target in turn, as far as the first failure."""
    title, notes, unsuited = name_of(kernel), [], []
    for name, target in targets:
        try:
            with np.errstate(all="ignore"):
                notes += [f"On {name}: {line}" for line in check.run(name, kernel, target)]
        except UnsuitedError as error:
            unsuited.append(error)
            notes.append(f"Left out {name}: {error}")
        except Exception as error:
            if check.choosing and not kernel.unconstrained:
                notes.append(
                    f"If it is not meant for {target.space!r}, say what it is for with on=."
                )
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


def _further_uses(check: Examiner, report: Report) -> Report:
    """`report` with the findings on each further use, up to the first target that gives one."""
    passed = [each for each in check.passed if each.subject.view.has_density]
    for (use, make), each in itertools.product(_CASES.items(), passed):
        if use in report.wrong_with or use in report.refuses:
            continue
        # A kernel that refuses annealing has declared that it is made for one density, as exact
        # conditionals are. It is not blamed for being wrong on another.
        same = make is uses.gibbs_block and "annealing" in report.refuses
        case = partial(uses.gibbs_block, reshaped=False) if same else make
        test = partial(check.run_case, each, case, FURTHER_ALARMS / (len(_CASES) * len(passed)))
        report = with_finding(report, use, run_check(use, test), f"On {each.name}: ")
    if not passed:
        note = "Only plain use was tested, since the distribution has no density."
    elif report.wrong_with:
        note = (
            "A kernel must keep the target that it is handed, which may differ by chain, and not "
            "one that it knows beforehand. If it cannot, raise an InputError in start."
        )
    elif report.refuses:
        return report
    else:
        note = "It is also right on other powers of the density or of a likelihood, and in Gibbs."
    return attrs.evolve(report, notes=(*report.notes, note))
