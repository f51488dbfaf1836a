"""Kernels applied one after another."""

import attrs
from numpy.random import Generator

from mcframe.adaptation.inner_kernels import joint_stats
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.evaluation.views import as_view
from mcframe.kernels.composite.combination import Combination


@attrs.frozen(eq=False)
class Cycle(Combination):
    """One step of each kernel in turn: P = P₁P₂…Pₖ (Tierney 1994).

    Each part works in the coordinates that it asks for, and tunes itself. The cycle leaves the
    target invariant, but keeps detailed balance only if it reads the same backwards.

    A part's stats appear under its index, as `"0.accepted"`. `"accepted"` is the share accepted
    among the parts that report it, and `"diverging"` says whether any part diverged.

    Args:
        kernels: Kernels, or their names.
    """

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        pairs = zip(self.kernels, reversed(self.kernels), strict=True)
        return all(first is second and first.reversible for first, second in pairs)

    @property
    def lockstep(self) -> bool:  # type: ignore[override]
        return any(kernel.lockstep for kernel in self.kernels)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, reports = as_view(target), {}
        for index in range(len(self.kernels)):
            state = self._run(rng, index, view, state)
            reports[str(index)] = state.stats
        return attrs.evolve(state, stats=joint_stats(reports))
