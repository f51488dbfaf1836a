"""The No-U-Turn sampler (NUTS), for a batch of chains."""

from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.step_size import acceptance_goal
from mcframe.core.errors import InputError
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from
from mcframe.kernels.hmc.gradient_kernel import GradientKernel
from mcframe.kernels.hmc.leapfrog import DIVERGENCE, Dynamics, GradientState
from mcframe.kernels.metropolis_hastings import accept

_ABSURD_DEPTH = 10**6


@attrs.frozen
class NoUTurn(GradientKernel):
    """Multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017).

    Each chain's trajectory doubles, forward or backward at random, until it turns back on itself.
    It needs the target's gradient. Burn-in starts the chains about the target's modes, and tunes
    the step size and the mass matrix (diagonal, low-rank or dense).

    Args:
        acceptance: The rate to tune the step size for. Raise it if trajectories diverge.
        max_depth: The most doublings, which make 2^max_depth - 1 leapfrog steps.
    """

    acceptance: float = attrs.field(default=0.8, kw_only=True, validator=acceptance_goal)
    max_depth: int = attrs.field(default=10, kw_only=True, validator=counting_from(1))

    @max_depth.validator
    def _within_reason(self, field: object, value: int) -> None:
        if value > _ABSURD_DEPTH:
            raise InputError(
                f"NoUTurn's max_depth is {value:,}, but it counts doublings: 20 already allows a "
                "million leapfrog steps for each draw. The usual values are 10 to 15."
            )

    def step(self, rng: Generator, target: Target, state: State) -> GradientState:
        # The chains' trajectories double in step with one another. One that stops leaves the batch.
        view, state, dynamics = self._ready(rng, target, state)
        n, deepest = len(state.position), self.max_depth
        if dynamics.most_steps:
            deepest = min(deepest, (dynamics.most_steps + 1).bit_length() - 1)
        momentum = rng.standard_normal(state.position.shape)
        energy = np.vecdot(momentum, momentum) / 2 - state.log_density
        integrator = _Integrator(rng, view, dynamics, energy)
        start = np.array([state.position, momentum, dynamics.mass.pull(state.gradient)])
        ends = np.stack([start, start], axis=1)  # (3, backward or forward, chains, dimension)
        chosen = _Point(start[0], state.gradient.copy(), state.log_density.copy(), np.zeros(n))
        log_weight, depth, moved = np.zeros(n), np.zeros(n, int), np.zeros(n, bool)
        rows, sides = np.arange(n), rng.integers(2, size=(deepest, n))
        for level, side in enumerate(sides):
            depth[rows] += 1
            tree = integrator.subtree(rows, ends[:, side[rows], rows], 2 * side[rows] - 1, level)
            if tree is None:
                rows = rows[:0]
                break
            rows, side = tree.rows, side[tree.rows]
            # The newer half is favoured, as it lies further away (biased progressive sampling).
            taken = accept(rng, tree.log_weight - log_weight[rows])
            for old, new in zip(chosen, tree.chosen, strict=True):
                old[rows[taken]] = new[taken]
            moved[rows] |= taken
            log_weight[rows] = np.logaddexp(log_weight[rows], tree.log_weight)
            before = _Span(ends[1, 1 - side, rows], ends[1, side, rows], momentum[rows])
            whole, turned = before.joined(tree.span)
            ends[:, side, rows], momentum[rows] = tree.end, whole.total
            if not len(rows := rows[~turned]):
                break
        unfinished = np.zeros(n, bool)
        unfinished[rows] = True
        stats = {
            "accepted": moved,
            "acceptance_rate": integrator.chances / np.maximum(integrator.steps, 1),
            "diverging": integrator.diverging,
            "energy": energy + chosen.error,
            "energy_error": chosen.error,
            "n_steps": integrator.steps,
            "reached_max_treedepth": unfinished,
            "step_size": np.full(n, dynamics.step_size),
            "tree_depth": depth,
        }
        return GradientState(
            chosen.position.copy(), chosen.log_density, stats, gradient=chosen.gradient
        )


