"""The values that `sampler.derive` adds to each draw."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError, warn
from mcframe.core.types import Array, Points
from mcframe.evaluation.batch_check import MIXED, ONE_POINT_WARNING, RANDOM, dependence_of_rows
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import call_on_batch
from mcframe.evaluation.return_values import (
    Derived,
    at_rows,
    derived_of_batch,
    of_one_point,
    stacked,
)
from mcframe.inputs.labels import is_frame, is_series
from mcframe.runtime.recorder import Draws
from mcframe.runtime.workers import Workers
from mcframe.samplers.loop.engine import Context
from mcframe.spaces import Space
from mcframe.targets.one_point import for_each_point

_SOURCE = "The function given to derive"
_ADVICE = "For a function of one point, pass vectorized=False."


@attrs.frozen(eq=False)
class Derivation:
    """A user's function, as workers are sent it."""

    function: Callable[[Any], Any]
    vectorized: bool

    @property
    def independent_rows(self) -> bool:
        """Whether no way of cutting a batch can change a bit of the results."""
        return not self.vectorized

    def derive(self, x: Points) -> tuple[Array, Derived]:
        """The values by name. They follow zeros, so that a store checks them as a density's."""
        n = points.count(x)
        if not self.vectorized:
            return for_each_point(self.function, x, read=_of_one_point, join=stacked)  # type: ignore[no-any-return]
        named = _by_name(call_on_batch(self.function, x, batch_advice=_ADVICE))
        return np.zeros(n, bool), derived_of_batch(named, n, _SOURCE, _ADVICE)


def _of_one_point(result: Any) -> tuple[float, Derived]:
    return of_one_point((0.0, _by_name(result)), _SOURCE)


def _by_name(result: Any) -> Mapping[str, Any]:
    if type(result) is not dict and (is_frame(result) or is_series(result)):
        result = dict(result.items())
    if not isinstance(result, Mapping) or not result:
        raise InputError(
            f'{_SOURCE} must return values by name, as in {{"payoff": ...}}, not {result!r:.80}.'
        )
    return result


class Deriver:
    """Applies the functions to a run's draws, on its workers, and checks what they give."""

    def __init__(
        self, derivations: tuple[Derivation, ...], context: Context, workers: Workers
    ) -> None:
        self._derivations, self._tally, self._workers = derivations, context.tally, workers
        self._calls = [InBatches(context.spread(each.derive)) for each in derivations]
        self._checked = False

    def values(self, block: Draws, space: Space, *, is_paid: bool = False) -> Derived:
        """The values `(rows, draws, ...)`: NaN for a weightless draw outside the space."""
        whole = {**block.draws, **block.omitted} if block.omitted else block.draws
        shape = next(iter(points.by_name(whole).values())).shape[:2]
        x, inside = points.merge_chains(whole), None
        if block.log_weights is not None and np.min(block.log_weights) == -np.inf:
            if not (inside := space.contains(x)).any():
                return {}
            x = points.take(x, inside)
        self._tally.spend(0 if is_paid else points.count(x))
        found: Derived = {}
        for derivation, call in zip(self._derivations, self._calls, strict=True):
            values = call(x)[1]
            self._require_new(values, {*points.by_name(x), *block.derived, *found})
            if not self._checked:
                self._check_rows(derivation, call, x, values)
            found |= values
        self._checked = True
        found = found if inside is None else at_rows(found, inside)
        return {name: each.reshape(*shape, *each.shape[1:]) for name, each in found.items()}

    def _require_new(self, values: Derived, taken: set[str]) -> None:
        for name, each in values.items():
            if name in taken:
                raise InputError(f"{_SOURCE} returned {name!r}, a name that is taken. Rename it.")
            if (shape := self._tally.outputs.setdefault(name, each.shape[1:])) != each.shape[1:]:
                raise InputError(
                    f"{_SOURCE} returned {name!r} with shape {shape} at one point and "
                    f"{each.shape[1:]} at another. Give it one shape, padded with NaN if need be."
                )

    def _check_rows(
        self, derivation: Derivation, call: InBatches, x: Points, values: Derived
    ) -> None:
        is_copied = self._workers.copies_generator(derivation.derive)
        if not (derivation.vectorized or is_copied):
            return
        again = functools.partial(self._table_at, call)
        dependence = dependence_of_rows(again, x, _table(values))
        if dependence == MIXED:
            warn(f"{ONE_POINT_WARNING} {_ADVICE}", UserWarning)
        if dependence == RANDOM and is_copied:
            raise InputError(
                f"{_SOURCE} draws from a generator of its own, of which each worker has a copy, so "
                "they would all repeat the same noise. Make the noise, or a seed for it, one of "
                "the distribution's variables; or run without workers."
            )

    def _table_at(self, call: InBatches, x: Points) -> Array:
        self._tally.spend(points.count(x))
        return _table(call(x)[1])


def _table(values: Derived) -> Array:
    return np.concatenate([points.rows(each) for each in values.values()], axis=1)
