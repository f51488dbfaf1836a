"""Tests of invariance and detailed balance, by stepping from exact draws.

If x is exact and the kernel is invariant, u(y) - u(x) has mean zero for any feature u. Under
detailed balance so has uᵢ(x) uⱼ(y) - uⱼ(x) uᵢ(y), and both are symmetric. They are summed over
units that are independent: groups of chains, or whole batches where chains see each other or share
a choice.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mcframe.core.state import State
from mcframe.core.types import Array
from mcframe.testing.methods.chain_independence import SHARING
from mcframe.testing.methods.evidence import Experiment, Score, scores
from mcframe.testing.methods.subject import Subject

BALANCE, INVARIANCE = "detailed balance", "invariance"

_UNITS = 128  # the fewest: z cannot pass the root of their number
_PATH = 6  # the steps of a path, along which hidden state and caches can go wrong
_BATCH_NUMBERS = 2**15
_LARGEST_ENSEMBLE = 1024
_MEASURED = 16  # the steps that are looked at after a warm-up
# Without detailed balance the terms may be skewed: many small gains, and a rare large loss. This
# stands for the squares of such losses as may not have been seen.
_UNSEEN = 64.0


class Layout(NamedTuple):
    """How an experiment's chains are split into batches, and those into independent units."""

    batches: int
    units: int  # in each batch
    width: int  # the chains of a unit
    steps: int

    @property
    def chains(self) -> int:
        return self.units * self.width


