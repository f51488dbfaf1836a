"""The slice sampler."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveKernel, Plan
from mcframe.adaptation.first_scales import first_scales
from mcframe.adaptation.stationarity import is_climbing
from mcframe.adaptation.stuck_chains import stragglers
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.slice.stepping_out import endless, slice_along
from mcframe.proposals.scale import as_scale, require_dimension

_NAME = "Slice's width"
_UNTUNED_WIDTH = 2.0
_JUMPS_IN_A_WIDTH = 4.0  # on a normal, a width of 4.3 sd, near the fewest evaluations
_BURN_IN = 200
_LONGEST_BURN_IN = 4000
_MOST_TURNED = 200  # dimensions, beyond which the lines stay along the coordinates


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
class Slice(AdaptiveKernel):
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
        return sweep(rng, as_view(target), state, self._widths(state.position)[None])

    def prepare_chains(self, rng: Generator, view: View, position: Array) -> tuple[Kernel, Array]:
        if self.width is not None or np.all((scales := first_scales(view, position)) == 1):
            return self, position
        return TunedSlice(_UNTUNED_WIDTH * scales), position

    def adapt(self, rng: Generator, target: Target, window: Window) -> Kernel:
        if self.width is not None:
            return self
        return TunedSlice(self._widths(window.position[0])).adapt(rng, target, window)

    def _widths(self, x: Array) -> Array:
        if np.ndim(self.width):
            require_dimension(self.width, x, _NAME)
        return np.full(x.shape[1], _UNTUNED_WIDTH if self.width is None else self.width)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=_BURN_IN) if self.width is None else Plan(tunes=False)


@attrs.frozen(eq=False)
class TunedSlice(AdaptiveKernel):
    """What `Slice()` becomes. `lines` is a width for each coordinate, or directions as rows."""

    lines: Array
    burn_in: int = _BURN_IN

    unconstrained = True
    reversible = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        return sweep(rng, as_view(target), state, self.lines[None])

    def adapt(self, rng: Generator, target: Target, window: Window) -> "TunedSlice":
        _refuse_overflow(as_view(target), window.position[:, -1])
        steps, dimension = window.position.shape[1:]
        if steps < 2:
            return self
        log_density = window.stats["log_density"]
        behind = stragglers(log_density, dimension)
        recent = window.position[~behind, (steps - 2) // 3 :]
        along = self._along(recent - recent.mean(axis=1, keepdims=True))
        # A step moves once along each line, so its jumps are the differences in these coordinates.
        jumps = np.median(np.abs(np.diff(along, axis=1)).mean(axis=1), axis=0)
        size = np.clip(_JUMPS_IN_A_WIDTH * jumps, 1e-6, 1e3)
        lines = (self.lines.T * size).T
        settled = np.abs(np.log(size)).max() < 1 and not is_climbing(log_density, dimension)
        if np.abs(np.log(size)).max() < 2 and not window.final:
            turn = _turn(along / size)
            if turn is not None:
                lines = turn @ lines if lines.ndim == 2 else turn * lines
                settled = settled and np.linalg.cond(turn) < 2
        lengths = np.linalg.norm(points.rows(lines), axis=1)
        if not np.all((lengths > 0) & (lengths < np.inf)):
            return self
        if settled and not behind.any():
            return TunedSlice(lines, self.burn_in)
        return TunedSlice(lines, max(self.burn_in, min(2 * window.elapsed, _LONGEST_BURN_IN)))

    def _along(self, x: Array) -> Array:
        """The coordinates of `x` in the basis of the lines."""
        if self.lines.ndim == 1:
            return np.asarray(x / self.lines)
        scale = np.abs(self.lines).max(axis=0)
        return np.asarray((x / scale) @ np.linalg.pinv(self.lines / scale))

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=self.burn_in)

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        widths = np.linalg.norm(points.rows(self.lines), axis=1)
        return {"kernel": "Slice", "widths": widths, "turned": self.lines.ndim == 2}, []


def _turn(centred: Array) -> Array | None:
    """The principal axes of draws `(chains, steps, d)`, as rows, if they are clearly correlated."""
    chains, steps, dimension = centred.shape
    if not 1 < dimension <= _MOST_TURNED or chains * (steps - 1) < 5 * dimension:
        return None
    draws = centred.reshape(-1, dimension)
    radius = np.linalg.norm(draws, axis=1, keepdims=True)
    if not 0 < (typical := np.median(radius)) < np.inf:
        return None
    # Far draws are pulled in, so that a heavy tail does not pass for a correlation.
    draws = draws / np.maximum(1, radius / (2 * typical))
    covariance = draws.T @ draws / len(draws)
    variances = np.diag(covariance)
    if not np.all(variances > 0):
        return None
    jumps = np.mean(np.diff(draws.reshape(centred.shape), axis=1) ** 2, axis=(0, 1))
    # A coordinate that crawls gives few independent draws, though never under one for a chain.
    effective = max(chains, len(draws) * np.median(np.minimum(1, jumps / (2 * variances))))
    spectrum = np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))
    noise = np.sqrt(dimension / effective)
    if spectrum[-1] < 0.3 + (1 + 1.5 * noise) ** 2 and spectrum[0] > 0.5 * max(0, 1 - noise) ** 4:
        return None
    values, axes = np.linalg.eigh(covariance)
    lengths = _JUMPS_IN_A_WIDTH * np.sqrt(np.maximum(values, 1e-4 * values[-1]))
    result: Array = (axes * lengths).T
    return result


def _refuse_overflow(view: View, x: Array) -> None:
    """A density that grows on a half line drives the chains to where floating point ends."""
    for array in points.by_name(view.outward(x)[0]).values():
        far = ~points.all_per_point(np.abs(array) < np.finfo(float).max / 1e8)
        if far.mean() > 0.5:
            raise endless(view, x, int(far.argmax()), "has still not fallen off")
