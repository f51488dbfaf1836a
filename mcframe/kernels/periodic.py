"""What a sampler adds to any kernel when the target has angles.

The kernel works on each circle cut open. This puts the cuts where the mass is least, and adds the
one kind of move that the kernel cannot make: across a cut, or to a peak far round the circle.
"""

from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive, inner_kernels
from mcframe.adaptation.adaptive import Plan
from mcframe.adaptation.angle_cuts import centred, scanned
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.mapped_view import Mapped, view_for
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.composite.in_coordinates import InCoordinates
from mcframe.kernels.metropolis_hastings import accept
from mcframe.spaces import Space
from mcframe.spaces.periodic import shortest, wrapped
from mcframe.spaces.variables import angles_in, batch_of
from mcframe.statistics.ess import ess_mean

_MOST_TURNS = 3  # of the cuts in burn-in; slow chains on a flat angle would ask for ever more
_REMEMBERED = 256  # points of burn-in, whose differences are the hops
_RAREST = 1 / 8  # the least share of steps that begin with a hop
_FAR = 1 / 6  # of a period: a shorter hop that crosses no cut is left to the kernel
_DECADES = 2  # by which a hop may be shortened


def around_circles(kernel: Kernel, target: Target) -> Kernel:
    """`kernel`, made to go round the target's angles if it has any."""
    needed = angles_in(target.space) and capabilities_of(target).has_density
    if isinstance(kernel, AroundCircles) or not needed:
        return kernel
    return AroundCircles(kernel, kernel, target.space)


@attrs.frozen(eq=False)
class AroundCircles(InCoordinates):
    """A kernel on circles that are cut open, with Metropolis hops across the cuts.

    A hop adds the difference of two points of burn-in to the angles, as differential evolution
    does (ter Braak and Vrugt 2008). So it has the target's scale, follows a ridge that winds round
    a torus, and spans the gap between two peaks. It is symmetric, and so is the rule that rejects
    it unseen if it is short and crosses no cut: a narrow peak pays no evaluations for it.

    Attributes:
        kernel: The user's, as tuned so far.
        untuned: The user's, as it was given. Burn-in begins again from it when the cuts move.
        space: The target's, with the cuts in use.
        visited: The angles of some points of burn-in, `(n, angles)`.
        turns: How often burn-in has moved the cuts.
        turned: Whether it has just done so.
        hopping: The share of steps that begin with a hop.
    """

    untuned: Kernel
    space: Space
    visited: Array | None = None
    turns: int = 0
    turned: bool = False
    hopping: float = 1.0

    unconstrained = False
    reversible = False
    lockstep = True

    def _inner_view(self, view: View) -> View:
        return (
            view_for(self.kernel, view, self.space)
            if self.kernel.unconstrained
            else Mapped(view, space=self.space)
        )

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view = as_view(target)
        if rng.random() < self.hopping and (hopped := self._hop(rng, view, state)):
            state = self.restart_chains(rng, view, hopped, state)
        return super().step(rng, view, state)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "AroundCircles":
        x = points.merge_chains(window.position)
        angles = self._angles(x)
        visited = angles[rng.integers(len(angles), size=_REMEMBERED)]
        may_turn = window.temperature == 1 and not window.final and self.turns < _MOST_TURNS
        if may_turn and (space := centred(self.space, x)) is not self.space:
            return AroundCircles(self.untuned, self.untuned, space, visited, self.turns + 1, True)
        inner = self._inner_view(as_view(target))
        kernel = adaptive.adapted(
            rng, self.kernel, inner, inner_kernels.window_within(window, inner)
        )
        low, centre, high = self._circles
        offsets = shortest(angles - centre, high - low).T.reshape(
            -1, *window.stats["log_density"].shape
        )
        # Hops add nothing to a kernel whose every other step is a fresh draw.
        fresh_draws = ess_mean(offsets).min() / len(angles)
        hopping = self.hopping if np.isnan(fresh_draws) else max(_RAREST, 1 - 2 * fresh_draws)
        return attrs.evolve(self, kernel=kernel, visited=visited, hopping=float(hopping))

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        def prepared(kernel: Kernel, space: Space, x: Points) -> tuple[Kernel, Points]:
            cut = attrs.evolve(self, space=space, turned=False)
            kernel, found = inner_kernels.prepared(
                rng, kernel, AroundCircles._inner_view(cut, view), view, x
            )
            return attrs.evolve(cut, kernel=kernel), found

        # A kernel that is prepared again may remember points, which are for the present cuts.
        guess = scanned(view, position) if self.visited is None else self.space
        first, found = prepared(self.kernel, guess, position)
        if found is position or self.turned or (space := centred(guess, found)) is guess:
            return first, found
        # Half the starts keep what was found, and half their spread, for a search that is repeated.
        starts = points.select(np.arange(points.count(found)) % 2 == 0, found, position)
        return prepared(self.untuned, space, starts)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        plan = adaptive.plan_of(self.kernel, self._inner_view(view), elapsed)
        return attrs.evolve(plan, tunes=True, again=plan.again or self.turned)

    def _hop(self, rng: Generator, view: View, state: State) -> State | None:
        """The state after a hop, or None if no chain moved."""
        here, (low, centre, high) = self._angles(state.position), self._circles
        (n, count), period = here.shape, high - low
        if self.visited is None:
            hops = period * rng.uniform(-0.5, 0.5, here.shape)
        else:
            start, end = self.visited[rng.integers(len(self.visited), size=(2, n))]
            hops = shortest(end - start, period)
        # A quarter are shortened. Half move every angle, and half move one.
        hops *= 10 ** -np.maximum(0, _DECADES * rng.uniform(-3, 1, (n, 1)))
        chosen = rng.integers(2 * count, size=(n, 1))
        hops *= (chosen >= count) | (chosen == np.arange(count))
        crosses = np.abs(shortest(here - centre, period) + hops) > period / 2
        rows = np.flatnonzero((crosses | (np.abs(hops) > _FAR * period)).any(axis=1))
        if not len(rows):
            return None
        y = self._placed(points.take(state.position, rows), wrapped(here + hops, low, high)[rows])
        there = view.select(rows).log_density(y)
        accepted = accept(rng, there - state.log_density[rows])
        if not accepted.any():
            return None
        return State(
            points.put(state.position, rows[accepted], points.take(y, accepted)),
            points.put(state.log_density, rows[accepted], there[accepted]),
        )

    def _angles(self, x: Points) -> Array:
        """The angles of each point, side by side."""
        arrays = points.by_name(x)
        return np.concatenate([points.rows(arrays[name]) for name in angles_in(self.space)], axis=1)

    def _placed(self, x: Points, angles: Array) -> Points:
        """`x` with other angles."""
        arrays = dict(points.by_name(x))
        for name, part in angles_in(self.space).items():
            own, angles = angles[:, : part.dimension], angles[:, part.dimension :]
            arrays[name] = own.reshape(arrays[name].shape)
        return batch_of(self.space, arrays)

    @cached_property
    def _circles(self) -> Array:
        """Each angle's low end, the point opposite its cut, and its high end: `(3, angles)`."""
        return self._angles(
            {
                name: np.stack(
                    np.broadcast_arrays(
                        p.low, p.constrain(np.zeros((1, p.dimension)))[0][0], p.high
                    )
                )
                for name, p in angles_in(self.space).items()
            }
        )