def balance(subject: Subject, draws: int, *, reversible: bool) -> list[Experiment]:
    """Experiments that take about `draws` steps in all."""
    kernel = subject.kernel
    if subject.warm_up:
        chains = draws // (subject.warm_up + _MEASURED)
        whole = kernel.ensemble or (kernel.lockstep and reversible)
        return [_Trial(subject, _plan(subject, chains, _MEASURED, whole), reversible).settled]
    single = _plan(subject, 3 * draws // 4, 1, kernel.ensemble or kernel.lockstep)
    # Each batch-wide choice must keep the target by itself, so given it the chains are independent.
    paths = _plan(subject, draws // (4 * _PATH), _PATH, kernel.ensemble)
    if kernel.ensemble and not subject.chains:
        # What an ensemble gets wrong often fades as it grows.
        width = _smallest_ensemble(subject)
        paths = Layout(max(_UNITS, draws // 800), 1, width, _PATH // 2)
    return [_Trial(subject, plan, reversible).stepped for plan in (single, paths)]


def invariance(subject: Subject, draws: int) -> Experiment:
    """One cheap experiment of about `draws` steps, for a kernel that has passed `balance`."""
    if subject.warm_up:
        return balance(subject, draws, reversible=False)[0]
    if not subject.kernel.ensemble:  # The second step tests what the first one cached.
        return _Trial(subject, _plan(subject, draws // 2, 2, False), False).stepped
    # An ensemble's time goes on its many batches. A third of them can raise a doubt, which
    # `convict` then settles on three times as many.
    plan = _plan(subject, 3 * draws, 1, True)
    return _Trial(subject, plan._replace(batches=plan.batches // 3), False).stepped


def _plan(subject: Subject, chains: int, steps: int, whole: bool) -> Layout:
    """A layout for about so many chains. With `whole`, a unit is a batch."""
    dimension = subject.distribution.space.dimension
    largest = max(2 * _UNITS, _BATCH_NUMBERS // (1 + dimension))
    if subject.chains:
        return Layout(
            int(np.clip(chains // subject.chains, _UNITS, 8 * _UNITS)), 1, subject.chains, steps
        )
    if not whole:
        batches = -(-max(chains, 1) // largest)
        units = -(-2 * _UNITS // batches)
        return Layout(batches, units, max(1, chains // (batches * units)), steps)
    fewest = subject.plan.chains if subject.kernel.ensemble else 8
    most = _LARGEST_ENSEMBLE if subject.kernel.ensemble else largest
    width = max(fewest, min(chains // _UNITS // 4 * 4, most))
    return Layout(max(_UNITS, chains // width), 1, width, steps)


def _smallest_ensemble(subject: Subject) -> int:
    least = 2 * subject.distribution.space.dimension + 2
    for size in (least, least + 2, 2 * least):
        with contextlib.suppress(ValueError, IndexError):
            subject.step(subject.start(subject.draw(size)))
            return size
    return max(subject.plan.chains, 4 * least)


class _Trial:
    """Steps the chains of a layout, and sums the terms of each independent unit."""

    def __init__(self, subject: Subject, plan: Layout, reversible: bool) -> None:
        self.subject, self.plan, self.reversible = subject, plan, reversible
        self.features = subject.features
        self._upper = np.triu_indices(len(self.features.crossed), 1)

    def stepped(self, scale: int) -> list[Score]:
        """Compare exact draws with where they are some steps later."""
        subject, plan = self.subject, self.plan
        crossing = self.reversible and plan.steps == 1
        tied = subject.kernel.ensemble or subject.kernel.lockstep
        shifts, flows, ends = [], [], []
        for batch in range(plan.batches * scale):
            before = subject.start(subject.draw(plan.chains))
            after = subject.step(before, plan.steps)
            if not batch:
                subject.verify(before, after)
            u, v = self._by_unit(before), self._by_unit(after)
            change = v - u
            shifts.append(change.sum(axis=2))
            if crossing:
                flows.append(self._flow(u, change))
            if plan.units == 1 and tied:
                ends.append(u.sum(axis=2))
        symmetric = crossing or (self.reversible and not tied)
        found = self._scores(shifts, flows, 1e-6 if symmetric else _UNSEEN)
        return found + (self._together(np.vstack(ends), np.vstack(shifts)) if ends else [])

    def settled(self, scale: int) -> list[Score]:
        """Compare the chains after a warm-up with exact draws that have nothing to do with them."""
        subject, plan = self.subject, self.plan
        shifts, flows = [], []
        for _ in range(plan.batches * scale):
            first = subject.start(subject.draw(plan.chains))
            state = subject.step(first, subject.warm_up)
            u, shift, flow = self._by_unit(state), [], []
            for _ in range(plan.steps):
                state = subject.step(state)
                v, exact = self._by_unit(state), subject.unstarted(subject.draw(plan.chains))
                shift.append((v - self._by_unit(exact)).sum(axis=2))
                flow.append(self._flow(u, v - u))
                u = v
            subject.verify(first, state)
            shifts.append(np.sum(shift, axis=0))
            flows.append(np.sum(flow, axis=0))
        return self._scores(shifts, flows if self.reversible else [], _UNSEEN)

    def _by_unit(self, state: State) -> Array:
        """The features, `(units, features, width)`."""
        u = self.subject.measure(state)
        return u.reshape(len(u), self.plan.units, self.plan.width).swapaxes(0, 1)

    def _flow(self, u: Array, change: Array) -> Array:
        crossed = self.features.crossed
        products = u[:, crossed] @ change[:, crossed].swapaxes(1, 2)
        flow: Array = (products - products.swapaxes(1, 2))[:, *self._upper]
        return flow

    def _scores(self, shifts: list[Array], flows: list[Array], floor: float) -> list[Score]:
        labels = self.features.labels
        found = scores(np.vstack(shifts), INVARIANCE, labels, floor=floor)
        if flows:
            names = [labels[index] for index in self.features.crossed]
            pairs = [f"{names[i]} and {names[j]}" for i, j in zip(*self._upper, strict=True)]
            found += scores(np.vstack(flows), BALANCE, pairs)
        return found

    def _together(self, sums: Array, shifts: Array) -> list[Score]:
        """Chains that begin independent must end so: a batch's sum may not spread out."""
        kept = slice(2 * self.features.ranks)
        before, after = sums[:, kept], (sums + shifts)[:, kept]
        # The centre and the scale treat both ends alike, which keeps the terms symmetric.
        centre = (before + after).mean(axis=0) / 2
        spread = [np.log1p(10 * (each - centre) ** 2 / self.plan.width) for each in (before, after)]
        return scores(spread[1] - spread[0], SHARING, self.features.labels[kept], floor=1e-3)
