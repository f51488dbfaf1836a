"""The kernels of all rungs as one, where their kind allows, so that the density sees one batch.

It is only a saving. Any other kernel is stepped rung by rung, to the same effect. In a batch,
row r belongs to rung `r % len(kernels)`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import parameters_of
from mcframe.core import points
from mcframe.core.kernel import Kernel, Proposal
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import as_view
from mcframe.kernels.metropolis_hastings import MetropolisHastings, checked_proposal
from mcframe.kernels.slice.slice import Slice, sweep
from mcframe.kernels.tempering.mode_walk import ModeWalk, Walks

# New points, their Hastings terms, and stats. One evaluation then serves a move and its swaps.
Propose = Callable[[Generator, Points], tuple[Points, Any, dict[str, Array]]]


def stacked(kernels: Sequence[Kernel]) -> Propose | Kernel | None:
    """A Metropolis proposal or a kernel for all rungs at once, if there is one."""
    first = kernels[0]
    if all(type(kernel) is type(first) for kernel in kernels) and (one := _stacked(first, kernels)):
        return one
    alike = all(kernel is first for kernel in kernels)
    return first if alike and not first.ensemble else None


def interleaved(batches: list[Points]) -> Points:
    """One batch from each rung's."""
    return points.merge_chains(points.map_points(lambda *each: np.stack(each, axis=1), *batches))


@functools.singledispatch
def _stacked(first: Kernel, kernels: Sequence[Any]) -> Propose | Kernel | None:
    return None


@_stacked.register(ModeWalk)
def _(first: ModeWalk, kernels: Sequence[ModeWalk]) -> Propose:
    walks = Walks.of(kernels)

    def propose(rng: Generator, x: Array) -> tuple[Array, float, dict[str, Array]]:
        y, leapt = walks.propose(rng, x)
        return y, 0.0, {"leapt": leapt}

    return propose


@_stacked.register(MetropolisHastings)
def _(first: MetropolisHastings, kernels: Sequence[MetropolisHastings]) -> Propose | None:
    if type(first).step is not MetropolisHastings.step:
        return None
    alike = all(kernel.proposal is first.proposal for kernel in kernels)
    proposals: list[Proposal] = [kernel.proposal for kernel in kernels[: 1 if alike else None]]

    def propose(rng: Generator, x: Points) -> tuple[Points, Array, dict[str, Array]]:
        proposed, hastings = [], np.zeros(points.count(x))
        for rung, proposal in enumerate(proposals):
            rows = slice(rung, None, len(proposals))
            own = State(points.take(x, rows), hastings[rows])
            y, hastings[rows] = checked_proposal(proposal, proposal.propose(rng, own.position), own)
            proposed.append(y)
        return interleaved(proposed), hastings, {}

    return propose


@_stacked.register(Slice)
def _(first: Slice, kernels: Sequence[Slice]) -> Kernel | None:
    if type(first).step is not Slice.step or not all(map(parameters_of, kernels)):
        return None
    lines = [parameters_of(each).vectors for each in kernels]
    turned = any(each.ndim == 2 for each in lines)
    return _Slices(
        np.stack([np.diag(each) if turned and each.ndim == 1 else each for each in lines])
    )


@attrs.frozen(eq=False)
class _Slices(Kernel):
    lines: Array

    unconstrained = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        rungs = np.arange(len(state.log_density)) % len(self.lines)
        return sweep(rng, as_view(target), state, self.lines, rungs)
