"""What the evidence and the zeros of the tables rule out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.core.errors import InputError, SamplingError
from mcframe.core.types import Array
from mcframe.graphical.models.factors import FactorGraph, StateSlots, all_but, along


class ImpossibleEvidenceError(InputError, SamplingError):
    """No state of the model agrees with the evidence, or none was found that does."""


def describe_evidence(evidence: Mapping[str, Any]) -> str:
    """The evidence as the subject of a sentence."""
    shown = [f"{name}={state!r}" for name, state in evidence.items()]
    more = f" and {len(shown) - 8} more" if len(shown) > 8 else ""
    return f"evidence {', '.join(shown[:8])}{more}" if shown else "model"


def forced_codes(graph: FactorGraph, observed: Array) -> tuple[Array, int | None]:
    """Spread the evidence through the zeros, by arc consistency (Mackworth 1977).

    Gives the code of each variable that has one state left, or else -1, and a variable that has
    none left if there is one. It never rules out a possible state, but may keep an impossible one.
    """
    slots = StateSlots(graph.sizes)
    state = np.arange(slots.count) - slots.spread(slots.starts)
    allowed = slots.spread(observed < 0) | (state == slots.spread(observed))
    constraints = [(scopes, tables > -np.inf) for scopes, tables in graph.groups]
    constraints = [(scopes, possible) for scopes, possible in constraints if not possible.all()]
    left, changed = slots.total(allowed.astype(int)), np.ones(len(observed), bool)
    while changed.any():  # each pass but the last rules out a state
        for scopes, possible in constraints:
            rows = changed[scopes].any(axis=1)
            if rows.any():
                _prune(allowed, [slots.of(each) for each in scopes[rows].T], possible[rows])
        before, left = left, slots.total(allowed.astype(int))
        if not left.all():
            return observed, int(np.argmin(left))
        changed = left < before
    return np.where(left == 1, slots.total(state * allowed), -1), None


def _prune(allowed: Array, slots: list[Array], possible: Array) -> None:
    """Rule out the states that appear in no entry of a table that is still possible."""
    for axis, each in enumerate(slots):
        possible = possible & along(allowed[each], axis, len(slots))
    for axis, each in enumerate(slots):
        allowed[each[~possible.any(axis=all_but(axis, len(slots)))]] = False
