"""A table of every coordinate of a trace."""

import functools
import html
import math
from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from mcframe.core.columns import free_names, per_column
from mcframe.core.errors import InputError
from mcframe.core.points import labels as labels_of
from mcframe.core.trace import Trace, UnknownNameError
from mcframe.core.types import Array
from mcframe.core.validation import unknown_name
from mcframe.diagnostics.ess import effective_size
from mcframe.estimators.average import average_block, require_draws, weights_of
from mcframe.estimators.quantile import quantiles
from mcframe.report import table
from mcframe.report.diagnosis import trace_checks
from mcframe.statistics.rhat import rhat_rank

_IN_UNITS = ("mean", "error", "sd", "5%", "50%", "95%")
_FOR_CHAINS = ("ess_bulk", "ess_tail", "r_hat")
_FEWEST_DRAWS, _LARGEST_RHAT = 400, 1.01


@attrs.frozen(repr=False, eq=False)
class Summary(Mapping[str, Mapping[str, float]]):
    """A row for each coordinate: `summary["z[3]"]["mean"]`. It prints as a table.

    Attributes:
        warnings: What cannot be trusted, and what to try.
    """

    _rows: Mapping[str, Mapping[str, float]]
    warnings: tuple[str, ...] = ()

    def __getitem__(self, label: str) -> Mapping[str, float]:
        if label not in self._rows:
            raise UnknownNameError(*unknown_name("row", label, self._rows).args)
        return self._rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return "\n".join([table.as_text(*self._cells()), *(f"warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>warning:</b> {html.escape(each)}</p>" for each in self.warnings)
        return table.as_html(*self._cells()) + notes

    def _cells(self) -> tuple[list[str], list[list[str]]]:
        header = ["", *next(iter(self._rows.values()))]
        return header, [[label, *_format(row)] for label, row in self._rows.items()]


def summary(trace: Trace) -> Summary:
    """Each coordinate's mean with its Monte Carlo error, sd, quantiles, ESS and R-hat."""
    if not isinstance(trace, Trace):
        raise InputError(
            f"summary needs a Trace, not {type(trace).__name__}. Wrap draws as mc.Trace(draws)."
        )
    require_draws(trace)
    relative = attrs.evolve(trace, normalized=False)
    labels, numbers = per_column(trace, functools.partial(_columns, trace=relative), trace.names)
    header = _IN_UNITS + (_FOR_CHAINS if trace.dependence == "chain" else ("ess",))
    rows = {
        label: dict(zip(header, row.tolist(), strict=True))
        for label, row in zip(labels, numbers, strict=True)
    }
    free = [
        label
        for name in free_names(trace)
        for label in labels_of(name, trace._arrays.sources[name].shape[2:])
    ]
    findings = [diagnostic.evaluate(trace) for diagnostic in trace_checks(trace)]
    warnings = _warnings({label: rows[label] for label in free})
    return Summary(rows, (*warnings, *(str(each) for each in findings if each.status == "fail")))


def _columns(block: Array, trace: Trace) -> Array:
    weights = weights_of(trace)
    mean = average_block(block, weights, trace)
    with np.errstate(all="ignore"):
        square = average_block(
            (block - mean.value[:, None, None]) ** 2,
            weights,
            attrs.evolve(trace, dependence="independent"),
        )
        size = np.float64(block[0].size)
        sd = np.sqrt(square.value * (size / (size - 1) if weights is None else 1))
    levels = np.transpose([quantiles(column, [0.05, 0.5, 0.95], weights) for column in block])
    columns = [mean.value, mean.error, sd, *levels, effective_size(block, trace)]
    if trace.dependence == "chain":
        columns += [effective_size(block, trace, "tail"), rhat_rank(block)]
    return np.transpose(columns)


def _warnings(rows: Mapping[str, Mapping[str, float]]) -> list[str]:
    def sizes(row: Mapping[str, float]) -> list[float]:
        return [value for column, value in row.items() if column.startswith("ess")]

    faults = {
        "The diagnostics are undefined for {}: the draws are constant, too few or not finite.": [
            label for label, row in rows.items() if np.isnan(sizes(row)).any()
        ],
        f"R-hat is above {_LARGEST_RHAT} for {{}}: the chains disagree. Run longer, with until=.": [
            label for label, row in rows.items() if row.get("r_hat", 1) > _LARGEST_RHAT
        ],
        f"There are under {_FEWEST_DRAWS} effective draws of {{}}. Take more draws.": [
            label for label, row in rows.items() if min(sizes(row)) < _FEWEST_DRAWS
        ],
    }
    return [
        message.format(
            ", ".join(found[:5]) + (f" and {len(found) - 5} more" if len(found) > 5 else "")
        )
        for message, found in faults.items()
        if found
    ]


def _format(row: Mapping[str, float]) -> list[str]:
    """Numbers in the variable's units get the digits that the mean's error justifies."""
    error = next((row[key] for key in ("error", "sd") if 0 < row[key] < math.inf), 1.0)
    decimals = max(0, 1 - math.floor(math.log10(error)))
    plain = decimals <= 7 and error < 1e6

    def text(column: str, value: float) -> str:
        if column not in _IN_UNITS:
            return f"{value:.3f}" if column == "r_hat" else f"{value:.0f}"
        if plain or not math.isfinite(value):
            return f"{value:.{decimals}f}"
        digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
        return f"{value:.{min(digits + 1, 15)}e}"

    return [text(column, value) for column, value in row.items()]
