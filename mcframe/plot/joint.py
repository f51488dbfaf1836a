"""Pictures of two coordinates at a time."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import by_name
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.inputs.validation import as_count
from mcframe.plot import bins, layout
from mcframe.plot.histograms import draw_histogram
from mcframe.plot.layout import Panels
from mcframe.plot.selection import Column, Names, choose
from mcframe.spaces import Space
from mcframe.spaces.flat_tables import from_columns, width_of
from mcframe.spaces.periodic import wrapped
from mcframe.spaces.variables import angles_in, batch_of, variables_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 36  # along each side of a histogram
_GRID = 100  # points along each side at which a density is computed
_MOST_MARKS = 500


def pairs(trace: Trace, names: Names = None, *, ax: Panels = None, limit: int = 5) -> Array:
    """Each pair's joint histogram, with the marginals on the diagonal and divergences in red.

    Args:
        trace: Any trace.
        names: Variables, or coordinates such as `"z[3]"`. By default, all that are not fixed.
        ax: A square array of axes. Its side then stands for `limit`.
        limit: The most coordinates. Beyond it the variables take turns, slowest to mix first.

    Returns:
        A square array of axes. Those above the diagonal are hidden.
    """
    side = limit if ax is None else math.isqrt(len(layout.given(ax)))
    columns, note = choose(trace, names, side, "pairs")
    count = len(columns)
    if ax is None:
        size = max(1.7, 4.5 / count)
        axes = layout.grid(count, count, (size, size))
    else:
        axes = layout.given(ax, count**2)[: side**2].reshape(side, side)[:count, :count]
    layout.caption(axes[0, 0], note, own=ax is None)
    edges = [bins.edges(column, _CELLS) for column in columns]
    diverging = _divergences(trace)
    for (row, place), panel in np.ndenumerate(axes):
        x, y = columns[place], columns[row]
        if place > row:
            panel.set_visible(False)
            continue
        if place == row:
            draw_histogram(panel, x)
        else:
            _draw_cells(panel, x, y, (edges[place], edges[row]))
            panel.plot(x.values.flat[diverging], y.values.flat[diverging], ".", c="red", ms=3)
            panel.set_ylim(edges[row][[0, -1]])
            panel.locator_params(nbins=4)
        panel.set_xlim(edges[place][[0, -1]])
        panel.set_xlabel(x.label if row == count - 1 else "")
        panel.set_ylabel(y.label if row and not place else "")
        panel.tick_params(labelbottom=row == count - 1, labelleft=not place)
    return axes


def _divergences(trace: Trace) -> Array:
    """The flat indices of the draws that diverged, or an even share of them."""
    flags = trace.stats.get("diverging", np.zeros(trace.shape)).reshape(*trace.shape, -1)
    found = np.flatnonzero(flags.any(axis=2))
    return found[:: 1 + len(found) // _MOST_MARKS]


def _draw_cells(ax: "Axes", x: Column, y: Column, edges: tuple[Array, Array]) -> None:
    # The square root keeps the tails visible beside the mode.
    shades = np.ma.masked_equal(np.sqrt(bins.joint_shares(x, y, edges)), 0)
    ax.pcolormesh(*edges, shades, cmap="Blues", vmin=0, rasterized=True)


def path(
    trace: Trace,
    target: Any = None,
    *,
    names: Names = None,
    chain: int = 0,
    steps: int = 200,
    ax: Panels = None,
) -> "Axes":
    """One chain's first steps, over the density of two coordinates.

    Args:
        trace: Chains. To see the way in from the start, run them with `burn_in(0)`.
        target: A continuous target of two coordinates, whose contours are drawn. Without one,
            the background is the histogram of all the draws.
        names: Which two coordinates, where there is no target.
        chain: The index of the chain.
        steps: The most steps to draw.
        ax: The axes to draw on.
    """
    if isinstance(target, str | list | tuple) or (target is not None and names is not None):
        raise InputError("path takes a target, or else two coordinates as names=[..., ...].")
    view = None if target is None else _plane(target)
    columns, note = choose(trace, names if view is None else variables_of(view.space), 2, "path")
    if len(columns) != 2 or (view is not None and note):
        raise InputError(
            f"path needs two coordinates, not {', '.join(each.label for each in columns)}"
            f"{' and more' * bool(note)}. Choose them with names=."
        )
    chain = as_count(chain, "path's chain")
    if chain >= trace.shape[0]:
        raise InputError(f"There is no chain {chain}: they run from 0 to {trace.shape[0] - 1}.")
    x, y = columns
    walked = [each.values[chain, : as_count(steps, "path's steps", 1) + 1] for each in columns]
    panel = layout.single(ax)
    layout.caption(panel, note, own=False)
    edges = bins.edges(x, _CELLS), bins.edges(y, _CELLS)
    if view is None:
        _draw_cells(panel, x, y, edges)
    else:
        _draw_contours(panel, view, *map(_side, edges, walked))
    panel.plot(*walked, ".-", color="C1", linewidth=0.7, markersize=3, label=f"chain {chain}")
    panel.plot(walked[0][0], walked[1][0], "o", color="black", label="its first draw")
    panel.set(xlabel=x.label, ylabel=y.label)
    panel.legend(fontsize="small")
    return panel


def _plane(target: Any) -> View:
    view = as_view(target)
    if not (view.space.continuous and view.space.dimension == width_of(view.space) == 2):
        raise InputError(
            f"path draws the contours of two continuous coordinates, not of {view.space!r}. Leave "
            "the target out, and choose two with names=."
        )
    return view


def _side(edges: Array, walked: Array) -> Array:
    """Grid points a little beyond both the bulk of the draws and the path."""
    low, high = np.nanmin([edges[0], *walked]), np.nanmax([edges[-1], *walked])
    return np.linspace(low - (high - low) / 10, high + (high - low) / 10, _GRID)


def _draw_contours(ax: "Axes", view: View, x: Array, y: Array) -> None:
    flat = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    with np.errstate(all="ignore"):
        log_density = view.log_density(_as_points(view.space, flat)).reshape(len(y), len(x))
    if log_density.max() == -np.inf:
        raise InputError("The target's density is 0 all around these draws. Is it their target?")
    shades = np.exp((log_density - log_density.max()) / 2)
    ax.contourf(x, y, shades, levels=np.linspace(0.02, 1, 9), cmap="Blues")


def _as_points(space: Space, flat: Array) -> Any:
    arrays = dict(by_name(from_columns(space, flat)))
    angles = {name: wrapped(arrays[name], p.low, p.high) for name, p in angles_in(space).items()}
    return batch_of(space, arrays | angles)
