"""The figure and its axes."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.inputs.extras import import_extra
from mcframe.plot.selection import Column, Names, choose

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One of matplotlib's axes, or a list or an array of them.
Panels: TypeAlias = Any

NAMED = "mcframe-named"  # the gid of a line whose label is a user's text


def grid(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Array:
    """A new figure's axes `(rows, columns)`, each about `size` inches."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    inches = 0.5 + columns * size[0], 0.5 + rows * size[1]
    axes: Array = pyplot.subplots(
        rows, columns, figsize=inches, layout="constrained", squeeze=False, **options
    )[1]
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return axes


def given(ax: Panels, needed: int = 1) -> Array:
    """The caller's axes as a flat array, of which there must be enough."""
    kind = import_extra("matplotlib.axes", "plot").Axes
    axes = np.array(ax, dtype=object).ravel()
    if not all(isinstance(each, kind) for each in axes):
        raise InputError(f"ax must be matplotlib axes, as from plt.subplots(), not {ax!r:.80}.")
    if len(axes) < needed:
        raise InputError(
            f"This picture has {needed} panels, and ax holds {len(axes)}. Pass more axes, or none."
        )
    return axes


def single(ax: Panels) -> "Axes":
    """The caller's axes, or those of a new figure."""
    result: Axes = grid(1, 1, (6, 3.8))[0, 0] if ax is None else given(ax)[0]
    return result


def panels(
    trace: Trace, names: Names, ax: Panels, limit: int, owner: str, width: float = 3.0
) -> tuple[list[Column], Array]:
    """The coordinates to show, and a flat array with a panel for each."""
    columns, note = choose(trace, names, limit if ax is None else len(given(ax)), owner)
    count = len(columns)
    across = min(int(12 / width), math.ceil(math.sqrt(count)))
    zoom = 1.6 if count == 1 else 1
    return columns, arranged(ax, count, across, (zoom * width, zoom * 1.9), note)


def arranged(ax: Panels, count: int, across: int, size: tuple[float, float], note: str) -> Array:
    """A flat array of `count` panels: the caller's, or new ones at most `across` to a row."""
    if ax is None:
        rows = math.ceil(count / across)
        axes = grid(rows, math.ceil(count / rows), size).ravel()
        for spare in axes[count:]:
            spare.remove()
    else:
        axes = given(ax, count)
    caption(axes[0], note, own=ax is None)
    return axes[:count]


def caption(ax: Any, text: str, *, own: bool) -> None:
    """Write a line above the picture, leaving alone any title of a caller's own figure."""
    if text and own:
        ax.figure.suptitle(text, fontsize="medium")
    elif text:
        ax.set_title(text, loc="left", fontsize="small")


def legend(ax: Any, *, own: bool) -> None:
    """Add the legend: below all the panels of a new figure, or within the caller's axes."""
    handles, labels = ax.get_legend_handles_labels()
    if handles and own:
        ax.figure.legend(
            handles, labels, loc="outside lower center", ncols=4, frameon=False, fontsize="small"
        )
    elif handles:
        ax.legend(fontsize="x-small")


def legend_of_names(ax: Any) -> None:
    """Add a legend of the lines marked `NAMED`, and of whatever else the caller has labelled.

    Matplotlib leaves out a label that starts with an underscore, as a user's name may. So the
    legend is made with placeholders, and the names are then written over them.
    """
    handles = [line for line in ax.lines if line.get_gid() == NAMED]
    handles += [each for each in ax.get_legend_handles_labels()[0] if each not in handles]
    key = ax.legend(handles, ["name"] * len(handles), fontsize="small")
    for text, handle in zip(key.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
