"""When chains that are sized to a goal of effective draws are first judged, and by what."""

import math

from mcframe.core.results import Diagnostic
from mcframe.diagnostics.ess import FEWEST, USUAL_GOAL, Ess
from mcframe.diagnostics.rhat import RHat
from mcframe.statistics.chains import LONG
from mcframe.statistics.rhat import USUAL_LIMIT

_SHORTEST = 50  # draws in a chain, in which one that sticks can show itself
_SMALLEST = 2 * FEWEST  # draws in all, at which a sound run may pass the safeguards
_SPARE = 1.03  # the least of several noisy estimates of an ESS falls short of it


def first_look(goal: float | None, chains: int) -> int:
    """The draws in each chain: as many as would reach the goal, were they independent."""
    if goal is None:
        return LONG
    return min(LONG, max(_SHORTEST, math.ceil(max(_SPARE * goal, _SMALLEST) / chains)))


def safeguards(goal: float | None) -> tuple[Diagnostic, ...]:
    """A summary's checks, which a small goal does not imply; eased for a smaller one still.

    No goal implies R-hat: chains that alternate about a mean reach it before their spreads agree.
    """
    if goal is None or goal >= USUAL_GOAL:
        return () if goal is None else (RHat(kind="auto"),)
    fewest = min(goal, FEWEST)
    limit = 1 + (USUAL_LIMIT - 1) * FEWEST / fewest
    return Ess(fewest), Ess(fewest, kind="tail"), RHat(limit, kind="auto")
