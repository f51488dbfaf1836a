"""The slice sampler."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import parameters_of
from mcframe.adaptation.adaptive import (
    KernelReport,
)
from mcframe.adaptation.equilibrium import Equilibrium
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.self_tuning import SelfTuningKernel
from mcframe.adaptation.slice_widths import SliceWidths
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.slice.stepping_out import Lines, slice_along
from mcframe.proposals.scale import as_scale, require_dimension

_NAME = "Slice's width"
_UNTUNED_WIDTH = 2.0


def _as_width(width: Any) -> Any:
    return None if width is None else as_scale(width, _NAME)


def sweep(rng: Generator, view: View, state: State, lines: Array, group: Any = 0) -> State:
    """Slice along each of `lines[group]`, in an order that each chain draws for itself.

    `lines` is `(groups, d, d)` with a direction in each row, or `(groups, d)` for the coordinates.
    """
    x, log_density = state.position, state.log_density
    n, dimension = x.shape
    total = np.zeros(n, int)
    for chosen in rng.random((dimension, n)).argsort(axis=0):
        direction = lines[group, chosen]
        if lines.ndim == 2:
            direction = direction[:, None] * (chosen[:, None] == np.arange(dimension))
        x, log_density, cost = slice_along(rng, view, x, log_density, direction)
        total += cost
    return State(x, log_density, {"evaluations": total})


@attrs.frozen(eq=False)
class Slice(SelfTuningKernel):
    """Slice sampling with stepping out and shrinkage (Neal 2003), in unconstrained coordinates.

    A step updates every coordinate once, in random order: it draws a level under the density, and
    then a point uniformly from where the density along that line is above the level. It needs no
    gradient and never rejects. `stats["evaluations"]` is what each chain's step cost.

    Stepping out stops at 256 widths and shrinkage at 300 tries, both without bias. A slice that is
    still open 1e60 widths away raises a `SamplingError`.

    Args:
        width: The first guess at a slice's length, or a vector of them; either is left alone.
            None: burn-in tunes the widths, and turns the lines to follow any correlation.
    """

    width: Any = attrs.field(default=None, kw_only=True, converter=_as_width)

    unconstrained = True
    reversible = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        if np.ndim(self.width):
            require_dimension(self.width, state.position, _NAME)
        lines = parameters_of(self) or self._untuned_parameters(state.position.shape[1])
        return sweep(rng, as_view(target), state, lines.vectors[None])

    def _untuned_parameters(self, dimension: int) -> Lines:
        return Lines(np.full(dimension, _UNTUNED_WIDTH if self.width is None else self.width))

    def _staged_burn_in(self, dimension: int) -> Staged | None:
        if self.width is not None:
            return None
        schedule = BurnInSchedule(shortest=200, longest=4000)
        return Staged(
            [Stage(self, [SliceWidths(), Equilibrium(coordinates=False)], schedule=schedule)]
        )

    def _own_report(self, trace: Trace | None) -> KernelReport:
        lines = parameters_of(self)
        tuned = {"widths": lines.widths, "turned": lines.vectors.ndim == 2} if lines else {}
        return KernelReport({"kernel": type(self).__name__, **tuned}, [])
