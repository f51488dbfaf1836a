"""What the two ABC samplers are both given."""

import numbers
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array
from mcframe.inputs.validation import as_count, function
from mcframe.samplers.abc.data_sets import is_labelled, is_pandas
from mcframe.samplers.abc.matching import for_each_number
from mcframe.samplers.abc.summarizer import Summarizer
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.spaces.variables import variables_of
from mcframe.targets.conversion import as_distribution


def is_number(value: Any) -> bool:
    """Whether `value` is one real number, and not a flag."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _as_tolerance(value: Any) -> float | None:
    if value is not None and not (is_number(value) and value >= 0):
        raise InputError(f"tolerance must be a number of 0 or more, not {value!r}.")
    return None if value is None else float(value)


def _as_budget(value: Any) -> int | None:
    return None if value is None else as_count(value, "max_simulations", 1)


@attrs.frozen(eq=False)
class AbcSampler(Pipeline):
    """The base of `AbcRejection` and `AbcSmc`, whose docstrings describe these fields."""

    prior: Distribution = attrs.field(converter=as_distribution)
    simulate: Callable[[Generator, Any], Any] = attrs.field(validator=function)
    observed: Any = attrs.field(repr=False)
    summary: Callable[[Any], Any] | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(function)
    )
    distance: Callable[[Any, Any], Any] | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(function)
    )
    tolerance: float | None = attrs.field(default=None, kw_only=True, converter=_as_tolerance)
    scale: Any = attrs.field(default=None, kw_only=True)
    vectorized: bool = attrs.field(default=True, kw_only=True)
    summary_vectorized: bool | None = attrs.field(default=None, kw_only=True)
    adjust: bool = attrs.field(default=False, kw_only=True)
    max_simulations: int | None = attrs.field(default=None, kw_only=True, converter=_as_budget)

    def __attrs_post_init__(self) -> None:
        if self.scale is not None and self.distance is not None:
            raise InputError(
                "scale applies only to the default distance. Leave it out, and scale the "
                "summaries inside your own."
            )
        if self.adjust and not any(
            part.continuous for part in variables_of(self.prior.space).values()
        ):
            raise InputError(
                f"adjust=True moves continuous parameters, and {self.prior.space!r} has none. "
                "Leave it out."
            )


def fixed_scale(sampler: AbcSampler, summarizer: Summarizer) -> Array | None:
    """The scale `(k,)` of the summaries, or None if simulations must show it."""
    observed, labelled = summarizer.observed, summarizer.labelled
    if sampler.scale is None:
        # A lone summary can dominate no other, so its tolerance stays in its own units.
        unscaled = sampler.distance is not None or observed.size == 1
        return np.ones(observed.size) if unscaled else None
    if is_labelled(sampler.scale) and is_labelled(labelled):
        scale = _by_label(sampler.scale, labelled)
    elif is_pandas(sampler.scale) or not is_labelled(sampler.scale):
        scale = np.asarray(sampler.scale)
    else:
        raise InputError(
            f"scale has the keys {list(sampler.scale)}, but the summaries have no labels. Have "
            "summary return a dict, or give scale as a list."
        )
    if (
        scale.dtype.kind not in "iuf"
        or scale.size not in (1, observed.size)
        or not np.all((scale > 0) & (scale < np.inf))
    ):
        raise InputError(
            f"scale must be a finite number above 0, or one for each of the {observed.size} "
            f"summaries, not {sampler.scale!r}."
        )
    return np.full(observed.size, scale.ravel(), dtype=float)


def _by_label(scale: Any, summaries: Any) -> Array:
    try:
        return for_each_number(summaries, scale, "scale")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"scale must have under each label one number, or one for each summary there, not "
            f"{scale!r:.200}."
        ) from error
