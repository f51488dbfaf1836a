"""A trace as ArviZ's data."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.trace import Trace, as_trace, map_draws, sources_of
from mcframe.core.types import Array, Points, Seed
from mcframe.core.version import __version__
from mcframe.diagnostics.pareto_k import ParetoK
from mcframe.estimators.predictive import on_draws, predict
from mcframe.estimators.reweighting import resample
from mcframe.estimators.weights import require_trace
from mcframe.inputs.extras import import_extra
from mcframe.inputs.labels import is_frame, is_series
from mcframe.inputs.validation import as_count, as_generator
from mcframe.report.arviz_axes import Axes
from mcframe.targets.observed_model import (
    STORED,
    ObservedModel,
    constants_in,
    description_in,
    model_of,
    pointwise,
)
from mcframe.targets.pointwise_blocks import in_blocks

_SAMPLE_DIMS = ("chain", "draw")
_STAT_NAMES = {"log_density": "lp"}
_DATA = "y"  # the name of data that have none


def to_arviz(
    trace: Trace,
    *,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    rng: Seed | None = None,
    log_likelihood: Callable[[Points], Any] | ObservedModel | bool | None = None,
    predictive: Trace | Callable[[Generator, Points], Any] | None = None,
    observed: Any = None,
    thin: int = 1,
) -> Any:
    """The trace as an `InferenceData` for ArviZ 0.23, or an `xarray.DataTree` for 1.x.

    ArviZ knows no weights, so weighted draws are first resampled, into one chain. Derived values
    are in `posterior`, as PyMC's deterministics are. A run on an `ObservedModel` brings its own
    `dims`, `coords`, `observed` and `log_likelihood`, and any constant data.

    Data `y` may cover only part of an axis `school`. The model then calls their axis `school[y]`,
    and gives as its `coords` their positions along `school`, whose labels they keep. Scattered
    cells of a table have one axis `row[y] & column[y]`, and positions for each of the two.

    The last three arguments may each give a dict by name. A bare array takes the name that the
    others use, or else `"y"`.

    Args:
        trace: Any trace.
        dims: Names for a variable's own axes, as in `{"z": ["school"]}`. By default `z_dim_0`.
        coords: Labels along those axes, as in `{"school": ["A", "B"]}`.
        rng: A seed or a generator, for resampling and simulating.
        log_likelihood: A function from a batch of n points to `(n, observations)`, for `loo` and
            `compare`; or the `ObservedModel` of a stored run; or False, for none.
        predictive: What `predict` gave, or the function that it takes, for `plot_ppc`.
        observed: The data. A pandas object is put in the order of the labels that its axes have
            in `coords` or in the model, and gives its own labels to axes that have none.
        thin: Keep every `thin`-th draw of each chain. Likelihoods and predictions are computed for
            those alone.
    """
    require_trace(trace, "to_arviz")
    thin = as_count(thin, "to_arviz's thin", 1)
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    if trace.log_weights is not None and (finding := ParetoK().evaluate(trace)).status == "fail":
        warn(f"ArviZ will not see that these resampled draws cannot be trusted. {finding}")
    generator, model = as_generator(rng), description_in(trace)
    twin = copy.deepcopy(generator)
    trace = _thinned(_as_chains(trace, generator), thin)
    if callable(predictive):
        predictive = predict(trace, predictive, rng=generator)
    elif predictive is not None:
        # The same weights and random numbers keep each prediction beside its draw.
        predictive = _as_chains(as_trace(predictive, "to_arviz's predictive"), twin)
        predictive = _thinned(predictive, thin)
    stats = {_STAT_NAMES.get(k, k): trace.stats[k] for k in trace.stats if not k.startswith(STORED)}
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"] > 0
    data = {
        "observed_data": model.get("observed") if observed is None else observed,
        "posterior_predictive": None if predictive is None else sources_of(predictive).draws,
        "log_likelihood": _log_likelihood(log_likelihood, trace),
    }
    data = _named(data)
    axes = Axes(dims or {}, coords or {}, model.get("dims", {}), model.get("coords", {}))
    axes = axes.with_parts({name for each in data.values() for name in each})
    axes, data["observed_data"] = axes.matched(data.get("observed_data", {}))
    groups = {"posterior": {**trace.draws, **trace.derived}, "sample_stats": stats, **data}
    groups["constant_data"] = constants_in(trace)
    datasets = {name: _dataset(xarray, axes, name, each) for name, each in groups.items() if each}
    axes.require_used(datasets)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _as_chains(trace: Trace, rng: Generator) -> Trace:
    """The trace as rows of equal weight that ArviZ can treat as chains."""
    if trace.log_weights is not None:
        return resample(trace, rng=rng)
    if trace.dependence == "replicates" and trace.shape[0] > trace.shape[1]:
        # ArviZ cannot treat many short replicates, such as antithetic pairs, as thousands of tiny
        # chains, so they are joined into one.
        return map_draws(lambda array: points.merge_chains(np.asarray(array))[None], trace)
    return trace


def _thinned(trace: Trace, k: int) -> Trace:
    # A copy lets go of the whole array, which may have been read from a store.
    return trace if k == 1 else map_draws(lambda array: np.asarray(array)[:, ::k].copy(), trace)


def _log_likelihood(given: Any, trace: Trace) -> Points:
    if given is False:
        return None
    if given is None:
        stored = {k.removeprefix(STORED): k for k in trace.stats if k.startswith(STORED)}
        if stored or (given := model_of(trace)) is None:
            return {name: trace.stats[key] for name, key in stored.items()}
    if isinstance(given, ObservedModel):
        return pointwise(given, trace)
    if not callable(given):
        raise InputError(
            "to_arviz's log_likelihood must be a function from a batch of n points to "
            f"(n, observations), not {given!r:.80}."
        )
    row = map_draws(lambda array: points.merge_chains(np.asarray(array))[None], trace, stats=None)

    def at(rows: slice) -> Points:
        return points.take(on_draws(given, map_draws(lambda array: array[:, rows], row)), 0)

    values = in_blocks(at, trace.shape)
    if not points.is_named(values) and values.ndim == len(_SAMPLE_DIMS):
        raise InputError(
            "to_arviz's log_likelihood gave one number for each point, and must give one for each "
            "observation: (n, observations). Leave out the sum."
        )
    return values


def _named(groups: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """Each group as a dict by name.

    ArviZ pairs data, predictions and likelihoods by name, so an array without one takes the name
    that the other groups use.
    """
    names = {name for each in groups.values() if points.is_named(each) for name in each}

    def by_name(data: Any) -> Any:
        if points.is_named(data):
            return data
        if is_frame(data) and set(data.columns) == names:
            return dict(data.items())
        if is_series(data) and data.name in names:
            return {data.name: data}
        return {min(names) if len(names) == 1 else _DATA: data}

    return {group: by_name(each) for group, each in groups.items() if each is not None}


def _dataset(xarray: Any, axes: Axes, group: str, arrays: Mapping[str, Any]) -> Any:
    leading = () if group in ("observed_data", "constant_data") else _SAMPLE_DIMS
    variables, labels = {}, dict[str, Array]()
    for name, values in arrays.items():
        # A likelihood that has just been computed is large, and is nobody else's.
        is_fresh = group == "log_likelihood" and values.flags.writeable
        array = values if is_fresh else np.array(values)
        if array.dtype.kind not in "biuf":
            raise InputError(f"The observed {name!r} must be numbers, not {values!r:.80}.")
        own = axes.of(name, array.shape[len(leading) :], group)
        along = [axes.labelled(*each) for each in zip((*leading, *own), array.shape, strict=True)]
        variables[name] = [axis for axis, _ in along], array
        labels.update(along)
    for name in arrays:
        if name in labels or "/" in name:
            raise InputError(
                f"ArviZ cannot hold a variable called {name!r}: a name must not be that of an "
                "axis, or hold a slash. Rename it in the space."
            )
    origin = {"inference_library": "mcframe", "inference_library_version": __version__}
    try:
        return xarray.Dataset(variables, labels, origin)
    except ValueError as error:
        raise InputError(f"dims and coords do not fit the draws: {error}") from error
