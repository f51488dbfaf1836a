"""A table of every coordinate of a trace."""

import functools
import html
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from scipy.special import ndtri

from mcframe.core.errors import warn
from mcframe.core.trace import Trace, UnknownNameError, labels_of
from mcframe.core.types import Array
from mcframe.diagnostics.ess import FEWEST, effective_size
from mcframe.estimators.average import average_block, influence_of
from mcframe.estimators.fixed_entries import fixed_error
from mcframe.estimators.mean import Mean
from mcframe.estimators.quantile import quantiles
from mcframe.estimators.tails import (
    are_labels,
    has_confirmed_sd,
    heavy_value_warnings,
    ruling_shape,
    weight_warnings,
)
from mcframe.estimators.weights import require_trace, weights_of
from mcframe.inputs.extras import import_extra
from mcframe.inputs.validation import unknown_name
from mcframe.report import table
from mcframe.report.diagnosis import trace_findings
from mcframe.report.rows import chosen_rows, model_labels
from mcframe.spaces.angle_draws import PERIODIC
from mcframe.statistics.chains import pooled
from mcframe.statistics.columns import count_free, free_names, per_column
from mcframe.statistics.rhat import USUAL_LIMIT, rhat_auto

_IN_UNITS = ("mean", "error", "sd", "5%", "50%", "95%")
_FOR_CHAINS = ("ess_bulk", "ess_tail", "r_hat")
_FALSE_NOTES = 0.01  # the share of runs with no bias in which noise would pass for one
_MOST_ROWS, _ENDS = 1000, 30  # a longer table prints only its two ends
_UNCHECKED = "Only these rows were checked for convergence. mc.diagnose(trace) checks all."


