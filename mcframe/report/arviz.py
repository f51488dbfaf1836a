"""A trace as ArviZ's data."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.extras import import_extra
from mcframe.core.observed_model import STORED, ObservedModel, description_in, model_of, pointwise
from mcframe.core.trace import Trace, as_trace, map_draws, sources_of
from mcframe.core.types import Array, Points, Seed
from mcframe.core.validation import as_generator, unknown_name
from mcframe.core.version import __version__
from mcframe.diagnostics.pareto_k import ParetoK
from mcframe.estimators.predictive import on_draws, predict
from mcframe.estimators.reweighting import resample
from mcframe.estimators.weights import require_trace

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
) -> Any:
    """The trace as an `InferenceData` for ArviZ 0.23, or an `xarray.DataTree` for 1.x.

    ArviZ knows no weights, so weighted draws are first resampled, into one chain. Derived values
    are in `posterior`, as PyMC's deterministics are. A run on an `ObservedModel` brings its own
    `dims`, `coords`, `observed` and `log_likelihood`.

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
        observed: The data.
    """
    require_trace(trace, "to_arviz")
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    if trace.log_weights is not None and (finding := ParetoK().evaluate(trace)).status == "fail":
        warn(f"ArviZ will not see that these resampled draws cannot be trusted. {finding}")
    generator, model = as_generator(rng), description_in(trace)
    twin = copy.deepcopy(generator)
    trace = _as_chains(trace, generator)
    if callable(predictive):
        predictive = predict(trace, predictive, rng=generator)
    elif predictive is not None:
        # The same weights and random numbers keep each prediction beside its draw.
        predictive = _as_chains(as_trace(predictive, "to_arviz's predictive"), twin)
    stats = {_STAT_NAMES.get(k, k): trace.stats[k] for k in trace.stats if not k.startswith(STORED)}
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"] > 0
    data = {
        "observed_data": model.get("observed") if observed is None else observed,
        "posterior_predictive": None if predictive is None else sources_of(predictive).draws,
        "log_likelihood": _log_likelihood(log_likelihood, trace),
    }
    groups = {"posterior": {**trace.draws, **trace.derived}, "sample_stats": stats, **_named(data)}
    axes = _Axes(dims or {}, coords or {}, model.get("dims", {}), model.get("coords", {}))
    datasets = {name: axes.dataset(xarray, name, each) for name, each in groups.items() if each}
    axes.require_used(datasets)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _as_chains(trace: Trace, rng: Generator) -> Trace:
    if trace.log_weights is not None:
        return resample(trace, rng=rng)
    if trace.dependence == "replicates" and trace.shape[0] > trace.shape[1]:
        # Such as antithetic pairs, which ArviZ cannot work on as thousands of tiny chains.
        return map_draws(lambda array: points.merge_chains(np.asarray(array))[None], trace)
    return trace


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
    values = on_draws(given, trace)
    if not points.is_named(values) and values.ndim == len(_SAMPLE_DIMS):
        raise InputError(
            "to_arviz's log_likelihood gave one number for each point, and must give one for each "
            "observation: (n, observations). Leave out the sum."
        )
    return values


def _named(groups: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """ArviZ pairs data, predictions and likelihoods by name, so bare ones share the others'."""
    names = {name for each in groups.values() if points.is_named(each) for name in each}
    shared = names.pop() if len(names) == 1 else _DATA
    return {
        group: each if points.is_named(each) else {shared: each}
        for group, each in groups.items()
        if each is not None
    }


@attrs.frozen
class _Axes:
    """The caller's names and labels, which must fit, and the model's, which are used if they do."""

    dims: Mapping[str, Any]
    coords: Mapping[str, Any]
    model_dims: Mapping[str, Any]
    model_coords: Mapping[str, Any]

    def dataset(self, xarray: Any, group: str, arrays: Mapping[str, Any]) -> Any:
        leading = () if group == "observed_data" else _SAMPLE_DIMS
        variables, sizes = {}, dict[str, int]()
        for name, values in arrays.items():
            array = np.array(values)
            if array.dtype.kind not in "biuf":
                raise InputError(f"The observed {name!r} must be numbers, not {values!r:.80}.")
            axes = (*leading, *self._of(name, array.shape[len(leading) :], group))
            variables[name] = axes, array
            sizes.update(zip(axes, array.shape, strict=True))
        for name in arrays:
            if name in sizes or "/" in name:
                raise InputError(
                    f"ArviZ cannot hold a variable called {name!r}: a name must not be that of an "
                    "axis, or hold a slash. Rename it in the space."
                )
        try:
            return xarray.Dataset(
                variables,
                {axis: self._labels(axis, size) for axis, size in sizes.items()},
                {"inference_library": "mcframe", "inference_library_version": __version__},
            )
        except ValueError as error:
            raise InputError(f"dims and coords do not fit the draws: {error}") from error

    def require_used(self, datasets: Mapping[str, Any]) -> None:
        own = [each for group, each in datasets.items() if group != "sample_stats"]
        names = dict.fromkeys(name for each in own for name in each.data_vars)
        for name in self.dims.keys() - names:
            raise unknown_name("variable in dims", name, names)
        axes = dict.fromkeys(axis for each in own for axis in each.sizes)
        for axis in self.coords.keys() - axes:
            raise unknown_name("axis in coords", axis, axes)

    def _of(self, name: str, shape: tuple[int, ...], group: str) -> list[str]:
        given = None if group == "sample_stats" else self.dims.get(name)
        own = self.model_dims.get(name, ()) if given is None else given
        own = [own] if isinstance(own, str) else list(own)
        if group == "log_likelihood":  # A multivariate observation has one likelihood.
            own = own[: len(shape)]
        if len(own) != len(shape):
            if given is not None:
                raise InputError(f"{name!r} has shape {shape}, but dims names {given!r}.")
            own = [None] * len(shape)
        return [axis or f"{name}_dim_{index}" for index, axis in enumerate(own)]

    def _labels(self, axis: str, size: int) -> Array:
        own = self.model_coords.get(axis, ())
        return np.asarray(self.coords.get(axis, own if len(own) == size else range(size)))
