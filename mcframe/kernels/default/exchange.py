"""Exchanging two items of a model, in every variable that has an entry for each item."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.core import points
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.spaces import Space
from mcframe.spaces.variables import variables_of

_MOST_ITEMS = 1000  # whose pairs are all given a weight
_TRIES = 2


@attrs.frozen(eq=False)
class Exchange(AdaptiveKernel):
    """Swaps two entries of an integer vector, and the same two of each real of its length.

    Of two predictors that are nearly the same, a model includes one or the other. To change the
    indicators alone would leave the coefficient behind. Burn-in learns which pairs are such rivals.

    Args:
        names: The integer, and then the reals.
        cumulative: The chances of the pairs, as running sums; by default they are equal.
    """

    names: tuple[str, ...]
    cumulative: Array | None = None

    reversible = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, x, log_density = as_view(target), state.position, state.log_density
        chains, size = np.arange(len(log_density)), x[self.names[0]].shape[1]
        for _ in range(_TRIES):
            if self.cumulative is None:
                i, j = rng.integers(size, size=(2, len(chains)))
            else:
                u = rng.random(len(chains)) * self.cumulative[-1]
                i, j = np.divmod(self.cumulative.searchsorted(u), size)
            y = {**x, **{name: x[name].copy() for name in self.names}}
            for name in self.names:
                y[name][chains, i], y[name][chains, j] = x[name][chains, j], x[name][chains, i]
            proposed = view.log_density(y)
            accepted = accept(rng, proposed - log_density)
            x = points.select(accepted, y, x)
            log_density = np.where(accepted, proposed, log_density)
        return State(x, log_density)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Exchange":
        draws = points.merge_chains(window.position[self.names[0]])
        covariance = np.cov(draws, rowvar=False)
        rivalry = np.minimum(covariance, 0) ** 2
        # A quarter of the tries go to any pair, which the chains may not yet have seen differ.
        weights = 3 * rivalry / (rivalry.sum() or 1) + 1 / rivalry.size
        return Exchange(self.names, weights.cumsum())

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=0, window=25)


def exchanges_for(space: Space) -> list[Exchange]:
    """One for each integer vector that has reals of its length."""
    parts, found = variables_of(space), []
    for name, part in parts.items():
        if not part.continuous and len(part.shape) == 1 and 1 < part.shape[0] <= _MOST_ITEMS:
            # A swap keeps volume only where each entry is free, as it is not in a simplex's map.
            reals = [
                other
                for other, each in parts.items()
                if each.continuous and each.shape[:1] == part.shape and _is_free(each)
            ]
            found += [Exchange((name, *reals))] if reals else []
    return found


def _is_free(space: Space) -> bool:
    return space.dimension == np.prod(space.shape)
