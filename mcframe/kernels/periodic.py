"""What a sampler adds to any kernel when the target has angles.

The kernel works on each circle cut open. This puts the cuts where the mass is least, and adds the
one kind of move that the kernel cannot make: across a cut, or to a peak far round the circle.
"""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive
from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.adaptation.angle_cuts import Charted, centred, scanned
from mcframe.core import points
from mcframe.core.capabilities import capabilities_of
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View, as_view, view_for
from mcframe.kernels.composite import subkernels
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


def circling(kernel: Kernel, target: Target) -> Kernel:
    """`kernel`, made to go round the target's angles if it has any."""
    if not (angles_in(target.space) and capabilities_of(target).has_density):
        return kernel
    return AroundCircles(kernel, kernel, target.space)


@attrs.frozen(eq=False)
class _Circled(State):
    """A state in the space's own coordinates, with the kernel's, and the cuts that it is for."""

    inner: State = attrs.field(kw_only=True)
    turns: int = attrs.field(kw_only=True)


@attrs.frozen(eq=False)
class AroundCircles(AdaptiveKernel):
    """See the module.

    A hop adds the difference of two points of burn-in to the angles, as differential evolution
    does (ter Braak and Vrugt 2008). So it has the target's scale, follows a ridge that winds round
    a torus, and spans the gap between two peaks. It is symmetric, and so is the rule that rejects
    it unseen if it is short and crosses no cut: a narrow peak pays no evaluations for it.

    Attributes:
        untuned: The kernel as it was given. Tuning begins again from it when the cuts move.
        kernel: The same, as tuned so far.
        space: The target's, with the cuts in use.
        visited: The angles of some points of burn-in, `(n, angles)`.
        turns: How often burn-in has moved the cuts.
        since: The step at which it last did.
        hopping: The share of steps that begin with a hop.
    """

    untuned: Kernel
    kernel: Kernel
    space: Space
    visited: Array | None = None
    turns: int = 0
    since: int = 0
    hopping: float = 1.0

    lockstep = True

    @property
    def ensemble(self) -> bool:  # type: ignore[override]
        return self.kernel.ensemble

    def start(self, rng: Generator, target: Target, position: Points) -> State:
        view = as_view(target)
        return self.restart_chains(rng, view, State(position, view.log_density(position)), None)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        assert isinstance(state, _Circled)
        view = as_view(target)
        if rng.random() < self.hopping and (hopped := self._hop(rng, view, state)):
            state = self.restart_chains(rng, view, hopped, state)
        inner = _seen(self, view)
        after = subkernels.stepped(rng, self.kernel, inner, state.inner)
        own = subkernels.back_from(inner, state.inner.position, after, state.position)
        return _Circled(*own, after.stats, inner=after, turns=self.turns)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "AroundCircles":
        view, x = as_view(target), points.merge_chains(window.position)
        angles = self._angles(x)
        visited = angles[rng.integers(len(angles), size=_REMEMBERED)]
        may_turn = window.temperature == 1 and not window.final and self.turns < _MOST_TURNS
        if may_turn and (space := centred(self.space, x)) is not self.space:
            fresh = AroundCircles(
                self.untuned, self.untuned, space, visited, self.turns + 1, window.elapsed
            )
            with view.probing():
                return _prepared(rng, fresh, view, points.take(window.position, np.s_[:, -1]))[0]
        inner = _seen(self, view)
        own = attrs.evolve(window, elapsed=max(0, window.elapsed - self.since))
        kernel = adaptive.adapted(rng, self.kernel, inner, subkernels.window_within(own, inner))
        low, centre, high = self._circles
        offsets = shortest(angles - centre, high - low).T.reshape(
            -1, *window.stats["log_density"].shape
        )
        # Hops add nothing to a kernel whose every other step is a fresh draw.
        fresh_draws = ess_mean(offsets).min() / len(angles)
        hopping = self.hopping if np.isnan(fresh_draws) else max(_RAREST, 1 - 2 * fresh_draws)
        return attrs.evolve(self, kernel=kernel, visited=visited, hopping=float(hopping))

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        # A kernel that is prepared again may remember points, which are in the present chart.
        space = scanned(view, position) if self.visited is None else self.space
        guess = attrs.evolve(self, space=space, since=0)
        first, found = _prepared(rng, guess, view, position)
        if found is position or (space := centred(guess.space, found)) is guess.space:
            return first, found
        # Half the starts keep what was found, and half their spread, for a search that is repeated.
        starts = points.select(np.arange(points.count(found)) % 2 == 0, found, position)
        return _prepared(rng, attrs.evolve(guess, kernel=self.untuned, space=space), view, starts)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        plan = adaptive.plan_of(self.kernel, _seen(self, view), max(0, elapsed - self.since))
        return attrs.evolve(plan, burn_in=self.since + plan.burn_in, tunes=True)

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> _Circled:
        inner = _seen(self, view)
        position = inner.inward(state.position)
        log_density = state.log_density + inner.outward(position)[1]
        kept = (
            previous.inner
            if isinstance(previous, _Circled) and previous.turns == self.turns
            else None
        )
        entered = adaptive.restarted(rng, self.kernel, inner, State(position, log_density), kept)
        return _Circled(state.position, state.log_density, inner=entered, turns=self.turns)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return adaptive.report_of(self.kernel, trace)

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


def _seen(outer: AroundCircles, view: View) -> View:
    """The target as the kernel inside sees it."""
    return view_for(outer.kernel, Charted(view, outer.space))


def _prepared(
    rng: Generator, outer: AroundCircles, view: View, x: Points
) -> tuple[AroundCircles, Points]:
    """`prepare_chains` of the kernel inside, with the cuts as they are."""
    inner = _seen(outer, view)
    given = inner.inward(x)
    kernel, found = adaptive.prepared(rng, outer.kernel, inner, given)
    return attrs.evolve(outer, kernel=kernel), x if found is given else inner.outward(found)[0]
