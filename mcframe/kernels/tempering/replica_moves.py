"""The moves that the replicas of parallel tempering make at their own temperatures."""

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.types import Array, Points
from mcframe.core.views import View, view_for
from mcframe.kernels.composite import subkernels
from mcframe.kernels.metropolis_hastings import MetropolisHastings, accept, checked_proposal
from mcframe.kernels.slice.slice import TunedSlice, sweep
from mcframe.kernels.tempering.bounding_box import Fence, Fenced
from mcframe.kernels.tempering.mode_walk import ModeWalk, Walks

Moved = tuple[Points, Array, Mapping[str, Array]]


@attrs.frozen(eq=False)
class Rungs:
    """A power and a kernel for each temperature, coldest first.

    Replicas are one batch in the kernels' coordinates, in which row `chain * len(powers) + rung`
    holds that chain's replica on that rung. Beside them goes a ledger `(rows, 3)`: the log prior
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

    def ledger(self, view: View, x: Points, *, cold: bool = False) -> Array:
        """The ledger of the replicas `x`, or of `cold` ones alone, from one batch."""
        own, log_jacobian = self.outward(view, x)
        ledger = np.empty((points.count(x), 3))
        ledger[:, 2] = wall = self.fence.wall(own)
        if wall.any() and not cold:
            view = Fenced(view, self.fence, np.arange(len(wall)) % len(self) > 0)
        prior, ledger[:, 1] = view.log_parts(own)
        ledger[:, 0] = np.fmax(prior + log_jacobian, -np.inf)
        return ledger

    def log_density(self, ledger: Array) -> Array:
        """Each replica's, on its own rung."""
        by_rung = ledger.reshape(-1, len(self), 3)
        total: Array = by_rung[..., 0] + self.powers * by_rung[..., 1]
        total[:, 1:] += by_rung[:, 1:, 2]
        return total.ravel()

    def move(self, rng: Generator, view: View, x: Points, ledger: Array) -> Moved:
        """The replicas, their ledger and their stats after a step on every rung."""
        log_density, first = self.log_density(ledger), self.kernels[0]
        if self._walks is not None:
            y, leapt = self._walks.propose(rng, x)
            x, ledger, stats = self._decide(rng, view, x, ledger, y, log_density)
            return x, ledger, {**stats, "leapt": leapt}
        if all(type(kernel) is MetropolisHastings for kernel in self.kernels):
            y, hastings = self._propose(rng, x, log_density)
            return self._decide(rng, view, x, ledger, y, log_density - hastings)
        if self._lines is None and (first.ensemble or not self._alike):
            after = self._one_by_one(rng, view, x, log_density)
        else:
            rung = np.arange(len(ledger)) % len(self)
            every = view_for(first, Fenced(view.powered(self.powers[rung]), self.fence, rung > 0))
            state = subkernels.enter(rng, first, every, x, log_density)
            if self._lines is None:
                after = subkernels.stepped(rng, first, every, state)
            else:
                after = sweep(rng, every, state, self._lines, rung)
        return after.position, self.ledger(view, after.position), after.stats

    def _propose(self, rng: Generator, x: Points, log_density: Array) -> tuple[Points, Array]:
        """The proposals of Metropolis-Hastings kernels, each for its own rung."""
        kernels = self.kernels[:1] if self._alike else self.kernels
        proposed, hastings = [], np.empty(len(log_density))
        for rung, kernel in enumerate(kernels):
            assert isinstance(kernel, MetropolisHastings)
            rows = slice(rung, None, len(kernels))
            own = State(points.take(x, rows), log_density[rows])
            y, hastings[rows] = checked_proposal(
                kernel.proposal, kernel.proposal.propose(rng, own.position), own
            )
            proposed.append(y)
        return _interleaved(proposed), hastings

    def _decide(
        self, rng: Generator, view: View, x: Points, ledger: Array, y: Points, baseline: Array
    ) -> tuple[Points, Array, dict[str, Array]]:
        """Accept or reject `y`. One batch serves both the moves and the swaps that follow."""
        offered = self.ledger(view, y)
        accepted = accept(rng, self.log_density(offered) - baseline)
        moved = points.select(accepted, y, x)
        return moved, points.select(accepted, offered, ledger), {"accepted": accepted}

    def _one_by_one(self, rng: Generator, view: View, x: Points, log_density: Array) -> State:
        states = []
        for rung, kernel in enumerate(self.kernels):
            rows, own = slice(rung, None, len(self)), self.view(view, rung)
            before = subkernels.enter(rng, kernel, own, points.take(x, rows), log_density[rows])
            states.append(subkernels.stepped(rng, kernel, own, before))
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
        position = _interleaved([state.position for state in states])
        return State(position, _interleaved([s.log_density for s in states]), _interleaved(stats))

    @cached_property
    def _alike(self) -> bool:
        return all(kernel is self.kernels[0] for kernel in self.kernels)

    @cached_property
    def _walks(self) -> Walks | None:
        walks = [kernel for kernel in self.kernels if isinstance(kernel, ModeWalk)]
        return Walks.of(walks) if walks else None

    @cached_property
    def _lines(self) -> Array | None:
        """Every rung's lines, if all are tuned slice samplers, which can then go as one batch."""
        lines = [kernel.lines for kernel in self.kernels if isinstance(kernel, TunedSlice)]
        if len(lines) < len(self):
            return None
        turned = any(each.ndim == 2 for each in lines)
        return np.stack([np.diag(each) if turned and each.ndim == 1 else each for each in lines])


def _interleaved(batches: list[Points]) -> Points:
    """One batch from each rung's."""
    return points.merge_chains(points.map_points(lambda *each: np.stack(each, axis=1), *batches))
