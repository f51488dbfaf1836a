"""A target that knows its data, and how a trace carries that knowledge.

The labels and the data are plain values in `trace.info["model"]`, so a store keeps them. The
pointwise log likelihood has a number for each draw and observation, so it is computed on demand.
"""

import datetime
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.current_run import begin_run
from mcframe.evaluation.evaluator import Evaluator
from mcframe.spaces.variables import variables_of
from mcframe.targets.pointwise_blocks import in_blocks

MODEL = "model"
STORED = "log_likelihood."  # begins the name of a statistic that holds a pointwise log likelihood
_MOST_STORED = 2**23  # such numbers: 64 MB, which are read whenever the store is opened
_MOST_CONSTANTS = 2**20  # numbers in the `info`, which a store writes at every commit
_COMPARED = 8  # draws, at which the density must be what it was
_ROUNDING = 1e-6


class ObservedModel(Target):
    """A target that knows its data and its labels, so that `to_arviz(trace)` need not be told.

    A subclass may also define `__mcframe_constants__()`, which gives by name the data that it reads
    but does not explain, such as predictors. They become ArviZ's `constant_data`.
    """

    @abstractmethod
    def observed(self) -> Mapping[str, Array]:
        """The data, by name."""

    @abstractmethod
    def log_likelihood(self, x: Points) -> Mapping[str, Array]:
        """The log likelihood of each observation at a batch of points: `(n, ...)` by name."""

    def dims(self) -> Mapping[str, Sequence[str | None]]:
        """Names for the axes of variables, derived values and data. Optional."""
        return {}

    def coords(self) -> Mapping[str, Any]:
        """Labels along those axes. Optional."""
        return {}


@attrs.frozen(eq=False, repr=False)
class _Link:
    """Leads from a trace to its model. Stored or pickled, it becomes the model's name."""

    model: ObservedModel

    def __repr__(self) -> str:
        return type(self.model).__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (repr(self),)


def model_info(target: Target) -> dict[str, Any]:
    """What the `info` of a run on `target` says of it."""
    if not isinstance(target, ObservedModel):
        return {}
    described = {
        "target": _Link(target),
        "observed": {name: np.array(data) for name, data in target.observed().items()},
        "dims": {name: tuple(axes) for name, axes in target.dims().items()},
        "coords": {axis: as_label_array(labels) for axis, labels in target.coords().items()},
    }
    if 0 < sum(map(np.size, (constants := constants_of(target)).values())) <= _MOST_CONSTANTS:
        described["constants"] = points.map_points(np.array, constants)
    return {MODEL: described}


def constants_of(model: ObservedModel) -> dict[str, Array]:
    """The data that a model reads but does not explain, such as its predictors, by name."""
    given: Mapping[str, Any] = getattr(model, "__mcframe_constants__", dict)()
    return {name: np.asarray(data) for name, data in given.items()}


def constants_in(trace: Trace) -> Mapping[str, Array]:
    """Those of the trace's model: as the trace keeps them, or else from the model itself."""
    described = description_in(trace)
    if "constants" not in described and isinstance(link := described.get("target"), _Link):
        return constants_of(link.model)
    return described.get("constants", {})  # type: ignore[no-any-return]


def as_label_array(labels: Any) -> Array:
    """Axis labels as an array of numbers, dates, durations or text, which a store can hold.

    NumPy's dates have no time zone, so one that has is kept as its own clock shows it.
    """
    items = list(labels)
    if items and all(isinstance(each, datetime.date | datetime.timedelta) for each in items):
        items = [_as_numpy_time(each) for each in items]
    if all(map(np.isscalar, items)) and (array := np.array(items)).dtype.kind in "biufUMm":
        return array
    return np.array([str(each) for each in items])


def _as_numpy_time(label: Any) -> Any:
    if isinstance(label, datetime.datetime):
        label = label.replace(tzinfo=None)
    if hasattr(label, "to_numpy"):  # pandas' own keep their nanoseconds.
        return label.to_numpy()
    return (
        np.timedelta64(label)
        if isinstance(label, datetime.timedelta)
        else np.datetime64(label, "us")
    )


def labels_along(target: Target, name: str) -> list[Any]:
    """The model's labels along each axis of a variable, with None for an axis that has none."""
    if not isinstance(target, ObservedModel):
        return []
    return [target.coords().get(axis) if axis else None for axis in target.dims().get(name, ())]


def description_in(trace: Trace) -> Mapping[str, Any]:
    """The `"observed"`, `"dims"` and `"coords"` of the trace's model, if it has one."""
    described = trace.info.get(MODEL)
    return described if isinstance(described, Mapping) else {}


def model_of(trace: Trace) -> ObservedModel | None:
    """The model that gave `trace`, if it is still at hand and no variable is omitted."""
    link = description_in(trace).get("target")
    whole = isinstance(link, _Link) and variables_of(link.model.space).keys() <= set(trace.names)
    return link.model if isinstance(link, _Link) and whole else None


def pointwise(model: ObservedModel, trace: Trace) -> dict[str, Array]:
    """The log likelihood `(chains, draws, ...)` of each of the model's observations."""
    name, x = type(model).__name__, trace.points()
    if missing := variables_of(model.space).keys() - set(trace.names):
        raise InputError(f"This trace has no {min(missing)!r}, so it is not a run on this {name}.")
    if "log_density" in trace.stats:
        begin_run()
        then = trace.stats["log_density"].ravel()[:_COMPARED]
        now = Evaluator(model).log_density(points.take(x, slice(_COMPARED)))
        if not np.allclose(now, then, _ROUNDING, _ROUNDING):
            raise InputError(
                f"The log density of this {name} is {now[0]:.8g} at a draw where the run found "
                f"{then[0]:.8g}, so it is another model, or its data have changed. Restore them, "
                "or pass log_likelihood=False."
            )
    likelihood = InBatches(lambda batch: points.map_points(np.array, model.log_likelihood(batch)))
    width = sum(map(np.size, model.observed().values()))
    return in_blocks(lambda rows: likelihood(points.take(x, rows)), trace.shape, width)  # type: ignore[no-any-return]


def _size(trace: Trace, observed: Mapping[str, Array]) -> int:
    return math.prod(trace.shape) * sum(map(np.size, observed.values()))


def for_storing(trace: Trace) -> Trace:
    """`trace`, with its model's pointwise log likelihood among the statistics if that is small."""
    model = model_of(trace)
    if model is None or not 0 < _size(trace, model.observed()) <= _MOST_STORED:
        return trace
    # The run has just ended, so there is no need to compare densities.
    found = pointwise(model, attrs.evolve(trace, stats=None))
    stats = {STORED + name: values for name, values in found.items()}
    return attrs.evolve(trace, stats=trace.stats.sources | stats)
