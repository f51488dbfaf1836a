"""Integers that have one value in every draw because it is all but certain.

Stuck chains look the same, so there must be other evidence. A chain is given another value, its
reals settle to that, and it is then let go. If it soon comes back, the other value is no mode of
its own; and as no chain ever went there, detailed balance leaves it next to no mass.
"""

from collections.abc import Mapping

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View
from mcframe.kernels.default.discrete import real_moves_in
from mcframe.kernels.default.integer_sweep import ENUMERATED
from mcframe.kernels.gibbs.block_moves import Move, by_kernel
from mcframe.spaces import Integer
from mcframe.spaces.integer import ranges
from mcframe.spaces.variables import variables_of

_ROUNDS, _SETTLING = 12, 8  # the most rounds for the reals to settle, and the steps in each
_PATIENCE = 30  # steps of all the variables, within which a trial must come back
_FEWEST_TRIALS, _MOST_TRIALS = 32, 4096  # chains
_MOST_AWAY = 0.25  # the share of a value's trials that may fail to come back


@attrs.frozen(eq=False)
class Unmoved:
    """For each integer variable, a value, and which of its entries have had no other."""

    values: Mapping[str, Array]
    entries: Mapping[str, Array]

    @classmethod
    def of(cls, values: Mapping[str, Array]) -> "Unmoved":
        """Before any draw, for integers that are drawn exactly."""
        copies = {name: np.array(each) for name, each in values.items()}
        return cls(copies, {name: np.ones(each.shape, bool) for name, each in copies.items()})

    def after(self, draws: Points) -> "Unmoved":
        """With more draws `(chains, steps, ...)`."""
        entries = {
            name: mask & (draws[name] == self.values[name]).all(axis=(0, 1))
            for name, mask in self.entries.items()
        }
        return Unmoved(self.values, entries)

    def labels(self) -> frozenset[str]:
        """Those of the entries."""
        return frozenset(
            label
            for name, mask in self.entries.items()
            for label, is_still in zip(points.labels(name, mask.shape), mask.flat, strict=True)
            if is_still
        )


def returning(rng: Generator, kernel: Kernel, view: View, x: Points) -> Unmoved | None:
    """The integers on which the chains at `x` agree, and to which the default kernel returns."""
    if (reals := real_moves_in(kernel, view.space)) is None:
        return None
    parts = variables_of(view.space).items()
    values = {name: np.array(x[name][0]) for name, part in parts if isinstance(part, Integer)}
    agreed = {name: (x[name] == value).all(axis=0) for name, value in values.items()}
    trials = [
        (name, entry, other)
        for name, value in values.items()
        for entry, (low, count) in enumerate(zip(*ranges(dict(parts)[name]), strict=True))
        if count <= ENUMERATED and agreed[name].flat[entry]
        for other in range(low, low + count)
        if other != value.flat[entry]
    ]
    if not trials or len(trials) > _MOST_TRIALS:
        return None
    copies = -(-_FEWEST_TRIALS // len(trials))
    trials = trials * copies
    y = dict(points.take(x, np.arange(len(trials)) % points.count(x)))
    for row, (name, entry, other) in enumerate(trials):
        points.rows(y[name])[row, entry] = other
    is_back = np.zeros(len(trials), bool)
    with view.probing():
        log_density = view.log_density(y)
        # Where the other value is impossible, some other integer may be what holds this one.
        rows = np.flatnonzero(log_density > -np.inf)
        y = points.take(y, rows)
        if len(rows):
            y, is_settled = _settled(rng, reals, view, y, log_density[rows])
            y, rows = points.take(y, is_settled), rows[is_settled]
        for _ in range(_PATIENCE):
            if not len(rows):
                break
            y = kernel.step(rng, view, kernel.start(rng, view, y)).position
            # All must be back, since a swap can pass the other value on to another entry.
            away = [points.rows((y[name] != values[name]) & agreed[name]) for name in values]
            is_back[rows] = ~np.hstack(away).any(axis=1)
            y, rows = points.take(y, ~is_back[rows]), rows[~is_back[rows]]
    entries = {name: np.zeros(value.shape, bool) for name, value in values.items()}
    comes_back = is_back.reshape(copies, -1).mean(axis=0) >= 1 - _MOST_AWAY
    # An entry passes only if each of its other values does, so the failures are written last.
    for row in np.argsort(~comes_back, kind="stable"):
        entries[trials[row][0]].flat[trials[row][1]] = comes_back[row]
    return Unmoved(values, entries)


def _settled(
    rng: Generator, reals: Move, view: View, x: Points, log_density: Array
) -> tuple[Points, Array]:
    """The chains after steps of the reals, and which of them then move but no longer climb."""
    assert reals.space is not None
    noise = 3 * np.sqrt(reals.space.dimension)  # in a difference of two draws' log densities
    is_settled = np.zeros(len(log_density), bool)
    for _ in range(_ROUNDS):
        before = log_density
        for _ in range(_SETTLING):
            x, log_density, _stats = by_kernel(rng, reals, view, x, log_density)
        is_settled |= (log_density != before) & (log_density - before < noise)
        if is_settled.all():
            break
    return x, is_settled
