"""Whether a record's gradient serves HMC where the chains are.

A record differentiates what it sees. It cannot see a jump, such as that of a change point, and off
its paths its gradient may be anything. HMC would still be exact, but hardly move.
"""

import attrs
import numpy as np

from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import TargetView, View
from mcframe.kernels.default.choice import chains_to_run

# Above this dimension even a normal target costs more without a gradient than it does to compile.
_AT_ONCE = 40
_SEGMENTS = 16
_HALVINGS = 10  # which leave a billionth of a smooth function's misfit
_HARMLESS = 0.2  # an error in the log density along a trajectory, which costs few rejections
_CLOSE = 0.01  # a relative error in a slope
_MANY = 1 / 4  # of the segments


@attrs.frozen(eq=False)
class GradientTrial:
    """Has a large target recorded at the start, and judges a recorded gradient during burn-in.

    Attributes:
        goal: The effective draws that the run is for, if it has such a goal.
    """

    evaluator: Evaluator
    goal: float | None

    def begin(self, start: Points) -> int | None:
        """The number of chains that suits the gradient, if one has just been recorded."""
        evaluator, dimension = self.evaluator, self.evaluator.space.dimension
        if not (evaluator.may_record and dimension > _AT_ONCE):
            return None
        evaluator.record(start)
        return (
            chains_to_run(dimension, self.goal, has_gradient=True)
            if evaluator.has_gradient
            else None
        )

    def fails(self, x: Points) -> bool:
        """Whether the gradient has just been dropped, for what it does among the chains at `x`."""
        evaluator, tally = self.evaluator, self.evaluator.tally
        if not evaluator.has_gradient:
            return False
        view = unconstrained(TargetView(evaluator))
        if reason := _roughness(view, view.inward(x)):
            tally.autodiff = tally.gradient_dropped = (
                f"The record's gradient was dropped, as {reason}."
            )
        return bool(reason)


def _roughness(view: View, u: Array) -> str:
    """What is wrong with the gradient of a flat view on the way between these points, if anything.

    On a segment, the density's rise is compared with that which the slopes at its ends imply. The
    half with the larger misfit is kept, again and again. A jump then remains as it was, and a wrong
    gradient leaves a misfit in proportion to the length.
    """
    start = u[:_SEGMENTS]
    way = np.roll(start, 1, axis=0) - start

    def at(shares: Array) -> Array:
        values, gradient = view.log_density_and_gradient(start + shares[:, None] * way)
        return np.array([shares, values, np.vecdot(gradient, way)])

    def misfit(low: Array, high: Array) -> Array:
        width, rise, _ = high - low
        return np.asarray(np.abs(rise - width * (low[2] + high[2]) / 2))

    with view.probing():
        first = low = at(np.zeros(len(start)))
        high, near = at(np.ones(len(start))), at(np.full(len(start), 2.0**-_HALVINGS))
        for _ in range(_HALVINGS):
            middle = at((low[0] + high[0]) / 2)
            is_lower = misfit(low, middle) > misfit(middle, high)
            low, high = np.where(is_lower, low, middle), np.where(is_lower, middle, high)
    # A slope that is steep beside its own error, as far from the mass, is good enough.
    wrong = misfit(first, near) / near[0] > _HARMLESS + _CLOSE * np.abs(first[2])
    wrong |= np.isfinite(first[1]) & np.isnan(first[2])
    jump = misfit(low, high)
    jumps = np.isfinite(jump) & (jump > _HARMLESS + (high[0] - low[0]) * np.abs(high[2] - low[2]))
    if np.mean(wrong & np.isfinite(near[1])) > _MANY:
        return "it is wrong among the chains. The function may have many branches"
    return "the density has jumps, which no gradient shows" if np.mean(jumps) > _MANY else ""
