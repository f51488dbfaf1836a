"""The widths of a slice sampler's lines, and their directions."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    parameters_of,
    with_parameters,
)
from mcframe.adaptation.first_scales import first_scales
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core import points
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import positive
from mcframe.kernels.slice.stepping_out import Lines, endless


@attrs.frozen(kw_only=True)
class SliceWidths(Adapter):
    """Tunes `Slice`: each width follows the jumps along its line, and the lines follow correlation.

    It begins with each coordinate's order of magnitude, if a scale of 1 is far out. The lines are
    turned to the draws' principal axes once these are clearly correlated (Tibbits, Groendyke,
    Haran and Liechty 2014).

    Args:
        jumps_in_a_width: On a normal, 4 gives a width of 4.3 sd, near the fewest evaluations.
        turned_up_to: The dimension beyond which the lines stay along the coordinates.
    """

    jumps_in_a_width: float = attrs.field(default=4.0, validator=positive)
    turned_up_to: int = 200

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        if parameters_of(tuning.kernel):
            return tuning
        widths = current_parameters(self, tuning, view.space.dimension, Lines).vectors
        lines = Lines(widths * first_scales(view, window.position[:, -1]))
        return tuning.changed(kernel=with_parameters(tuning.kernel, lines))

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        _refuse_overflow(view, window.position[:, -1])
        steps, dimension = window.position.shape[1:]
        lines = current_parameters(self, tuning, dimension, Lines).vectors
        recent = window.position[kept_chains(window, rescue=True), (steps - 2) // 3 :]
        along = _along(lines, recent - recent.mean(axis=1, keepdims=True))
        # A step moves once along each line, so its jumps are the differences in these coordinates.
        jumps = np.median(np.abs(np.diff(along, axis=1)).mean(axis=1), axis=0)
        size = np.clip(self.jumps_in_a_width * jumps, 1e-6, 1e3)
        lines, change = (lines.T * size).T, np.abs(np.log(size)).max()
        unsettled, may_turn = change >= 1, change < 2 and 1 < dimension <= self.turned_up_to
        if may_turn and not window.final and (turn := _principal_axes(along / size)) is not None:
            turn *= self.jumps_in_a_width
            lines = turn @ lines if lines.ndim == 2 else turn * lines
            unsettled = unsettled or np.linalg.cond(turn) >= 2
        lengths = Lines(lines).widths
        if not np.all((lengths > 0) & (lengths < np.inf)):
            return tuning
        return tuning.changed(
            kernel=with_parameters(tuning.kernel, Lines(lines)), unsettled=unsettled
        )


def _along(lines: Array, x: Array) -> Array:
    """The coordinates of `x` in the basis of the lines."""
    if lines.ndim == 1:
        return np.asarray(x / lines)
    scale = np.abs(lines).max(axis=0)
    return np.asarray((x / scale) @ np.linalg.pinv(lines / scale))


def _principal_axes(centred: Array) -> Array | None:
    """The principal axes of draws `(chains, steps, d)`, as rows, if they are clearly correlated."""
    chains, steps, dimension = centred.shape
    if chains * (steps - 1) < 5 * dimension:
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
    lengths = np.sqrt(np.maximum(values, 1e-4 * values[-1]))
    result: Array = (axes * lengths).T
    return result


def _refuse_overflow(view: View, x: Array) -> None:
    """A density that grows on a half line drives the chains to where floating point ends."""
    for array in points.by_name(view.outward(x)[0]).values():
        far = ~points.all_per_point(np.abs(array) < np.finfo(float).max / 1e8)
        if far.mean() > 0.5:
            raise endless(view, x, int(far.argmax()), "has still not fallen off")
