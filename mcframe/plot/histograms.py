"""Histograms: of each coordinate, and of the weights."""

from typing import TYPE_CHECKING

import numpy as np

from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.diagnostics.pareto_k import ParetoK
from mcframe.estimators.quantile import quantiles
from mcframe.estimators.weights import relative_weights, require_weights
from mcframe.plot import bins, layout
from mcframe.plot.layout import Panels
from mcframe.plot.selection import Column, Names
from mcframe.statistics.resampling import kish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEGLIGIBLE = 1e-5  # of the mean weight


def marginals(trace: Trace, names: Names = None, *, ax: Panels = None, limit: int = 12) -> Array:
    """Each coordinate's histogram, with its median and central 90% marked at the foot.

    Args:
        trace: Any trace.
        names: Variables, or coordinates such as `"z[3]"`. By default, all that are not fixed.
        ax: Axes to draw on, one for each coordinate. Their number then stands for `limit`.
        limit: The most panels. Beyond it the variables take turns, slowest to mix first.

    Returns:
        A flat array of axes, one for each coordinate shown.
    """
    columns, axes = layout.panels(trace, names, ax, limit, "marginals")
    for column, panel in zip(columns, axes, strict=True):
        draw_histogram(panel, column)
        panel.set_xlabel(column.label)
    return axes


def draw_histogram(ax: "Axes", column: Column) -> None:
    """One coordinate's density, in the axes' next colour."""
    edges = bins.edges(column)
    low, median, high = quantiles(column.values, [0.05, 0.5, 0.95], column.weights)
    (bar,) = ax.plot([low, high], [0, 0], linewidth=3, solid_capstyle="butt", clip_on=False)
    colour = bar.get_color()
    ax.plot(median, 0, "o", color=colour, markerfacecolor="white", clip_on=False, zorder=4)
    ax.stairs(
        bins.shares(column, edges) / np.diff(edges), edges, fill=True, color=colour, alpha=0.5
    )
    ax.locator_params(axis="x", nbins=4, integer=bins.is_whole(column), min_n_ticks=1)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def weights(trace: Trace, *, ax: Panels = None) -> "Axes":
    """Where the draws are, and where the weight is, by the size of the weights.

    If the weight lies to the right of nearly all the draws, a few of them rule every estimate.
    The title gives Kish's effective number of draws, and the Pareto k of the tail.

    Args:
        trace: A trace with `log_weights`.
        ax: The axes to draw on.
    """
    relative = relative_weights(require_weights(trace, "weights")).ravel()
    panel = layout.single(ax)
    shown = relative[relative >= _NEGLIGIBLE]
    edges = np.geomspace(shown.min() / 1.05, shown.max() * 1.05, 51)
    hidden = 1 - shown.size / relative.size
    rest = f" ({hidden:.0%} lie further left)" if hidden > 0.005 else ""
    for each, label in ((None, f"of the draws{rest}"), (shown, "of the weight")):
        share = np.histogram(shown, edges, weights=each)[0] / relative.size
        panel.stairs(share, edges, fill=True, alpha=0.55, label=label)
    panel.set(xscale="log", xlabel="weight / mean weight", ylabel="share")
    k = ParetoK().evaluate(trace)
    panel.set_title(
        f"{kish(relative):,.0f} of {relative.size:,} draws are effective; "
        f"Pareto k {k.value:.2f}: {k.status}",
        fontsize="medium",
    )
    panel.legend(frameon=False)
    return panel
