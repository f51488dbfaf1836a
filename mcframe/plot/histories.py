"""Pictures of how a result came about: a running estimate, and annealing."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.results import Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.diagnostics.agreement import each_chain
from mcframe.estimators.mean import Mean
from mcframe.estimators.quantile import Quantile
from mcframe.estimators.running import Running
from mcframe.estimators.running import running as running_estimate
from mcframe.estimators.weights import require_trace
from mcframe.inputs.validation import as_count
from mcframe.plot import layout
from mcframe.plot.layout import Panels
from mcframe.plot.selection import as_text
from mcframe.spaces.angle_draws import ends_of
from mcframe.spaces.periodic import shortest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ENTRIES = 6  # of an estimate that is an array
_POINTS = 30  # along each line

Estimators = Estimator | str | Sequence[Estimator | str] | Mapping[str, Estimator | str] | None


def running(
    trace: Trace,
    estimators: Estimators = None,
    *,
    chains: int = 0,
    truth: float | None = None,
    ax: Panels = None,
) -> "Axes":
    """Estimates with their 95% intervals, against the number of draws used.

    To compare samplers, draw each one's trace on the same axes.

    Args:
        trace: Any trace.
        estimators: An estimator, a list, or a dict by label. A variable's name stands for its
            mean. By default, the mean of the first variable. An array shows its first 6 entries.
        chains: How many single chains to add, as thin lines. The draws then count per chain.
        truth: A known answer, drawn as a dashed line.
        ax: The axes to draw on.
    """
    require_trace(trace, "running")
    rows = range(min(as_count(chains, "running's chains"), trace.shape[0]))
    if rows and trace.dependence != "chain":
        raise InputError(f"This trace has dependence={trace.dependence!r}. Leave chains= out.")
    labelled = _labelled(trace, trace.names[0] if estimators is None else estimators)
    results = {name: _running(trace, each, _POINTS) for name, each in labelled.items()}
    panel = layout.single(ax)
    for name, result in results.items():
        alone = [_running(chain, labelled[name], 12, result) for chain in each_chain(trace, rows)]
        draws = result.draws / (trace.shape[0] if rows else 1)
        value, low, high = (points.rows(each) for each in (result.value, *result.interval))
        labels = points.labels(as_text(name), result.value.shape[1:])
        if len(labels) > _MOST_ENTRIES:
            layout.caption(panel, f"the first {_MOST_ENTRIES} of {len(labels):,}", own=False)
        for entry, label in enumerate(labels[:_MOST_ENTRIES]):
            doubt = " (has a warning)" if result.warnings else ""
            (line,) = panel.plot(draws, value[:, entry], label=label + doubt, gid=layout.NAMED)
            colour = line.get_color()
            panel.fill_between(draws, low[:, entry], high[:, entry], color=colour, alpha=0.2, lw=0)
            for each in alone:
                own = points.rows(each.value)[:, entry]
                panel.plot(each.draws, own, color=colour, linewidth=0.5, alpha=0.4)
    if truth is not None:
        panel.axhline(truth, color="black", linestyle="--", linewidth=0.8)
    panel.margins(x=0)
    if not any(np.isfinite(result.value).any() for result in results.values()):
        panel.set_xlim(1, 10 * trace.shape[1])  # a log scale needs a range, even with no line
    panel.set(xscale="log", xlabel="draws in each chain" if rows else "draws", ylabel="estimate")
    panel.xaxis.set_minor_formatter("")
    layout.legend_of_names(panel)
    return panel


def _labelled(trace: Trace, estimators: Any) -> dict[str, Estimator | str]:
    if not isinstance(estimators, Mapping):
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        labels = [_label(each) for each in listed]
        estimators = {
            label if labels.count(label) == 1 else f"{label} {index + 1}": each
            for index, (label, each) in enumerate(zip(labels, listed, strict=True))
        }
    if not estimators:
        raise InputError("running needs at least one estimator.")
    return {
        str(label): Mean(each) if _is_variable(trace, each) else each
        for label, each in estimators.items()
    }


def _is_variable(trace: Trace, name: Any) -> bool:
    return isinstance(name, str) and (name in trace or name.rpartition("[")[0] in trace)


def _label(estimator: Any) -> str:
    if isinstance(estimator, str):
        return estimator
    of = getattr(estimator, "f", None)
    return type(estimator).__name__ + (f" of {of}" if isinstance(of, str) else "")


def _running(trace: Trace, estimator: Any, count: int, beside: Running | None = None) -> Running:
    """The running estimate, in which an angle is unwrapped so that its line does not jump.

    It is kept within half a period of its own last value, or of that of `beside`.
    """
    result = running_estimate(trace, estimator, points=count)
    ends = ends_of(trace, estimator.f) if isinstance(estimator, Mean | Quantile) else None
    if ends is None:
        return result
    gap = result.value - (beside or result).value[-1]
    shift = shortest(gap, ends[1] - ends[0]) - gap
    low, high = result.interval
    return attrs.evolve(result, value=result.value + shift, interval=(low + shift, high + shift))


def annealing(result: Any, *, ax: Panels = None) -> Array:
    """The temperature, and the best log density so far, against the step.

    Args:
        result: The trace of a sampler that annealed, or the result of `maximize`.
        ax: Two axes, or one, which then gets a second scale.

    Returns:
        The axes of the temperature, and those of the best value.
    """
    info = getattr(result, "info", None)
    if not isinstance(info, Mapping) or "annealing" not in info:
        raise InputError(
            f"This {type(result).__name__} has no record of annealing. Pass the result of a "
            "Sampler with .anneal(schedule, steps), or of maximize()."
        )
    history = info["annealing"]
    axes = layout.grid(2, 1, (6, 2), sharex=True).ravel() if ax is None else layout.given(ax)
    hot, best = axes[:2] if len(axes) > 1 else (axes[0], axes[0].twinx())
    hot.plot(history["step"], history["temperature"], color="C3")
    hot.set_yscale("log")
    hot.set_ylabel("temperature", color="C3")
    best.plot(history["step"], history["best"], color="C0", drawstyle="steps-post")
    best.set_ylabel("best log density", color="C0")
    (best if len(axes) > 1 else hot).set_xlabel("step")
    return np.array([hot, best])
