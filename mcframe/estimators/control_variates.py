"""Reducing an average's variance with functions whose means are known."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy.special import stdtrit

from mcframe.core.errors import InputError
from mcframe.core.results import Estimate, StreamingEstimator
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Quantity
from mcframe.estimators import average, batch_means, from_batches
from mcframe.estimators.tails import coverage_warnings
from mcframe.inputs.labels import is_series, positions_of
from mcframe.inputs.validation import quantity

_FALSE_ALARM = 1e-7  # the chance that a control with the right mean is said to have the wrong one


def _as_controls(controls: Any) -> tuple[Quantity, ...]:
    return tuple(controls) if isinstance(controls, list | tuple) else (controls,)


def _as_means(means: Any, owner: Any) -> tuple[float, ...]:
    names = owner.controls
    if is_series(means) and len(means) == len(names) and all(isinstance(n, str) for n in names):
        means = means.take(positions_of(names, means.index, "ControlVariates' means"))
    try:
        each = means if isinstance(means, list | tuple) else [means]
        flat = np.concatenate([np.ravel(np.asarray(mean, dtype=float)) for mean in each])
    except (TypeError, ValueError):
        flat = np.array([np.nan])
    if not np.isfinite(flat).all():
        raise InputError(f"ControlVariates' means must be finite numbers, not {means!r}.")
    return tuple(flat.tolist())


@attrs.frozen
class ControlVariates(StreamingEstimator):
    """E[f] as the mean of f - β·(c - E[c]), with β fitted by least squares.

    Fitting β on the same draws leaves a bias of order 1 / n. The error is that of the mean
    residual, so it allows for chains, weights and replicates. A control whose draws contradict its
    stated mean puts a warning on the estimate.

    Args:
        f: A name, or a function of one batch of points. None: the trace's only variable.
        controls: A name or a function, or a list of them. Each entry of an array is a control.
        means: The known mean of each control, in the same order.
    """

    f: Quantity = attrs.field(validator=quantity)
    controls: Sequence[Quantity] = attrs.field(
        converter=_as_controls, validator=attrs.validators.deep_iterable(quantity)
    )
    means: tuple[float, ...] = attrs.field(converter=attrs.Converter(_as_means, takes_self=True))  # type: ignore[misc]

    def estimate(self, trace: Trace) -> Estimate:
        average.require_draws(trace)
        return self._regression(trace.evaluate(self.f), self._deviations(trace), trace)

    def accumulate(self, totals: Any, block: Trace) -> Any:
        controls = self._deviations(block).reshape(*block.shape, -1)
        return batch_means.added(totals, block, {"f": block.evaluate(self.f), "c": controls})

    def conclude(self, totals: Any) -> Estimate:
        batches = from_batches.trace_of(totals)
        found = self._regression(batches["f"], batches["c"].reshape(-1, len(self.means)), batches)
        return from_batches.in_draws(found, totals, "f")

    def _regression(self, values: Array, controls: Array, trace: Trace) -> Estimate:
        size, count = trace.shape[0] * trace.shape[1], len(self.means)
        if size < count + 2:
            raise InputError(
                f"{size} draws are too few to fit {count} controls. Take at least {count + 2}."
            )
        y = values.reshape(size, -1).astype(float)
        with np.errstate(all="ignore"):
            residuals = y - controls @ _coefficients(y, controls, trace)
        mean = average.average(residuals.reshape(values.shape), trace)
        plain = average.average(values, trace)
        # Fitting uses up degrees of freedom, and makes the residuals look smaller than they are.
        widen = np.sqrt((size - 1) / (size - 1 - count) * (size - 2) / max(size - 2 - count, 1))
        error = mean.error * widen
        low, high = (mean.value + (end - mean.value) * widen for end in mean.interval)
        # If the controls explain f exactly, the residuals are rounding error, and warnings about
        # their distribution would be false alarms.
        exact = np.all(error < 1e-10 * plain.error)
        warnings = [] if exact else list(mean.warnings)
        warnings += self._wrong_mean_warnings(controls, trace) + coverage_warnings(self.f, trace)
        with np.errstate(all="ignore"):
            ess = plain.ess * np.divide(plain.error, error) ** 2
        columns = (mean.value, error, ess, low, high)
        return average.shaped_estimate(values.shape[2:], columns, warnings)

    def _deviations(self, trace: Trace) -> Array:
        """Each control less its mean: `(all draws, controls)`."""
        size = trace.shape[0] * trace.shape[1]
        columns = [trace.evaluate(control).reshape(size, -1) for control in self.controls]
        if (count := sum(each.shape[1] for each in columns)) != len(self.means):
            raise InputError(
                f"ControlVariates has {count} controls and {len(self.means)} means. Give one mean "
                "for each control, and for each entry of one that is an array."
            )
        return np.asarray(np.concatenate(columns, axis=1) - np.array(self.means))

    def _wrong_mean_warnings(self, controls: Array, trace: Trace) -> list[str]:
        """A warning if the draws of some control contradict the mean given for it."""
        block = controls.T.reshape(-1, *trace.shape)
        drift = average.average_block(block, average.weights_of(trace), trace)
        limit = -stdtrit(np.maximum(drift.freedom, 1), _FALSE_ALARM / len(block))
        # The margins allow for a skewed control, whose mean strays further than Student's t
        # predicts, and for rounding in a constant one.
        allowed = 1.2 * limit * drift.error + 1e-9 * np.abs(controls).mean(axis=0)
        return [
            f"Control {i} averages {self.means[i] + drift.value[i]:.6g} ± {drift.error[i]:.2g}, "
            f"but its mean was given as {self.means[i]:.6g}. A wrong mean biases the estimate: "
            "check it, and that the draws have converged."
            for i in np.flatnonzero(np.abs(drift.value) > allowed)[:1]
        ]


def _coefficients(y: Array, controls: Array, trace: Trace) -> Array:
    """The β `(controls, columns)` that minimises the draws' squared influences on the mean."""
    weights = average.weights_of(trace)
    table = np.concatenate([controls, y], axis=1).T.reshape(-1, *trace.shape)
    influence = average.influence_of(table, weights, trace)[1].reshape(len(table), -1).T
    if not np.isfinite(influence).all():
        return np.full((controls.shape[1], y.shape[1]), np.nan)
    design, response = np.split(influence, [controls.shape[1]], axis=1)
    scales = np.abs(design).max(axis=0)
    scales[scales <= 1e-12 * np.abs(controls).max(axis=0)] = np.inf
    result: Array = np.linalg.lstsq(design / scales, response, rcond=1e-10)[0] / scales[:, None]
    return result
