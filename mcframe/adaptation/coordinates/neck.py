"""The layer for a funnel whose effects are not normal, measured down in its neck.

Whatever their law, effects shrink onto one point, the tip, in proportion to their scale. So this
finds the tip, and the effects' widths about it, from gradients alone. No law is assumed, not even a
smooth one, and it does not matter how far down the chains have been.
"""

import numpy as np

from mcframe.adaptation.coordinates.funnels import Funnel, Prober
from mcframe.core.types import Array
from mcframe.mode_search.landscape import fit_sizes
from mcframe.mode_search.scales import Slopes
from mcframe.transforms.hierarchical import Hierarchical, Scale

_MOST_ROUNDS = 80
_PRECISION = 1e-5  # of the tip, in the effects' spreads
_GROWTH = 1.2  # of a step toward the tip that has kept its direction
_DEPTHS = np.array([2, 4])  # e-fold narrowings beyond the draws, at which widths are measured
_HEIGHT = 8  # widenings beyond them, at which the prior no longer counts
_MOST_EFFECTS, _FEW = 2000, 8
_TOLERANCE = 0.2  # in the log of an exponent
# The squared pull on all, over that on itself, is 2 for a mean and 1 + 1/k for an effect.
_PARENT = 1.75


def neck_layer(prober: Prober, funnel: Funnel, fixed: Array) -> Hierarchical | None:
    """The layer for a funnel, or None if no effects shrink in proportion to its scale.

    `fixed` is a mask of the coordinates that are no effects, such as the scales.
    """
    x, slopes, column = prober.x, prober.gradient, funnel.scale.column
    # Given k effects, the log of their sd is known to about 1/√(2k). So this step into the neck
    # narrows them by about e, whatever the scale's own units.
    sign = np.sign(funnel.scale.exponent)
    down = sign * prober.unit[column] * np.sqrt(2 * funnel.affected.sum())
    centre, spread = np.median(x, axis=0), np.abs(x - np.median(x, axis=0)).mean(axis=0)
    mouth, neck = sign * np.min(sign * x[:, column]), sign * np.max(sign * x[:, column])

    def at(level: float | Array, y: Array) -> Array:
        y = y.copy()
        y[:, column] = level
        return y

    def by_prior(y: Array) -> Array:
        """The gradient's change with the scale, in which the likelihood cancels."""
        both = slopes(np.vstack([at(centre[column], y), at(centre[column] - down, y)]))
        return np.asarray(np.nan_to_num(both[: len(y)] - both[len(y) :]))

    # Neighbours are moved opposite ways, so that no mean can keep up with its effects.
    shifts = spread * (-1) ** np.arange(len(centre))
    pulls = by_prior(centre + np.outer([-1, 1], shifts))
    free = ~fixed & (np.abs(pulls[0] - pulls[1]) * spread > np.sqrt(_PRECISION))
    if not 0 < free.sum() <= _MOST_EFFECTS:
        return None
    tip = _tips(by_prior, centre[None], spread * free[None])[0]
    columns, deep = np.flatnonzero(free), neck + down * _DEPTHS
    axes, tips = np.arange(len(tip)) == columns[:, None], at(deep, np.array([tip, tip]))

    def shrinking(rows: Array) -> tuple[Array, Array]:
        """The widths of some at the deeper level, and how fast the log of their precision grows."""
        wide, narrow = (
            _widths(prober.log_density, y, axes[rows], spread[free][rows]) for y in tips
        )
        return narrow, 2 * np.log(wide / narrow) / np.ptp(deep)

    # Most scales have no neck, and a few of their effects show that.
    few = np.arange(0, len(axes), -(-len(axes) // _FEW))
    if not np.median(shrinking(few)[1]) * abs(down) > 1 / 2:
        return None
    narrow, rates = shrinking(np.arange(len(axes)))
    exponent = np.median(rates)
    shrinks = np.abs(np.log(rates / exponent)) < _TOLERANCE
    # A mean that moves by its own width pulls on its effects, in all, as hard as on itself.
    offsets = axes * narrow[:, None]
    pulls = np.subtract(*np.split(slopes(tips[1] + np.vstack([offsets, -offsets])), 2))
    squares = np.nan_to_num(pulls[:, free] * narrow) ** 2
    is_parent = shrinks & (squares.sum(axis=1) > _PARENT * np.diag(squares))
    effects, parents = columns[shrinks & ~is_parent], columns[is_parent]
    if not len(effects) or len(parents) > _FEW or np.mean(shrinks) < 1 / 2:
        return None
    scale = Scale(column, "log", float(sign * exponent), float(centre[column]), 1.0)
    b = narrow[shrinks & ~is_parent] ** -2 / scale.weight(deep[1:])[0]
    moved = tip + spread * (np.arange(len(tip)) == parents[:, None])
    steps = np.isin(np.arange(len(tip)), effects) * spread.max(where=free, initial=0) + 0 * moved
    follow = (_tips(by_prior, moved, steps) - tip)[:, effects] / spread[parents, None]
    # Far up in the mouth, the likelihood alone is left.
    shifts = shifts * np.isin(np.arange(len(tip)), effects)
    wide = at(mouth - _HEIGHT * down, centre + np.outer([1, -1], shifts))
    above, below = np.nan_to_num(slopes(wide))
    a = np.maximum((below - above)[effects] / (2 * shifts[effects]), 0)
    m0 = a * centre[effects] + (above + below)[effects] / 2
    intercepts = np.array([m0, b * (tip[effects] - tip[parents] @ follow)])
    return Hierarchical(
        scale, effects, a, b, parents, intercepts, np.array([0 * follow, b * follow])
    )


def _tips(pulls: Slopes, x: Array, steps: Array) -> Array:
    """Where `pulls` change sign, from each row of `x`, by Rprop (Riedmiller and Braun 1993).

    Each coordinate halves its own step when it overshoots, so a kink does no harm.
    """
    smallest, last = _PRECISION * steps, np.zeros(x.shape)
    for _ in range(_MOST_ROUNDS if len(x) else 0):
        signs = np.sign(pulls(x))
        steps = steps * np.where(signs * last > 0, _GROWTH, np.where(signs * last < 0, 1 / 2, 1))
        last = np.where(signs * last < 0, 0, signs)
        x = x + last * steps
        if np.all(steps * np.abs(signs) <= smallest):
            break
    return x


def _widths(log_density: Slopes, tip: Array, axes: Array, most: Array) -> Array:
    """Half the distance along each axis at which the log density falls by 2: a normal's sd."""
    top = log_density(tip[None])

    def excess(rows: Array, sizes: Array) -> Array:
        offsets = axes[rows] * sizes[:, None]
        both = log_density(tip + np.vstack([offsets, -offsets])).reshape(2, -1)
        return np.asarray(np.abs(top - both.mean(axis=0)) / 2)

    return fit_sizes(excess, most * np.sqrt(_PRECISION), most, 1 + _TOLERANCE**2) / 2
