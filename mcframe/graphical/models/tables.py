"""Checks of the states and tables that a network is made from."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import read_only
from mcframe.core.types import Array
from mcframe.graphical.models.labelled import by_label
from mcframe.inputs.validation import unknown_name

States = Mapping[str, tuple[Any, ...]]


def as_states(states: Any) -> dict[str, tuple[Any, ...]]:
    """Each variable's states as a tuple."""
    if not isinstance(states, Mapping) or not states:
        raise InputError(
            'states must name one or more variables, as in {"rain": ["no", "yes"]}, not '
            f"{states!r:.80}."
        )
    found = {}
    for name, given in states.items():
        if not isinstance(name, str):
            raise InputError(f"A variable's name must be text, not {name!r}.")
        ordered = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
        found[name] = (
            tuple(given.tolist() if isinstance(given, np.ndarray) else given) if ordered else ()
        )
        if not found[name]:
            raise InputError(
                f'The states of {name!r} must be a list such as ["no", "yes"], not {given!r}.'
            )
        refuse_repeats(found[name], f"The states of {name!r}")
    return found


def refuse_repeats(items: Sequence[Any], what: str) -> None:
    """Raise if an item comes twice."""
    if len(set(items)) < len(items):
        raise InputError(f"{what} include {Counter(items).most_common(1)[0][0]!r} twice.")


def as_scope(names: Any, states: Mapping[str, Any], what: str) -> tuple[str, ...]:
    """The names of distinct variables, from one or several."""
    if isinstance(names, set | frozenset) and len(names) > 1:
        raise InputError(f"{what} number a table's axes, so they must be a list, not a set.")
    scope = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    for name in scope:
        if name not in states:
            raise unknown_name("variable", name, states)
    refuse_repeats(scope, what)
    return scope


def as_table(
    values: Any, scope: tuple[str, ...], states: States, what: str, *, conditional: bool = False
) -> Array:
    """A read-only copy of a table, with an axis for each variable of `scope`."""
    shape = tuple(len(states[name]) for name in scope)
    try:
        table = np.array(by_label(values, scope, states, what, conditional=conditional), float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers of shape {shape}, not {values!r:.80}.") from error
    if table.shape != shape:
        raise InputError(
            f"{what} has shape {table.shape}, not {shape}. Give it an axis for each of "
            f"{', '.join(scope)}, in that order."
        )
    if not (table.min() >= 0 and table.max() < np.inf):
        bad = table[~((table >= 0) & (table < np.inf))][0]
        raise InputError(f"{what} holds {bad}. Its entries must be finite, and 0 or more.")
    table.setflags(write=False)
    return table


def sums_to_one(totals: Any, states: int) -> Any:
    """Whether rows with these sums could be probabilities rounded to two decimals."""
    return abs(totals - 1) <= min(0.005 * states, 0.05) + 1e-9


def as_conditional(values: Any, scope: tuple[str, ...], states: States) -> Array:
    """The probabilities of the last variable of `scope` given the others, freed of rounding."""
    table = as_table(values, scope, states, f"The table of {scope[-1]!r}", conditional=True)
    totals = table.sum(axis=-1, keepdims=True)
    fits = sums_to_one(totals, table.shape[-1])
    if not fits.all():
        row = tuple(np.argwhere(~fits)[0])
        where = ", ".join(f"{p}={states[p][c]!r}" for p, c in zip(scope[:-1], row, strict=False))
        raise InputError(
            f"The probabilities of {scope[-1]!r}{where and ' given '}{where} sum to "
            f"{totals[row]:.6g}, not 1. The last axis of its table must be its own states."
        )
    result: Array = read_only(table / totals)
    return result
