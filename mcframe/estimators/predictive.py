"""Draws from the posterior predictive distribution."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.trace import Trace, map_draws
from mcframe.core.types import Array, Points, Seed
from mcframe.estimators.reweighting import resample
from mcframe.estimators.weights import require_trace
from mcframe.evaluation.batch_check import values_on_batch
from mcframe.inputs.validation import as_count, as_generator
from mcframe.spaces.angle_draws import PERIODIC
from mcframe.targets.observed_model import MODEL


def predict(
    trace: Trace,
    simulate: Callable[[Generator, Points], Any],
    *,
    draws: int | None = None,
    rng: Seed | None = None,
) -> Trace:
    """Simulated data for each draw, as a trace with the same chains and weights.

    Estimators, summaries and plots therefore work on it, and their errors allow for both the
    draws and the simulation.

    Args:
        trace: Any trace.
        simulate: Takes `(rng, batch of n points)`, and gives an array `(n, ...)` or a dict of them
            by name. A named batch answers to the names of derived values too.
        draws: How many in all, spread evenly over the trace's weight. By default, one for each.
        rng: A seed or a generator.
    """
    require_trace(trace, "predict")
    if not callable(simulate):
        raise InputError(f"predict needs a function simulate(rng, points), not {simulate!r:.80}.")
    generator = as_generator(rng)
    if draws is not None:
        trace = resample(trace, as_count(draws, "predict's draws", 1), rng=generator)
    return Trace(
        on_draws(functools.partial(simulate, generator), trace),
        log_weights=trace.log_weights,
        dependence=trace.dependence,
        normalized=trace.normalized,
        info={key: value for key, value in trace.info.items() if key not in (MODEL, PERIODIC)},
    )


class _Batch(dict[str, Array]):
    """A batch that lists only the variables, so `f(**batch)` works, but finds derived values."""

    trace: Trace

    def __missing__(self, name: str) -> Array:
        return points.merge_chains(self.trace[name])  # type: ignore[no-any-return]


def on_draws(function: Callable[[Points], Any], trace: Trace) -> Points:
    """What a function of a batch gives at the draws: `(chains, draws, ...)`, or those by name."""
    log_weights = trace.log_weights
    if log_weights is not None and (void := log_weights == -np.inf).any():
        # A draw of zero weight may lie outside the support, so the function is given the draw of
        # largest weight in its place.
        rows = np.where(void, log_weights.argmax(), np.arange(void.size).reshape(void.shape))
        trace = map_draws(lambda array: points.merge_chains(np.asarray(array))[rows], trace)
    x = trace.points()
    if points.is_named(x):
        x = _Batch(x)
        x.trace = trace
    whole = functools.cache(lambda: function(x))

    def entry(name: str | None, batch: Points) -> Any:
        result = whole() if batch is x else function(batch)
        if isinstance(result, Mapping) and result:
            return result[next(iter(result)) if name is None else name]
        return result

    def values(name: str | None) -> Array:
        array = values_on_batch(functools.partial(entry, name), x)
        return array.reshape(*trace.shape, *array.shape[1:])

    first = values(None)
    if not isinstance(whole(), Mapping):
        return first
    return {name: values(name) if index else first for index, name in enumerate(whole())}
