"""Whether estimates that should be equal are, within their errors."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtri, stdtr

from mcframe.core.errors import InputError
from mcframe.core.results import Diagnostic, Estimate, Estimator, Finding
from mcframe.core.trace import Trace, map_draws
from mcframe.core.types import Array
from mcframe.diagnostics.undefined import undefined, why_not_judged
from mcframe.estimators.mean import Mean
from mcframe.inputs.validation import as_positive
from mcframe.plugins.registry import resolve
from mcframe.spaces.angle_draws import as_reals
from mcframe.statistics.columns import free_names

_NAME = "agreement z"
_FALSE_ALARMS = 0.002
_ROUNDING = 1e-12


@attrs.frozen(init=False)
class Agreement(Diagnostic):
    """Passes when estimates of one quantity agree within their Monte Carlo errors.

    Several estimators, such as a plain and a Rao-Blackwell mean, are compared in pairs by
    z = |a - b| / √(error(a)² + error(b)²). Estimates from one trace tend to err together, which
    makes that cautious. A single estimator is computed on each chain alone, and each chain is
    compared with the rest. With none, that is done for the mean of every variable.

    Args:
        estimators: Estimators of the same quantity, or their names.
        maximum: The largest z allowed. By default, what estimates that do agree exceed one time in
            500, over all comparisons.
    """

    estimators: tuple[Estimator, ...]
    maximum: float | None

    def __init__(self, *estimators: Estimator | str, maximum: float | None = None) -> None:
        self.__attrs_init__(
            tuple(resolve("estimator", each) for each in estimators),
            None if maximum is None else as_positive(maximum, "Agreement's maximum"),
        )

    def __mcframe_objection__(self, trace: Trace) -> str | None:
        if len(self.estimators) > 1 or (trace.shape[0] > 1 and trace.dependence != "replicates"):
            return None
        return (
            "Agreement needs two estimators or more, or else two chains or more that each have an "
            f"error of their own. This trace has {trace.shape[0]}, with "
            f"dependence={trace.dependence!r}."
        )

    def evaluate(self, trace: Trace) -> Finding:
        if reason := why_not_judged(self, trace):
            return undefined(_NAME, reason)
        if len(self.estimators) > 1:
            scores = self._between_estimators(trace)
            advice = (
                "Check that they estimate the same quantity and that any conditional is right; "
                "then lengthen the burn-in and the run."
            )
        else:
            scores = self._between_chains(trace)
            advice = "Lengthen the burn-in and the run, and look for separate modes."
        if not scores:
            return Finding(_NAME, np.nan, "ok", "The model fixes every variable.")
        if unknown := [label for label, z in scores.items() if np.isnan(z).any()]:
            return undefined(
                _NAME,
                f"It is undefined for {unknown[0]}: an estimate is NaN, or its error is 0 or "
                "unknown. Run longer, and check that the chains move.",
            )
        label = max(scores, key=lambda each: scores[each].max())
        value, count = float(scores[label].max()), sum(z.size for z in scores.values())
        limit = self.maximum or -ndtri(_FALSE_ALARMS / 2 / count)
        message = f"The largest is {value:.3g}, for {label}"
        if value <= limit:
            return Finding(_NAME, value, "ok", message + ".")
        return Finding(_NAME, value, "fail", f"{message}, above {limit:.3g}. {advice}")

    def _between_estimators(self, trace: Trace) -> dict[str, Array]:
        estimates = [estimator.estimate(trace) for estimator in self.estimators]
        names = [f"{type(each).__name__} (number {i})" for i, each in enumerate(self.estimators, 1)]
        if len({np.shape(each.value) for each in estimates}) > 1:
            shapes = dict(zip(names, (np.shape(each.value) for each in estimates), strict=True))
            raise InputError(
                f"Agreement compares estimators of one quantity, but their shapes are {shapes}."
            )
        (value, error, _), scores = _stacked(estimates), {}
        for i, j in itertools.combinations(range(len(estimates)), 2):
            z = _standardised(value[i] - value[j], np.hypot(error[i], error[j]), value[i])
            k = int(z.argmax())
            scores[f"{names[i]}, {value[i, k]:.6g}, against {names[j]}, {value[j, k]:.6g}"] = z
        return scores

    def _between_chains(self, trace: Trace) -> dict[str, Array]:
        chosen = {type(each).__name__: each for each in self.estimators}
        estimators = chosen or {f"the mean of {name}": Mean(name) for name in free_names(trace)}
        # Angles are unwrapped about the mean of all chains, so that each chain has the same cut. An
        # estimator of a user's function must get them as they were drawn.
        by_name = not any(callable(getattr(each, "f", callable)) for each in estimators.values())
        chains = each_chain(as_reals(trace) if by_name else trace, range(trace.shape[0]))
        scores = {}
        for name, estimator in estimators.items():
            z = _against_the_rest(*_stacked([estimator.estimate(chain) for chain in chains]))
            scores[f"{name} in chain {z.max(axis=1).argmax()} against the other chains"] = z
        return scores


def each_chain(trace: Trace, chains: range) -> list[Trace]:
    """These chains, each as a trace of its own."""
    return [map_draws(operator.itemgetter(slice(row, row + 1)), trace) for row in chains]


def _stacked(estimates: Sequence[Estimate]) -> Any:
    """The values, errors and ESS, each `(estimates, entries)`."""
    rows = [np.broadcast_arrays(each.value, each.error, each.ess) for each in estimates]
    return np.array(rows, dtype=float).reshape(len(rows), 3, -1).swapaxes(0, 1)


def _standardised(difference: Array, error: Array, size: Array) -> Array:
    """|difference| / error, where a difference within rounding of `size` counts as 0."""
    with np.errstate(all="ignore"):
        gap = np.abs(difference)
        return np.asarray(np.where(gap > _ROUNDING * np.abs(size), gap, 0 * gap) / error)


def _against_the_rest(value: Array, error: Array, ess: Array) -> Array:
    """The z of each chain against the mean of the others, from arrays `(chains, entries)`."""
    chains = len(value)
    # A chain that never varied has no error of its own, and is given the typical error of the
    # others.
    square = np.nan_to_num(error) ** 2
    rest = (value.sum(axis=0) - value) / (chains - 1)
    typical = (square.sum(axis=0) - square) / (chains - 1)
    # A short chain that missed a tail reports too small an error, so none counts for less than
    # the typical one.
    t = _standardised(
        value - rest, np.sqrt(np.maximum(square, typical) + typical / (chains - 1)), rest
    )
    t[:, ~square.any(axis=0)] = np.nan
    # Entries that the model fixes agree exactly.
    t[:, ((ess == np.inf) & (value == value[0])).all(axis=0)] = 0
    # The errors are estimated too, so t follows Student's distribution. It is converted to the
    # normal z that has the same tail probability.
    known = np.where(np.isfinite(ess), ess, 0)
    freedom = np.where(known.any(axis=0), np.maximum(4, known.mean(axis=0)), 1e6)
    with np.errstate(all="ignore"):
        return np.asarray(np.fmin(t, -ndtri(stdtr(freedom, -t))))
