"""The checks of kernels and proposals."""

from typing import Any

import numpy as np

from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.types import Seed
from mcframe.inputs.validation import as_count, as_generator
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.plugins.registry import resolve
from mcframe.testing.fixtures.battery import battery
from mcframe.testing.fixtures.exact_draws import as_sources
from mcframe.testing.methods.evidence import FALSE_ALARMS, FEWEST_DRAWS
from mcframe.testing.methods.kernel_trial import Examiner, UnsuitedError
from mcframe.testing.report import Failure, Report, failure_report, name_of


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
    return _check(resolved, name_of(resolved), on, rng, draws, reversible, warm_up)


def check_proposal(
    proposal: Proposal | str, on: Any = None, *, rng: Seed | None = None, draws: int | None = None
) -> Report:
    """Test that Metropolis-Hastings with this proposal keeps detailed balance.

    A report of failure says whether the Hastings term is missing, reversed or off by a factor.
    The arguments are those of `check_kernel`.
    """
    kernel = MetropolisHastings(proposal)
    return _check(kernel, name_of(kernel.proposal), on, rng, draws, True, None)


def _check(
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
    check = Examiner(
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
            if on is None and not kernel.unconstrained:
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
