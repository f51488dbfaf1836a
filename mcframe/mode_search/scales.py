"""Telling which coordinates are scale parameters: those that set the widths of others."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.mode_search.curvature import Metric, gradient
from mcframe.mode_search.landscape import Landscape

_HALVINGS = 4  # random partings of the coordinates, over which a sway is averaged
MOST_SCALES = 12
_LEAST_SWAY = 0.3  # of the log determinant of the precision, over one sd of a scale

Slopes = Callable[[Array], Array]


def likely_scales(
    rng: Generator, slopes: Slopes, x: Array, widths: Array, spread: Array
) -> dict[int, float]:
    """The coordinates with most sway over the widths of others at `x` `(d,)`, and their sways.

    An effect has some sway over its scale too, so each scale is held while the next is sought.

    Args:
        rng: The generator.
        slopes: The gradient of the log density.
        x: A typical point.
        widths: Each coordinate's sd given the others.
        spread: How far each ranges.
    """
    found: dict[int, float] = {}
    free = np.ones(len(x), bool)
    while len(found) < MOST_SCALES:
        strength = np.abs(_sways(rng, slopes, x, widths * free)) * spread * free
        if not strength.max() > _LEAST_SWAY:
            break
        found[column := int(strength.argmax())], free[column] = strength.max(), False
    return found


def standing_out(sways: dict[int, float]) -> dict[int, float]:
    """The likely scales, less a crowd: of thousands of coordinates, many have a little sway."""
    crowd = min(sways.values()) if len(sways) == MOST_SCALES else 0
    return {column: sway for column, sway in sways.items() if sway > 2 * crowd}


def _sways(rng: Generator, slopes: Slopes, x: Array, widths: Array) -> Array:
    """How fast each coordinate changes the log determinant of the others' precision.

    For the log of the sd of k effects that have little data, it is -2k. It is a sum of third
    derivatives, so it shows in that coordinate's gradient when the others are moved by their
    `widths`, there and back. Half of the coordinates are moved at a time, and the rest are read.
    """
    half = rng.random((_HALVINGS, len(x))) < 1 / 2
    moved = np.vstack([half, ~half])
    steps = rng.choice([-1, 1], moved.shape) * moved * widths
    found = slopes(x + np.vstack([steps, -steps, 0 * x]))
    even = found[:-1].reshape(2, *moved.shape).sum(axis=0) - 2 * found[-1]
    return np.asarray(-2 * np.sum(even, axis=0, where=~moved & np.isfinite(even)) / _HALVINGS)


def slopes_in(land: Landscape, widths: Array) -> Slopes:
    """The gradient of a landscape, by finite differences that suit `widths` if it has none."""

    def slopes(x: Array) -> Array:
        if land.view.has_gradient:
            return land.gradients(x)
        return gradient(land, x, land.heights(x), Metric.diagonal(np.broadcast_to(widths, x.shape)))

    return slopes
