"""A trace as ArviZ's data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcframe.core.errors import InputError, warn
from mcframe.core.extras import import_extra
from mcframe.core.points import merge_chains
from mcframe.core.trace import Trace, map_draws
from mcframe.core.types import Array, Seed
from mcframe.core.validation import unknown_name
from mcframe.core.version import __version__
from mcframe.diagnostics.pareto_k import ParetoK
from mcframe.estimators.reweighting import resample
from mcframe.estimators.weights import require_trace

_SAMPLE_DIMS = ("chain", "draw")
_STAT_NAMES = {"log_density": "lp"}


def to_arviz(
    trace: Trace,
    *,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    rng: Seed | None = None,
) -> Any:
    """The groups `posterior` and `sample_stats`, in the form that the installed ArviZ takes.

    That is an `InferenceData` for ArviZ 0.23, and an `xarray.DataTree` for 1.x. ArviZ knows no
    weights, so weighted draws are first resampled, into one chain. Derived values are in
    `posterior`, as PyMC's deterministics are.

    Args:
        trace: Any trace.
        dims: Names for a variable's own axes, as in `{"z": ["school"]}`. By default `z_dim_0`.
        coords: Labels along those axes, as in `{"school": ["A", "B"]}`.
        rng: A seed or a generator, for resampling.
    """
    require_trace(trace, "to_arviz")
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")
    if trace.log_weights is not None:
        if (finding := ParetoK().evaluate(trace)).status == "fail":
            warn(f"ArviZ will not see that these resampled draws cannot be trusted. {finding}")
        trace = resample(trace, rng=rng)
    elif trace.dependence == "replicates" and trace.shape[0] > trace.shape[1]:
        # Such as antithetic pairs, which ArviZ cannot work on as thousands of tiny chains.
        trace = map_draws(lambda array: merge_chains(np.asarray(array))[None], trace)
    arrays = {**trace.draws, **trace.derived}
    for name in set(dims or ()) - set(arrays):
        raise unknown_name("variable in dims", name, arrays)
    groups = {"posterior": _dataset(xarray, arrays, dims or {}, coords or {})}
    if stats := {_STAT_NAMES.get(name, name): array for name, array in trace.stats.items()}:
        if "diverging" in stats:
            stats["diverging"] = stats["diverging"] > 0
        groups["sample_stats"] = _dataset(xarray, stats, {}, {})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _dataset(
    xarray: Any,
    arrays: Mapping[str, Array],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
) -> Any:
    variables, sizes = {}, dict[str, int]()
    for name, array in arrays.items():
        own = dims.get(name, [f"{name}_dim_{axis}" for axis in range(array.ndim - 2)])
        axes = (*_SAMPLE_DIMS, *([own] if isinstance(own, str) else own))
        if len(axes) != array.ndim:
            raise InputError(f"{name!r} has shape {array.shape[2:]}, but dims names {own!r}.")
        variables[name] = axes, np.array(array)
        sizes.update(zip(axes, array.shape, strict=True))
    for name in arrays:
        if name in sizes or "/" in name:
            raise InputError(
                f"ArviZ cannot hold a variable called {name!r}: a name must not be that of an "
                "axis, or hold a slash. Rename it in the space."
            )
    for name in coords.keys() - sizes.keys():
        raise unknown_name("axis in coords", name, sizes)
    try:
        return xarray.Dataset(
            variables,
            {name: np.asarray(coords.get(name, range(size))) for name, size in sizes.items()},
            {"inference_library": "mcframe", "inference_library_version": __version__},
        )
    except ValueError as error:
        raise InputError(f"dims and coords do not fit the draws: {error}") from error
