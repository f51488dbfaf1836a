"""The format of the UAI inference competitions."""

import math
import re

import numpy as np

from mcframe.core.errors import warn
from mcframe.core.types import Array
from mcframe.graphical.io.scanner import Scanner
from mcframe.graphical.models.bayesian import BayesianNetwork
from mcframe.graphical.models.markov import MarkovNetwork
from mcframe.graphical.models.tables import refuse_repeats, sums_to_one

KINDS = ("markov", "bayes")

_MOST_AXES = 60  # an array has at most 64
_ENTRIES_PER_STATE = 8  # a state's name takes as much memory as this many numbers

# pyAgrum does not keep to the format's order of entries. Its files are known by their exact layout.
_PYAGRUM = re.compile(
    r"BAYES\n\d+\n(?:\d+ )++\n\d+\n(?:\d+(?: \d+)++   # [^\n]++\n)++\n\n"
    r"|MARKOV\n\d+ # nbr Nodes\n(?:\d+ )++\n\d+ # nbr Factors"
)


def parse_uai(scanner: Scanner) -> BayesianNetwork | MarkovNetwork:
    """The network in a text. In each table the last variable of the scope changes fastest."""
    kind = scanner.token()
    if kind.lower() not in KINDS:
        raise scanner.unexpected(kind, "'MARKOV' or 'BAYES'")
    directed, sizes = kind.lower() == "bayes", []
    for variable in range(scanner.integer("the number of variables", 1)):
        sizes.append(scanner.integer(f"the number of states of variable {variable}", 1))
        scanner.reserve(
            _ENTRIES_PER_STATE * (sizes[-1] - 2) * (sizes[-1] > 2), f"variable {variable}"
        )
    scopes: list[list[int]] = []
    children: set[int] = set()
    for number in range(scanner.integer("the number of tables")):
        scopes.append(_scope(scanner, number, sizes, int(directed)))
        if directed and scopes[-1][-1] in children:
            raise scanner.error(
                f"Variable {scopes[-1][-1]} ends a second scope here. In a BAYES file each "
                "variable ends one, after its parents."
            )
        children.update(scopes[-1][-1:])
    tables = [
        _table(scanner, number, [sizes[each] for each in scope], conditional=directed)
        for number, scope in enumerate(scopes)
    ]
    if token := scanner.token():
        raise scanner.unexpected(token, f"the file to end after its {len(scopes)} tables")
    if scanner.begins_with(_PYAGRUM):
        tables = _as_pyagrum_meant(scanner, tables, directed=directed)
    states = {str(variable): list(map(str, range(size))) for variable, size in enumerate(sizes)}
    named = [(list(map(str, scope)), table) for scope, table in zip(scopes, tables, strict=True)]
    with scanner.blaming():
        if not directed:
            return MarkovNetwork(states, named)
        parents = {scope[-1]: scope[:-1] for scope, _ in named}
        return BayesianNetwork(states, {scope[-1]: table for scope, table in named}, parents)


def _as_pyagrum_meant(scanner: Scanner, tables: list[Array], *, directed: bool) -> list[Array]:
    """Under pyAgrum 3 the first parent changes fastest, and a factor's scope is in no set order."""
    if not directed:
        if all(map(_is_symmetric, tables)):
            return tables
        raise scanner.error(
            "This file looks as if pyAgrum wrote it, and its MARKOV files do not say in which "
            "order a table's variables change. Make a MarkovNetwork from the factors in code. If "
            "the last variable of each scope does change fastest, remove the file's comments.",
            0,
        )
    meant = [
        table.reshape(*table.shape[-2::-1], -1).transpose(*reversed(range(table.ndim - 1)), -1)
        for table in tables
    ]
    if not all(map(np.array_equal, tables, meant)):
        warn(
            f"{scanner.name} looks as if pyAgrum wrote it, so it was read as pyAgrum 3 means it: "
            "the first parent changes fastest, where the UAI format says the last. To be sure, "
            "save it as BIF. To have it read by the format, remove its comments.",
            UserWarning,
        )
    return meant


def _is_symmetric(table: Array) -> bool:
    return all(np.array_equal(table, table.swapaxes(0, axis)) for axis in range(table.ndim))


def _scope(scanner: Scanner, number: int, sizes: list[int], least: int) -> list[int]:
    count = scanner.integer(f"the number of variables of table {number}", least)
    scope = [
        scanner.integer(f"a variable of table {number}", 0, len(sizes) - 1) for _ in range(count)
    ]
    with scanner.blaming(scanner.start):
        refuse_repeats(scope, f"The variables of table {number}")
    scanner.reserve(math.prod(sizes[each] for each in scope), f"table {number}")
    if count > _MOST_AXES:
        raise scanner.error(f"Table {number} has more than {_MOST_AXES} variables.")
    return scope


def _table(scanner: Scanner, number: int, shape: list[int], *, conditional: bool) -> Array:
    count = math.prod(shape)
    if (token := scanner.token()) != str(count):
        raise scanner.unexpected(token, f"{count}, the number of entries of table {number}")
    at, table = scanner.start, np.reshape(scanner.numbers(count), shape)
    if conditional and not np.all(sums_to_one(table.sum(axis=-1), shape[-1])):
        raise scanner.error(
            f"Expected each run of {shape[-1]} entries of table {number} to sum to 1. If the "
            "tables are only weights, begin the file with MARKOV.",
            at,
        )
    return table
