"""Pictures of how the chains mix."""

import math
from typing import TYPE_CHECKING

import numpy as np

from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.inputs.validation import as_count
from mcframe.plot import layout
from mcframe.plot.layout import Panels
from mcframe.plot.selection import Column, Names
from mcframe.statistics.ess import autocovariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_CHAINS = 6  # up to which each gets a line
_MOST_STEPS = 1000  # drawn along a line
_MOST_DOTS = 3000
_BAND = "central 90% of the chains"


def traces(trace: Trace, names: Names = None, *, ax: Panels = None, limit: int = 12) -> Array:
    """Each coordinate against the number of the draw.

    Many chains are shown as a band, with lines for three: those of the lowest, the middle and the
    highest mean, so that one which is stuck apart stands out. Draws that are weighted, or not
    chains, are dots whose area is their weight. The arguments and result are those of `marginals`.
    """
    columns, axes = layout.panels(trace, names, ax, limit, "traces", width=4)
    lines = trace.dependence == "chain" and trace.log_weights is None
    for column, panel in zip(columns, axes, strict=True):
        (_draw_lines if lines else _draw_dots)(panel, column)
        panel.set(xlabel="draw", ylabel=column.label)
    layout.legend(axes[0], own=ax is None)
    return axes


def _draw_lines(ax: "Axes", column: Column) -> None:
    chains, draws = column.values.shape
    steps = np.arange(0, draws, math.ceil(draws / _MOST_STEPS))
    values = column.values[:, steps]
    ax.margins(x=0)
    if chains <= _FEW_CHAINS:
        ax.plot(steps, values.T, linewidth=0.6, alpha=0.8)
        return
    low, high = np.quantile(values, [0.05, 0.95], axis=0)
    ax.fill_between(steps, low, high, color="0.8", linewidth=0, label=_BAND)
    order = np.argsort(np.nansum(column.values, axis=1))
    for place, name in ((chains // 2, "middle"), (0, "lowest"), (-1, "highest")):
        ax.plot(steps, values[order[place]], linewidth=0.6, alpha=0.8, label=f"{name} chain")


def _draw_dots(ax: "Axes", column: Column) -> None:
    """Plot every draw of large weight, and a random share of the others in proportion to theirs."""
    weights = column.weights.ravel() * min(_MOST_DOTS, column.weights.size)
    kept = np.flatnonzero(np.random.default_rng(0).random(weights.size) < weights)
    areas = np.clip(2 * weights[kept], 2, 300)
    steps = kept % column.values.shape[1]
    ax.scatter(steps, column.values.ravel()[kept], areas, alpha=0.4, linewidths=0)


def ranks(trace: Trace, names: Names = None, *, ax: Panels = None, limit: int = 12) -> Array:
    """A row for each chain: how its draws fall among the ranks of all (Vehtari et al. 2021).

    Chains that agree give pale noise. One that sits apart gives a streak, dark red where it
    spends too long. A single chain is cut in four. The arguments and result are those of
    `marginals`.
    """
    columns, axes = layout.panels(trace, names, ax, limit, "ranks")
    chains, draws = trace.shape
    steps = np.arange(chains * draws)
    rows = steps // draws if chains > 1 else 4 * steps // draws
    name = "quarter" if chains == 1 else "chain" if trace.dependence == "chain" else "replicate"
    for column, panel in zip(columns, axes, strict=True):
        ratios = _rank_ratios(column, rows, int(np.clip(draws / 100, 5, 20)))
        image = panel.imshow(
            ratios,
            cmap="RdBu_r",
            vmin=-1,
            vmax=3,
            aspect="auto",
            interpolation="nearest",
            extent=(0, 1, len(ratios) - 0.5, -0.5),
        )
        panel.set(xlabel=f"rank of {column.label}", ylabel=name)
        panel.locator_params(axis="y", nbins=4, integer=True)
    key = axes[0].figure.colorbar(
        image, ax=list(axes), label="draws / even share", extend="max", ticks=range(4), aspect=30
    )
    key.ax.set_ylim(0, 3)
    return axes


def _rank_ratios(column: Column, rows: Array, count: int) -> Array:
    """Each row's weight in `count` bins of rank, as a multiple of an even share."""
    values, weights = column.values.ravel(), column.weights.ravel()
    # Ties are broken at random, so that a discrete variable's ranks are even too.
    shuffled = np.random.default_rng(0).permutation(len(values))
    order = shuffled[np.argsort(values[shuffled], kind="stable")]
    rank = np.cumsum(weights[order]) - weights[order] / 2
    cells = rows[order] * count + np.minimum(rank * count, count - 1).astype(int)
    table = np.bincount(cells, weights[order], (rows[-1] + 1) * count).reshape(-1, count)
    with np.errstate(invalid="ignore"):
        result: Array = table / table.mean(axis=1, keepdims=True)
    return result


def autocorrelation(
    trace: Trace,
    names: Names = None,
    *,
    lags: int | None = None,
    ax: Panels = None,
    limit: int = 12,
) -> Array:
    """Each coordinate's autocorrelation, over all chains, in a band that shows how they vary.

    It is taken about the mean of all chains, so it levels off above 0 if they disagree. With
    weights, it is that of the weighted deviations. `lags` is the longest lag, by default about
    twice the time to die away. The other arguments and the result are those of `marginals`.
    """
    longest = None if lags is None else as_count(lags, "autocorrelation's lags", 1)
    columns, axes = layout.panels(trace, names, ax, limit, "autocorrelation")
    for column, panel in zip(columns, axes, strict=True):
        whole, each = _correlations(column)
        if longest is None:
            faded = np.flatnonzero(np.abs(whole) < 0.05)
            count = min(len(whole) // 2, max(20, 2 * faded[0] if len(faded) else len(whole)))
        else:
            count = min(len(whole) - 1, longest)
        shown = np.arange(0, count + 1, max(1, count // _MOST_STEPS))
        panel.axhline(0, color="0.5", linewidth=0.6)
        if len(each) > 1:
            low, high = np.quantile(each[:, shown], [0.05, 0.95], axis=0)
            panel.fill_between(shown, low, high, color="0.85", linewidth=0, label=_BAND)
        panel.plot(shown, whole[shown])
        panel.margins(x=0)
        panel.locator_params(axis="x", nbins=5, integer=True)
        panel.set(xlabel="lag", ylabel=column.label)
    layout.legend(axes[0], own=ax is None)
    return axes


def _correlations(column: Column) -> tuple[Array, Array]:
    """The autocorrelation of all chains together `(lags,)`, and of each `(chains, lags)`."""
    values = np.nan_to_num(column.values - np.nanmedian(column.values))
    deviations = column.weights * (values - np.sum(column.weights * values))
    if not deviations.any():
        return np.ones(values.shape[1]), np.ones(values.shape)
    deviations /= np.abs(deviations).max()
    covariance = autocovariance(deviations[:, None]) + deviations.mean(axis=1, keepdims=True) ** 2
    each = covariance / np.maximum(covariance[:, :1], np.finfo(float).tiny)
    return covariance.sum(axis=0) / covariance[:, 0].sum(), each