@attrs.frozen(repr=False, eq=False)
class Summary(Mapping[str, Mapping[str, float]]):
    """A row for each coordinate: `summary["z[3]"]["mean"]`. It prints as a table.

    Its keys are the labels by position, which a trace takes too. A row that is shown with a model's
    own label, such as `theta[Choate]`, is also found by that.

    Attributes:
        warnings: What cannot be trusted, and what to try.
        notes: What the error bars leave out, where it has been measured and exceeds them; and what
            was not checked.
    """

    _rows: Mapping[str, Mapping[str, float]]
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    _keys: Mapping[str, str] = attrs.field(factory=dict)  # by the model's label

    def to_pandas(self) -> Any:
        """The table as a `DataFrame`, indexed by the labels that it prints.

        A frame does not show the warnings, so they are raised as a `ConvergenceWarning`.
        """
        pandas = import_extra("pandas", "arviz")
        if self.warnings:
            warn("\n".join(self.warnings))
        return pandas.DataFrame(list(self._rows.values()), index=self._labels())

    def __getitem__(self, label: str) -> Mapping[str, float]:
        if (key := self._keys.get(label, label)) not in self._rows:
            raise UnknownNameError(*unknown_name("row", label, self._labels()).args)
        return self._rows[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        remarks = (f"{kind}: {text}" for kind, text in self._remarks())
        return "\n".join([table.as_text(*self._cells()), *remarks])

    def _repr_html_(self) -> str:
        remarks = (f"<p><b>{kind}:</b> {html.escape(text)}</p>" for kind, text in self._remarks())
        return table.as_html(*self._cells()) + "".join(remarks)

    def _remarks(self) -> list[tuple[str, str]]:
        return [*(("warning", w) for w in self.warnings), *(("note", n) for n in self.notes)]

    def _labels(self) -> list[str]:
        own = {key: label for label, key in self._keys.items()}
        return [own.get(key, key) for key in self._rows]

    def _cells(self) -> tuple[list[str], list[list[str]]]:
        header = ["", *next(iter(self._rows.values()))]
        labels = self._labels()
        hidden = len(labels) - 2 * _ENDS if len(labels) > _MOST_ROWS else 0
        shown = labels[:_ENDS] + labels[-_ENDS:] if hidden else labels
        cells = [[label, *_format(self[label])] for label in shown]
        if hidden:
            cells.insert(_ENDS, [f"({hidden:,} more)", *[""] * (len(header) - 1)])
        return header, cells


def summary(trace: Trace, names: str | Iterable[str] | None = None) -> Summary:
    """Each coordinate's mean with its Monte Carlo error, sd, quantiles, ESS and R-hat.

    An angle has its circular mean, and its other numbers are of its draws laid out within half a
    period of that. The rows of a model with `coords` are shown with its own labels.

    Args:
        trace: Any trace.
        names: The variables, derived values or coordinates to show, such as `["mu", "z[3]"]`. Only
            these are computed and checked. By default all, with derived values last.
    """
    require_trace(trace, "summary")
    relative, shown = attrs.evolve(trace, normalized=False), model_labels(trace)
    chosen = chosen_rows(trace, names, shown)
    of_block = functools.partial(_columns, trace=relative, coordinates=count_free(trace))
    labels, numbers = per_column(trace, of_block, chosen)
    header = _IN_UNITS + (_FOR_CHAINS if trace.dependence == "chain" else ("ess",))
    rows = {
        label: dict(zip(header, row[:-1].tolist(), strict=True))
        for label, row in zip(labels, numbers, strict=True)
    }
    free, judged = {}, set(free_names(trace))
    for name, variable in chosen.items():
        if variable in trace.derived:
            continue
        own = labels_of(trace, name) if name == variable else [name]
        if variable in trace.info.get(PERIODIC, {}):
            mean = Mean(name).estimate(trace)
            for label, value, error in zip(
                own, *map(np.ravel, (mean.value, mean.error)), strict=True
            ):
                rows[label] |= {"mean": float(value), "error": float(error)}
        for label in own:
            if variable in trace.fixed or label in trace.fixed:
                error = fixed_error(trace, label)
                rows[label] |= {"mean": rows[label]["50%"], "error": error, "sd": 0.0}
            elif variable in judged:
                free[label] = rows[label]
    # The warnings on convergence concern only the variables, as a stopping rule does. The warning
    # of heavy tails covers derived values too, since it applies however sound the run is.
    shapes = dict(zip(labels, numbers[:, -1:], strict=True))
    heavy = [
        shown.get(label, label)
        for label, k in shapes.items()
        if rows[label]["sd"] > 0
        and heavy_value_warnings(k, trace)
        and not has_confirmed_sd(trace, label, rows[label]["sd"])
    ]
    findings, notes = trace_findings(trace), _bias_notes(trace, free)
    if names is not None and _leaves_out(trace, rows):
        # What the run itself found may be about a variable that is not shown.
        findings, notes = [*findings, *trace.findings], (*notes, _UNCHECKED)
    failed = [finding for finding in findings if finding.status == "fail"]
    # Heavy-tailed weights make every mean heavy-tailed, so one warning about the weights is enough.
    if of_weights := weight_warnings(weights_of(relative), relative):
        heavy = []
        of_weights = [] if any(each.name == "Pareto k" for each in failed) else of_weights
    of_rows = _warnings({shown.get(label, label): row for label, row in free.items()}, heavy)
    warnings = (*of_rows, *of_weights, *dict.fromkeys(map(str, failed)))
    return Summary(rows, warnings, notes, {shown[key]: key for key in rows if key in shown})


def _leaves_out(trace: Trace, rows: Mapping[str, object]) -> bool:
    """Whether any free coordinate of the variables has no row."""
    labels = (label for name in free_names(trace) for label in labels_of(trace, name))
    return any(label not in rows and label not in trace.fixed for label in labels)


def _columns(block: Array, trace: Trace, coordinates: int) -> Array:
    """The numbers of the table for a block of coordinates, with one row for each.

    A last column, which is not shown, holds the Pareto shape of the terms of the mean.
    """
    weights = weights_of(trace)
    mean = average_block(block, weights, trace)
    with np.errstate(all="ignore"):
        # In units of the sd, the fourth powers of the terms neither overflow nor underflow.
        terms = influence_of(block, weights, trace)[1] / mean.sd[:, None, None]
    # Sorting and then selecting takes less than half the time of selecting three quantiles alone.
    ordered = np.sort(pooled(block)) if weights is None else block
    levels = np.transpose([quantiles(column, [0.05, 0.5, 0.95], weights) for column in ordered])
    columns = [mean.value, mean.error, mean.sd, *levels, effective_size(block, trace)]
    if trace.dependence == "chain":
        columns += [effective_size(block, trace, "tail"), rhat_auto(block, coordinates)]
    return np.transpose([*columns, np.fromiter(map(_shape, block, terms, mean.share), float)])


def _shape(values: Array, terms: Array, share: float) -> float:
    shape = ruling_shape(terms, share)
    return -math.inf if shape > 0.5 and are_labels(values) else shape


def _warnings(rows: Mapping[str, Mapping[str, float]], heavy: list[str]) -> list[str]:
    def sizes(row: Mapping[str, float]) -> list[float]:
        return [value for column, value in row.items() if column.startswith("ess")]

    faults = {
        "The diagnostics are undefined for {}: the draws are constant, too few or not finite.": [
            label for label, row in rows.items() if np.isnan(sizes(row)).any()
        ],
        f"R-hat is above {USUAL_LIMIT} for {{}}: the chains disagree. Run longer, with until=.": [
            label for label, row in rows.items() if row.get("r_hat", 1) > USUAL_LIMIT
        ],
        f"There are under {FEWEST} effective draws of {{}}. Take more draws.": [
            label for label, row in rows.items() if min(sizes(row)) < FEWEST
        ],
        "A few draws rule the mean and the sd of {}, whose tails are heavy: the error may be far "
        "too small. Prefer the quantiles.": heavy,
    }
    return [message.format(_first_few(found)) for message, found in faults.items() if found]


def _bias_notes(trace: Trace, rows: Mapping[str, Mapping[str, float]]) -> tuple[str, ...]:
    """A note on the means that an ABC run's tolerance has biased by more than their error."""
    estimates = {
        label: (value, error)
        for name, bias in trace.info.get("tolerance_bias", {}).items()
        if name in trace.names and name not in trace.info.get(PERIODIC, {})
        for label, value, error in zip(
            labels_of(trace, name), np.ravel(bias["value"]), np.ravel(bias["error"]), strict=False
        )
        if label in rows
    }
    clear = -ndtri(_FALSE_NOTES / 2 / max(1, len(estimates)))
    found = [
        f"{label} by about {value:+.2g} ± {error:.2g}"
        for label, (value, error) in estimates.items()
        if abs(value) > max(rows[label]["error"], clear * error)
    ]
    if not found:
        return ()
    return (
        f"The tolerance biases the mean of {_first_few(found)}, which the error column leaves out. "
        "A smaller tolerance lessens the bias.",
    )


def _first_few(items: list[str]) -> str:
    return ", ".join(items[:5]) + (f" and {len(items) - 5} more" if len(items) > 5 else "")


def _format(row: Mapping[str, float]) -> list[str]:
    """One row as text. Numbers in the variable's units get the digits that the error justifies."""
    # Antithetic draws can give an exact mean, but the other numbers are no more precise for that,
    # so the sd limits the digits too.
    sizes = [each for each in (row["error"], row["sd"] / 1e4) if 0 < each < math.inf]
    error = max(sizes, default=1.0)
    decimals = max(0, 1 - math.floor(math.log10(error)))
    plain = decimals <= 7 and error < 1e6

    def text(column: str, value: float) -> str:
        if column not in _IN_UNITS:
            return f"{value:.3f}" if column == "r_hat" else f"{value:.0f}"
        if not sizes:
            return f"{value:.6g}"
        if plain or not math.isfinite(value):
            return f"{value:.{decimals}f}"
        digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
        return f"{value:.{min(digits + 1, 15)}e}"

    return [text(column, value) for column, value in row.items()]
