"""An evaluator for a short run on a compiled target, where compiling is most of the cost."""

from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.evaluator import Evaluator, Spread
from mcframe.evaluation.return_values import Derived
from mcframe.evaluation.tally import Tally


class OneProgramEvaluator(Evaluator):
    """Takes even a bare density from the gradient's program, so that no other is compiled."""

    def __init__(self, target: Target, tally: Tally, spread: Spread) -> None:
        super().__init__(target, tally, spread)
        if self.is_unconstrained and not self.has_prior:
            self._values = InBatches(self._beside_the_gradient)

    def _beside_the_gradient(self, x: Points, *probe: Array) -> tuple[Array, Derived]:
        table, derived = self._unconstrained(u := self.space.unconstrain(x), *probe)
        return table[:, 0] - self.space.constrain(u)[1], derived
