"""A kernel chosen at random at each step."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import Plan
from mcframe.adaptation.inner_kernels import joint_plan, lone_stats
from mcframe.core.errors import InputError
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.composite.combination import Combination

_MOST_STRETCH = 4  # how much longer the first windows may grow, so that rare parts can tune


def _as_weights(weights: Any) -> tuple[float, ...] | None:
    if weights is None:
        return None
    array = np.asarray(weights)
    if not (
        array.dtype.kind in "fiu"
        and array.ndim == 1
        and np.all(array >= 0)
        and 0 < array.sum() < np.inf
    ):
        raise InputError(
            f"Mixture's weights must be a list of finite numbers of 0 or more, not all 0, not "
            f"{weights!r}."
        )
    return tuple(map(float, array))


@attrs.frozen(eq=False)
class Mixture(Combination):
    """One step of a kernel chosen at random: P = Σ wᵢPᵢ (Tierney 1994).

    The choice is made once for all chains, so the density still sees whole batches. Each part
    works in the coordinates that it asks for, and tunes itself on the steps that it took. The
    mixture keeps detailed balance if every part does.

    `stats["part"]` is the index chosen. A part's stats appear under its index, as `"0.accepted"`,
    and are 0 at the steps of other parts. `"accepted"` and `"diverging"` are the chosen part's.

    Args:
        kernels: Kernels, or their names.
        weights: One for each kernel, in any units. By default they are equal.
    """

    weights: tuple[float, ...] | None = attrs.field(default=None, converter=_as_weights)

    lockstep = True

    def __attrs_post_init__(self) -> None:
        if self.weights is not None and len(self.weights) != len(self.kernels):
            raise InputError(
                f"Mixture has {len(self.kernels)} kernels and {len(self.weights)} weights. Give "
                "one weight for each kernel."
            )

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return all(kernel.reversible for kernel in self.kernels)

    def step(self, rng: Generator, target: Target, state: State) -> State:
        ends = np.cumsum(self._weights())
        index = int(ends.searchsorted(rng.random() * ends[-1], side="right"))
        after = self._run(rng, index, as_view(target), state)
        stats = lone_stats(str(index), state, after)
        stats["part"] = np.full(len(after.log_density), index)
        return attrs.evolve(after, stats=stats)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        weights, plans = self._weights(), self._plans(view, elapsed)
        tuning = [w for w, plan in zip(weights, plans, strict=True) if w and plan.tunes]
        stretch = min(_MOST_STRETCH, weights.sum() / min(tuning, default=weights.sum()))
        window = joint_plan(self._plans(view, int(elapsed / stretch))).window
        return attrs.evolve(joint_plan(plans), window=int(stretch * window))

    def _weights(self) -> Array:
        return np.ones(len(self.kernels)) if self.weights is None else np.array(self.weights)

    def _steps_of(self, index: int, window: Window) -> Any:
        return window.stats["part"][0] == index
