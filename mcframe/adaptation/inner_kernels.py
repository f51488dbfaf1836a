"""Running one kernel inside another, perhaps in other coordinates.

Where a function takes an `inner` and an `outer` view, the inner kernel sees `inner`. That is either
`outer` itself, or a view whose `outward` leads to the coordinates of `outer`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive
from mcframe.adaptation.adaptive import KernelReport, Plan
from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.views import View


def log_density_at(view: View, position: Points) -> Array:
    """The log density, or zeros where a space stands in for the target."""
    return view.log_density(position) if view.has_density else np.zeros(points.count(position))


def enter(
    rng: Generator,
    kernel: Kernel,
    view: View,
    position: Points,
    log_density: Array,
    previous: State | None = None,
) -> State:
    """`kernel`'s state where something else left the chains, evaluating no more than it must."""
    return adaptive.restarted(rng, kernel, view, State(position, log_density), previous)


def entered(
    rng: Generator,
    kernel: Kernel,
    inner: View,
    outer: View,
    at: State,
    previous: State | None = None,
) -> State:
    """`enter`, for chains whose position and log density are in the coordinates of `outer`."""
    if inner is outer:
        return enter(rng, kernel, inner, at.position, at.log_density, previous)
    z = inner.inward(at.position)
    return enter(rng, kernel, inner, z, at.log_density + inner.outward(z)[1], previous)


def prepared(
    rng: Generator, kernel: Kernel, inner: View, outer: View, position: Points
) -> tuple[Kernel, Points]:
    """An inner kernel's `prepare_chains`. The points are `position` itself if none was moved."""
    given = position if inner is outer else inner.inward(position)
    kernel, found = adaptive.prepared(rng, kernel, inner, given)
    if found is given:
        return kernel, position
    return kernel, found if inner is outer else inner.outward(found)[0]


def adapted(rng: Generator, kernel: Kernel, view: View, window: Window) -> Kernel:
    """An inner kernel tuned on its window, unless it took too few steps there to learn from.

    One that is tuned by stages judges that for itself, as it must hear that burn-in is over.
    """
    few = window.stats["log_density"].shape[1] < 2 and not hasattr(kernel, "_takes_any_window")
    return kernel if few else adaptive.adapted(rng, kernel, view, window)


def stepped(rng: Generator, kernel: Kernel, view: View, state: State) -> State:
    """One step of a part, which must give a state of the same chains."""
    after = kernel.step(rng, view, state)
    require_same_chains(kernel, state, after)
    return after


def require_same_chains(kernel: Kernel, state: State, after: Any) -> None:
    """Refuse what a step from `state` gave, unless it is a state of the same shape."""
    if not isinstance(after, State):
        raise InputError(f"{type(kernel).__name__}.step must return a State, not {after!r:.80}.")
    if points.layout(after.position) != points.layout(state.position):
        raise InputError(
            f"{type(kernel).__name__}.step was given points of shape "
            f"{points.layout(state.position)} and returned {points.layout(after.position)}. They "
            "must match."
        )


def back_from(view: View, before: Points, after: State, own: Points) -> tuple[Points, Array]:
    """A part's state in the coordinates of `own`, of which `before` is the image under `view`.

    A chain that did not move keeps its exact bits, which the round trip might not.
    """
    x, log_jacobian = view.outward(after.position)
    moved = points.differ(after.position, before)
    return points.select(moved, x, own), after.log_density - log_jacobian


def window_for(window: Window, label: str, steps: Any, position: Points) -> Window:
    """The `steps` of a window, with the stats of the part called `label`."""
    stats = {name: values[:, steps] for name, values in unprefixed(window.stats, label).items()}
    return attrs.evolve(
        window, position=points.map_points(lambda array: array[:, steps], position), stats=stats
    )


def window_within(window: Window, view: View, outer: View | None = None) -> Window:
    """A window in the coordinates of `outer`, carried into those of the inner `view`."""
    log_density = window.stats["log_density"]
    if view is outer or not log_density.size:
        return window
    flat = view.inward(points.merge_chains(window.position))
    shifted = (log_density.ravel() + view.outward(flat)[1]).reshape(log_density.shape)
    position = points.map_points(lambda a: a.reshape(*log_density.shape, *a.shape[1:]), flat)
    return attrs.evolve(window, position=position, stats={**window.stats, "log_density": shifted})


def joint_stats(reports: Mapping[str, Mapping[str, Array]]) -> dict[str, Array]:
    """The parts' stats as `label.name`, the share `accepted`, and whether any was `diverging`."""
    stats = prefixed(reports.items())
    if accepted := [each["accepted"] for each in reports.values() if "accepted" in each]:
        stats["accepted"] = sum(accepted, 0.0) / len(accepted)
    if diverging := [each["diverging"] for each in reports.values() if "diverging" in each]:
        stats["diverging"] = np.logical_or.reduce(diverging)
    return stats


def lone_stats(label: str, before: State, after: State) -> dict[str, Array]:
    """The stats of a step that ran one part. If that has no `accepted`, a move counts as one."""
    stats = joint_stats({label: after.stats})
    if "accepted" not in stats:
        stats["accepted"] = points.differ(after.position, before.position).astype(float)
    return stats


def prefixed(groups: Iterable[tuple[str, Mapping[str, Any]]]) -> dict[str, Any]:
    """Several labelled mappings as one, with keys `label.name`."""
    return {f"{label}.{name}": value for label, each in groups for name, value in each.items()}


def unprefixed(stats: Mapping[str, Any], label: str) -> dict[str, Any]:
    """The stats of the part called `label`, under its own names, and the log density."""
    prefix = f"{label}."
    return {
        name.removeprefix(prefix): values
        for name, values in stats.items()
        if name.startswith(prefix) or name == "log_density"
    }


def joint_plan(plans: Sequence[Plan]) -> Plan:
    """The plan that gives each part at least what it asks for."""
    return Plan(
        chains=max(plan.chains for plan in plans),
        burn_in=max(plan.burn_in for plan in plans),
        window=max((plan.window for plan in plans if plan.tunes), default=0),
        tunes=any(plan.tunes for plan in plans),
        rescue=any(plan.rescue for plan in plans),
        again=any(plan.again for plan in plans),
        warm_up=max(plan.warm_up for plan in plans),
    )


def joint_report(kernels: Mapping[str, Kernel], trace: Trace | None) -> KernelReport:
    """Labelled parts' choices as `label.name`, and their warnings, each by its own stats."""
    choices, warnings = {}, []
    for label, kernel in kernels.items():
        own = (
            None
            if trace is None
            else attrs.evolve(trace, stats=unprefixed(trace.stats.sources, label))
        )
        choices[label], found = adaptive.report_of(kernel, own)
        warnings += found
    return KernelReport(prefixed(choices.items()), list(dict.fromkeys(warnings)))