class _Span(NamedTuple):
    """A stretch of each chain's trajectory: its first and last momenta, and the sum of them all."""

    first: Array
    last: Array
    total: Array

    def turns(self) -> Array:
        """The generalised U-turn test: whether either end moves against the whole."""
        ahead = np.minimum(np.vecdot(self.total, self.first), np.vecdot(self.total, self.last))
        return np.asarray(ahead <= 0)

    def joined(self, later: "_Span") -> tuple["_Span", Array]:
        """The two as one, and which chains turn in it."""
        whole = _Span(self.first, later.last, self.total + later.total)
        turned = whole.turns()
        # Each half is also tested with the other's nearest point, or a full circle could pass.
        if self.first is not self.last:
            turned |= _Span(self.first, later.first, self.total + later.first).turns()
            turned |= _Span(self.last, later.last, self.last + later.total).turns()
        return whole, turned


class _Point(NamedTuple):
    """A point of each chain's trajectory, and the error in its energy."""

    position: Array
    gradient: Array
    log_density: Array
    error: Array


class _Subtree(NamedTuple):
    """A doubling of the chains at `rows`, which neither turned nor diverged inside it."""

    rows: Array
    end: Array  # the position, momentum and force, stacked
    span: _Span
    chosen: _Point
    log_weight: Array


class _Integrator:
    """The leapfrog steps of one transition, and each chain's account of them."""

    def __init__(self, rng: Generator, view: View, dynamics: Dynamics, energy: Array) -> None:
        self._rng, self._view, self._dynamics, self._energy = rng, view, dynamics, energy
        self.steps, self.chances = np.zeros(len(energy), int), np.zeros(len(energy))
        self.diverging = np.zeros(len(energy), bool)

    def subtree(self, rows: Array, start: Array, signs: Array, level: int) -> _Subtree | None:
        """2^level steps from `start`, or None if all chains stop on the way.

        Spans are merged as soon as two are of one length, so at most `level` are held.
        """
        dynamics, mass, limit = self._dynamics, self._dynamics.mass, self._dynamics.speed_limit
        (x, momentum, force), sizes = start, dynamics.step_size * signs[:, None]
        view, energy = self._view.select(rows), self._energy[rows]
        log_weight, spans = np.full(len(rows), -np.inf), list[_Span]()
        for step in range(2**level):
            momentum = momentum + sizes / 2 * force
            stopped = ~(np.vecdot(momentum, momentum) < limit)
            if np.count_nonzero(stopped):
                momentum[stopped] = 0
            x = x + mass.stretch(sizes * momentum)
            log_density, gradient = view.log_density_and_gradient(x)
            force = mass.pull(gradient)
            momentum += sizes / 2 * force
            error = np.vecdot(momentum, momentum) / 2 - log_density - energy
            stopped |= ~(error < DIVERGENCE)
            if np.count_nonzero(stopped):
                # Leaving the support ends a trajectory too, but is no divergence.
                self.diverging[rows] |= stopped & (log_density > -np.inf)
                error[stopped] = DIVERGENCE
            self.steps[rows] += 1
            self.chances[rows] += np.exp(-np.maximum(error, 0))
            log_weight = np.logaddexp(log_weight, -error)
            if not step:
                chosen = _Point(x.copy(), gradient.copy(), log_density.copy(), error)
            elif len(taken := accept(self._rng, -error - log_weight).nonzero()[0]):
                for old, new in zip(chosen, (x, gradient, log_density, error), strict=True):
                    old[taken] = new[taken]
            span = _Span(momentum, momentum, momentum)
            while len(spans) >= (step + 1).bit_count():
                span, turned = spans.pop().joined(span)
                stopped |= turned
            spans.append(span)
            if np.count_nonzero(stopped):
                if not len(on := (~stopped).nonzero()[0]):
                    return None
                rows, x, momentum, force, sizes, energy, log_weight = (
                    each[on] for each in (rows, x, momentum, force, sizes, energy, log_weight)
                )
                view, chosen = view.select(on), _Point(*(each[on] for each in chosen))
                spans = [_Span(*(each[on] for each in span)) for span in spans]
        return _Subtree(rows, np.array([x, momentum, force]), spans[0], chosen, log_weight)
