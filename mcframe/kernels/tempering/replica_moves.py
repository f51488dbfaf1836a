"""The moves that the replicas of parallel tempering make at their own temperatures."""

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import inner_kernels
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.types import Array, Points
from mcframe.evaluation.mapped_view import view_for
from mcframe.evaluation.views import View
from mcframe.kernels.metropolis_hastings import accept
from mcframe.kernels.tempering.bounding_box import Fence, Fenced
from mcframe.kernels.tempering.stacking import Propose, interleaved, stacked

Moved = tuple[Points, Array, Mapping[str, Array]]


@attrs.frozen(eq=False)
class Rungs:
    """A power and a kernel for each temperature, coldest first.

    Replicas are one batch in the kernels' coordinates, in which row `chain * len(powers) + rung`
    holds that chain's replica on that rung. Beside them go its terms `(rows, 3)`: the log prior
    with any Jacobian, the log likelihood, and the fence's wall.
    """

    powers: Array
    kernels: tuple[Kernel, ...]
    fence: Fence

    def __len__(self) -> int:
        return len(self.powers)

    def view(self, view: View, rung: int) -> View:
        """The target of one rung, as its kernel sees it."""
        own = Fenced(view.powered(float(self.powers[rung])), self.fence) if rung else view
        return view_for(self.kernels[0], own)

    def inward(self, view: View, x: Points) -> Points:
        """Points of the space, in the kernels' coordinates."""
        return view.space.unconstrain(x) if self.kernels[0].unconstrained else x

    def outward(self, view: View, x: Points) -> tuple[Points, Array | float]:
        """The inverse of `inward`, with the log Jacobian."""
        return view.space.constrain(x) if self.kernels[0].unconstrained else (x, 0.0)

    def terms(self, view: View, x: Points, *, cold: bool = False) -> Array:
        """The terms of the replicas `x`, or of `cold` ones alone, from one batch."""
        own, log_jacobian = self.outward(view, x)
        terms = np.empty((points.count(x), 3))
        terms[:, 2] = wall = self.fence.wall(own)
        if wall.any() and not cold:
            view = Fenced(view, self.fence, np.arange(len(wall)) % len(self) > 0)
        prior, terms[:, 1] = view.log_parts(own)
        terms[:, 0] = np.fmax(prior + log_jacobian, -np.inf)
        return terms

    def log_density(self, terms: Array) -> Array:
        """Each replica's, on its own rung."""
        by_rung = terms.reshape(-1, len(self), 3)
        total: Array = by_rung[..., 0] + self.powers * by_rung[..., 1]
        total[:, 1:] += by_rung[:, 1:, 2]
        return total.ravel()

    def move(self, rng: Generator, view: View, x: Points, terms: Array) -> Moved:
        """The replicas, their terms and their stats after a step on every rung."""
        log_density, together = self.log_density(terms), self._together
        if together is None:
            after = self._one_by_one(rng, view, x, log_density)
        elif isinstance(together, Kernel):
            rung = np.arange(len(terms)) % len(self)
            every = view_for(
                together, Fenced(view.powered(self.powers[rung]), self.fence, rung > 0)
            )
            before = inner_kernels.enter(rng, together, every, x, log_density)
            after = inner_kernels.stepped(rng, together, every, before)
        else:
            y, hastings, stats = together(rng, x)
            offered = self.terms(view, y)
            accepted = accept(rng, self.log_density(offered) - log_density + hastings)
            moved, terms = points.select(accepted, y, x), points.select(accepted, offered, terms)
            return moved, terms, {"accepted": accepted, **stats}
        return after.position, self.terms(view, after.position), after.stats

    def _one_by_one(self, rng: Generator, view: View, x: Points, log_density: Array) -> State:
        states = []
        for rung, kernel in enumerate(self.kernels):
            rows, own = slice(rung, None, len(self)), self.view(view, rung)
            before = inner_kernels.enter(rng, kernel, own, points.take(x, rows), log_density[rows])
            states.append(inner_kernels.stepped(rng, kernel, own, before))
        chains = len(states[0].log_density)
        blank = {
            name: np.zeros_like(value, shape=(chains, *np.shape(value)[1:]))
            for state in states
            for name, value in state.stats.items()
        }
        stats = [
            {name: zeros + state.stats.get(name, zeros) for name, zeros in blank.items()}
            for state in states
        ]
        position = interleaved([state.position for state in states])
        return State(position, interleaved([s.log_density for s in states]), interleaved(stats))

    @cached_property
    def _together(self) -> Propose | Kernel | None:
        return stacked(self.kernels)
