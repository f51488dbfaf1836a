"""What the methods that iterate to a fixed point share."""

from typing import NamedTuple

import attrs

from mcframe.core.errors import warn
from mcframe.core.types import Array
from mcframe.graphical.models.model import Marginals, Model, as_model, coded
from mcframe.inputs.validation import counting_from, positive


class Solution(NamedTuple):
    """Where an iteration stopped."""

    marginals: dict[int, Array]
    log_normalizer: float
    iterations: int
    change: float


@attrs.frozen(eq=False)
class Iteration:
    """A fixed-point method of approximate inference. It runs as soon as it is constructed."""

    model: Model = attrs.field(converter=as_model)
    tolerance: float = attrs.field(default=1e-9, kw_only=True, validator=positive)
    max_iterations: int = attrs.field(default=1000, kw_only=True, validator=counting_from(1))
    _solution: Solution = attrs.field(init=False, repr=False)

    @property
    def converged(self) -> bool:
        """Whether it reached a fixed point. That does not make the answer exact."""
        return self._solution.change <= self.tolerance

    @property
    def iterations(self) -> int:
        """The number of iterations that were made."""
        return self._solution.iterations

    def marginals(self) -> Marginals:
        """The approximate marginals, `{name: {state: probability}}`."""
        return coded(self.model).marginals(self._solution.marginals)

    def _conclude(self, solution: Solution, remedy: str) -> None:
        object.__setattr__(self, "_solution", solution)
        if not self.converged:
            warn(
                f"{type(self).__name__} did not converge: after {solution.iterations:,} iterations "
                f"it still changed by {solution.change:.2g}. {remedy}"
            )
