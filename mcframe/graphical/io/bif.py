"""The Bayesian Interchange Format (Cozman's BIF 0.15)."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcframe.core.types import Array
from mcframe.graphical.io.scanner import Scanner
from mcframe.graphical.models.bayesian import BayesianNetwork
from mcframe.graphical.models.tables import as_scope, refuse_repeats, sums_to_one
from mcframe.inputs.validation import unknown_name

_TYPE = re.compile(r"discrete(?:\[(\d{1,18})\])?", re.IGNORECASE)
_MOST_PARENTS = 60  # an array has at most 64 axes

Codes = dict[str, dict[str, int]]  # of each state of each variable


class _Entry(NamedTuple):
    """A statement of a probability block: a "row" with its labels, a "table" or a "default"."""

    kind: str
    labels: list[str]
    values: Sequence[float]
    at: int


class _ProbabilityBlock(NamedTuple):
    child: str
    parents: list[str]
    entries: list[_Entry]
    at: int


def parse_bif(scanner: Scanner) -> BayesianNetwork:
    """The network in a text. Its blocks may come in any order."""
    codes: Codes = {}
    places: dict[str, int] = {}
    blocks: dict[str, _ProbabilityBlock] = {}
    while (token := scanner.token()) or not codes:
        keyword, at = token.lower(), scanner.start
        if keyword == "network":
            scanner.words("{", "the network's name")
            for other in _statements(scanner):
                raise scanner.unexpected(other, "'property' or '}'")
        elif keyword == "variable":
            name = scanner.word("a variable's name")
            if name in codes:
                raise scanner.error(f"The variable {name!r} is declared twice. Remove one.")
            codes[name], places[name] = _states(scanner, name), at
        elif keyword == "probability":
            block = _block(scanner, codes)
            if blocks.setdefault(block.child, block) is not block:
                raise scanner.error(f"{block.child!r} has a second table here. Remove one.", at)
        elif keyword != ";":
            raise scanner.unexpected(token, "'network', 'variable' or 'probability'")
    _check_blocks(scanner, codes, blocks, places)
    tables = {name: _table(scanner, block, codes) for name, block in blocks.items()}
    with scanner.blaming():
        return BayesianNetwork(codes, tables, {name: b.parents for name, b in blocks.items()})


def _statements(scanner: Scanner) -> Iterator[str]:
    """The first token of each statement of a block, but for its properties."""
    while (token := scanner.token()) != "}":
        if token.lower() == "property":
            scanner.skip_property()
        elif token != ";":
            yield token


def _states(scanner: Scanner, name: str) -> dict[str, int]:
    scanner.expect("{")
    states: list[str] = []
    for token in _statements(scanner):
        if token.lower() != "type" or states:
            raise scanner.unexpected(
                token, f"{'' if states else repr('type') + ', '}'property' or '}}'"
            )
        at, kind = scanner.start, "".join(scanner.words("{", "'discrete [ n ]'"))
        if not (declared := _TYPE.fullmatch(kind)):
            raise scanner.unexpected(kind or "{", "'discrete [ n ]'")
        count = int(declared[1]) if declared[1] else None
        states = scanner.words("}", "a state", count)
        if not states or count not in (None, len(states)):
            raise scanner.error(
                f"Expected {count or 'some'} states of {name!r}, but found {len(states)}: "
                f"{states!r:.200}. Correct the count, or put a name with spaces or commas in "
                "quotes.",
                at,
            )
        with scanner.blaming(at):
            refuse_repeats(states, f"The states of {name!r}")
    if not states:
        raise scanner.unexpected("}", f"'type discrete' and the states of {name!r}")
    return {state: code for code, state in enumerate(states)}


def _block(scanner: Scanner, codes: Codes) -> _ProbabilityBlock:
    at = scanner.start
    scanner.expect("(")
    child, parents = scanner.word("a variable's name"), scanner.words(")", "a parent's name")
    scanner.expect("{")
    # A table is of unknown size until its variables are declared.
    scope = [child, *parents[:_MOST_PARENTS]]
    most = math.prod(float(len(codes[each])) if each in codes else math.inf for each in scope)
    entries: list[_Entry] = []
    for token in _statements(scanner):
        start = scanner.start
        if token == "(":
            labels = scanner.words(")", "a parent's state", len(parents))
            entries.append(_Entry("row", labels, scanner.numbers(most=most), start))
        elif token.lower() in ("table", "default"):
            entries.append(_Entry(token.lower(), [], scanner.numbers(most=most), start))
        else:
            raise scanner.unexpected(token, "'(', 'table', 'default', 'property' or '}'")
        if len(entries) > 2 * most + 2:
            raise scanner.error(f"{child!r} has more rows than its parents have states.", start)
    return _ProbabilityBlock(child, parents, entries, at)


def _check_blocks(
    scanner: Scanner, codes: Codes, blocks: dict[str, _ProbabilityBlock], places: dict[str, int]
) -> None:
    for child, parents, _, at in blocks.values():
        with scanner.blaming(at):
            scope = as_scope([child, *parents], codes, "The variables of this table")
        scanner.reserve(
            math.prod(len(codes[each]) for each in scope), f"the table of {child!r}", at
        )
        if len(parents) > _MOST_PARENTS:
            raise scanner.error(f"{child!r} has more than {_MOST_PARENTS} parents.", at)
    for name in codes:
        if name not in blocks:
            raise scanner.error(
                f"There is no table for {name!r}: expected a probability block for it before the "
                "file ends. Is the file cut short?",
                places[name],
            )


def _table(scanner: Scanner, block: _ProbabilityBlock, codes: Codes) -> Array:
    """The probabilities `(*parents, states)`. Rows override a table, and that a default."""
    shape, size = [len(codes[each]) for each in block.parents], len(codes[block.child])
    table = np.full((math.prod(shape), size), np.nan)
    given: dict[int | str, _Entry] = {}
    for entry in block.entries:
        key = _row(scanner, entry, block, codes) if entry.kind == "row" else entry.kind
        if given.setdefault(key, entry) is not entry:
            what = f"row ({', '.join(entry.labels)})" if entry.kind == "row" else entry.kind
            raise scanner.error(f"The {what} of {block.child!r} is given twice.", entry.at)
        _check_values(scanner, entry, block.child, size, len(table))
    if "default" in given:
        table[:] = given.pop("default").values
    if "table" in given:
        table[:] = np.reshape(given.pop("table").values, (size, -1)).T
    if given:
        table[np.array(list(given))] = [entry.values for entry in given.values()]
    if (missing := np.isnan(table[:, 0])).any():
        row = np.unravel_index(missing.argmax(), shape)
        labels = ", ".join(list(codes[p])[code] for p, code in zip(block.parents, row, strict=True))
        wanted = f"a row ({labels}) or a default" if labels else "a table"
        raise scanner.error(f"Expected {wanted} for {block.child!r} in this block.", block.at)
    return table.reshape(*shape, size)


def _row(scanner: Scanner, entry: _Entry, block: _ProbabilityBlock, codes: Codes) -> int:
    if len(entry.labels) != len(block.parents):
        raise scanner.error(
            f"Expected a state for each parent of {block.child!r} ({', '.join(block.parents)}), "
            f"but found ({', '.join(entry.labels)}).",
            entry.at,
        )
    row = 0
    for parent, label in zip(block.parents, entry.labels, strict=True):
        states = codes[parent]
        if label not in states:
            raise scanner.error(str(unknown_name(f"state of {parent!r}:", label, states)), entry.at)
        row = row * len(states) + states[label]
    return row


def _check_values(scanner: Scanner, entry: _Entry, child: str, size: int, rows: int) -> None:
    values, rows = entry.values, rows if entry.kind == "table" else 1
    if len(values) != rows * size:
        hint = " Write decimals with a point." * (len(values) > rows * size and max(values) > 1)
        raise scanner.error(
            f"Expected {rows * size} probabilities of {child!r}, but found {len(values)}.{hint}",
            entry.at,
        )
    for row in range(rows):
        if not sums_to_one(total := sum(values[row::rows]), size):
            hint = " A table lists its first state under all the parents' states, then its second."
            raise scanner.error(
                f"Expected probabilities of {child!r} that sum to 1, but these sum to {total:.6g}."
                + hint * (rows > 1),
                entry.at,
            )
