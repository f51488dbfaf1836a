"""The names of a chain's states, and the distributions that are given in terms of them."""

import collections
import contextlib
import functools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.types import Array
from mcframe.finite.labelled import probabilities_by_label
from mcframe.finite.matrices import as_numbers, slack
from mcframe.inputs.labels import is_frame, is_series, positions_of
from mcframe.inputs.validation import unknown_name


def as_list(given: Any, what: str) -> list[Hashable]:
    """Some states as plain Python objects."""
    try:
        states = list(given.tolist() if isinstance(given, np.ndarray) else given)
        hash(tuple(states))
    except TypeError as error:
        raise InputError(
            f"{what} must be a flat sequence of names, such as strings, numbers or tuples, not "
            f"{given!r:.80}."
        ) from error
    return states


def _are_booleans(values: Iterable[Any]) -> bool:
    return all(isinstance(each, bool | np.bool_) for each in values)


@attrs.frozen(eq=False)
class StateNames:
    """The states, in the order of the matrix's rows."""

    states: Sequence[Any]

    @classmethod
    def of(cls, states: Iterable[Hashable] | None, n: int | None = None) -> "StateNames":
        """The names of `n` states; by default their indices."""
        if states is None:
            return cls(range(n or 0))
        listed = as_list(states, "states")
        if n is not None and len(listed) != n:
            raise InputError(
                f"states has {len(listed)} names, and the matrix {n} rows. Give one name for each."
            )
        if len(set(listed)) < len(listed):
            twice = collections.Counter(listed).most_common(1)[0][0]
            raise InputError(f"states has {twice!r} more than once. Give each its own name.")
        return cls(tuple(listed))

    @functools.cached_property
    def _indices(self) -> dict[Hashable, int]:
        return {state: index for index, state in enumerate(self.states)}

    def index(self, state: Any) -> int:
        """The row of a state. Where no name is a number, that row's number will do as well."""
        with contextlib.suppress(KeyError, TypeError):
            return self._indices[state]
        is_row = (
            isinstance(state, numbers.Real)
            and state % 1 == 0
            and 0 <= float(state) < len(self.states)
        )
        if is_row and not any(isinstance(name, numbers.Number) for name in self.states):
            return int(state)
        if isinstance(self.states, range):
            raise InputError(
                f"Unknown state {state!r}. The states are numbered 0 to {len(self.states) - 1}."
            )
        raise unknown_name("state", state, self.states)

    def label(self, row: int) -> str:
        """A row's number and name, for a message."""
        return str(row) if isinstance(self.states, range) else f"{row} ({self.states[row]!r})"

    def listed(self, classes: Iterable[Array]) -> list[list[Any]]:
        """Groups of rows as lists of names."""
        return [[self.states[row] for row in rows.tolist()] for rows in classes]

    def at(self, rows: Array) -> Array:
        """An array of rows as an array of names."""
        if isinstance(self.states, range):
            return rows
        if {type(state) for state in self.states} in ({str}, {int}, {float}, {bool}):
            return np.asarray(np.array(self.states)[rows])
        return np.asarray(np.fromiter(self.states, dtype=object)[rows])

    def law(self, given: Any, what: str) -> Array:
        """Probabilities `(n,)` from those, a dict or Series of them by state, or one state."""
        law = np.zeros(len(self.states))
        if isinstance(given, Mapping):
            law[[self.index(state) for state in given]] = as_numbers(list(given.values()), what)
        elif is_series(given):
            law = probabilities_by_label(given, given.index, self.states, what)
        elif self._is_one_state(given):
            law[self.index(given)] = 1
        else:
            law = as_numbers(given, what)
        if law.shape != (len(self.states),):
            raise InputError(
                f"{what} has shape {law.shape}. Give a state, or a probability for each of the "
                f"{len(self.states)} states."
            )
        if not (law.min() >= 0 and abs(law.sum() - 1) <= slack(law.dtype)):
            raise InputError(
                f"{what} must be probabilities that sum to 1, but the least is {law.min():.3g} and "
                f"their sum {law.sum():.10g}. Divide weights by their sum."
            )
        return np.asarray(law / law.sum(dtype=float), dtype=float)

    def in_order(self, given: Any, what: str) -> Array:
        """A number for each state, from those in order or from a Series of them by state."""
        values = as_numbers(given, what)
        return values[positions_of(self.states, given.index, what)] if is_series(given) else values

    def mask(self, given: Any, what: str) -> Array:
        """Which states are meant, by one state, several, or a Boolean for each."""
        if isinstance(given, Mapping) or is_frame(given):
            raise InputError(f"{what} must be a state or a list of states, not {given!r:.80}.")
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        if is_one or (isinstance(given, Hashable) and given in self._indices):
            given = [given]
        listed = as_list(given, what)
        if listed and _are_booleans(listed) and not _are_booleans(self.states):
            mask = self.in_order(given if is_series(given) else listed, what).astype(bool)
        else:
            mask = np.zeros(len(self.states), dtype=bool)
            mask[[self.index(state) for state in listed]] = True
        if len(mask) != len(self.states) or not mask.any():
            raise InputError(
                f"{what} must be one or more states, or a Boolean for each of the "
                f"{len(self.states):,} states with some true, not {given!r:.80}."
            )
        return mask

    def _is_one_state(self, given: Any) -> bool:
        if isinstance(given, tuple):
            return isinstance(given[0] if given else None, str) or given in self._indices
        return not isinstance(given, list) and np.ndim(given) == 0
