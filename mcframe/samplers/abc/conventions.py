"""Finding how the user's summary is to be called, by trying it on the observed data."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mcframe.core.errors import InputError, warn
from mcframe.core.types import Array
from mcframe.evaluation.batching import is_out_of_memory
from mcframe.samplers.abc import data_sets
from mcframe.samplers.abc.matching import in_kind_of
from mcframe.samplers.abc.options import AbcSampler
from mcframe.samplers.abc.row_mixing import agree, mixes_rows
from mcframe.samplers.abc.summarizer import BATCH_ADVICE, Convention, Summarizer

_COPIES = 7  # of the observed data, in a trial batch


def summarizer_for(sampler: AbcSampler, observed: Any, example: Any = None) -> Summarizer:
    """The summary, called as the user declared it if that works.

    Two other ways are tried where it raises. A summary may be written for the arrays of pandas
    objects; and unless `summary_vectorized` says otherwise, one beside a simulator of one point may
    be written for a batch.

    Args:
        sampler: The user's settings.
        observed: The observed data, laid out like one simulated data set.
        example: A simulated batch, if one has been seen.
    """
    summary, declared = sampler.summary, sampler.summary_vectorized
    if summary is None:
        batched = example is not None or not data_sets.is_labelled(observed)
        return _tried(Convention(None, batched, takes_pandas=True), observed, example)
    is_open = declared is None and not sampler.vectorized
    ways = [False, True] if is_open else [sampler.vectorized if declared is None else declared]
    parts = (*data_sets.parts_of(observed), *data_sets.parts_of(example))
    has_pandas = any(map(data_sets.is_pandas, parts))
    errors = []
    for batched in ways:
        for takes_pandas in (True, False) if has_pandas else (False,):
            try:
                found = _tried(Convention(summary, batched, takes_pandas), observed, example)
            except Exception as error:
                errors.append(error)
            else:
                return _unless_batched(found, observed) if is_open and not batched else found
    raise errors[0]


def _tried(convention: Convention, observed: Any, example: Any) -> Summarizer:
    def copies(n: int) -> Any:
        batch = data_sets.stack([observed] * n)
        return batch if example is None else in_kind_of(example, batch)

    if convention.batched and convention.function is not None:
        for n in (_COPIES, 1):
            try:
                _require_a_row_for_each(convention, copies(n), n)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
    model = convention(copies(1) if convention.batched else observed)
    numbers = convention.numbers(model)[0, ...]
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(
            f"The observed summaries must be finite numbers, not {numbers!r:.200}. Drop or fill "
            "missing values, or pass a summary that allows for them."
        )
    return Summarizer(convention, model, numbers, bool(data_sets.has_nan(observed, 1)[0]))


def _require_a_row_for_each(convention: Convention, batch: Any, n: int) -> None:
    try:
        summaries = convention(batch)
    except Exception as error:
        shape = data_sets.shapes_of(batch)
        error.add_note(f"mcframe: raised on data of shape {shape}. {BATCH_ADVICE}")
        raise
    if (shape := convention.numbers(summaries).shape)[:1] != (n,):
        raise InputError(
            f"summary returned shape {shape} for {n} copies of the observed data. {BATCH_ADVICE}"
        )


def _unless_batched(single: Summarizer, observed: Any) -> Summarizer:
    """A summary that works on one data set is taken for that, unless its values say otherwise.

    It may work on a batch too, keep the rows apart, and give other values, as `data.mean(axis=1)`
    does for a table. Nothing shows which is meant, so the user is told.
    """
    plain = data_sets.without_pandas(observed)
    batched = _as_batched(single.convention.function, plain)
    if batched is None:
        return single
    own = single.observed.reshape(1, -1)
    if agree(own, batched.observed.reshape(1, -1)):
        # np.column_stack leaves a batch axis on the summaries of one data set.
        return batched if single.observed.shape == (1, *batched.observed.shape) else single
    if isinstance(plain, np.ndarray) and np.array_equal(own.ravel(), plain.ravel()):
        return batched  # Each number was taken for a data set, and nothing was summarised.
    warn(
        "summary is given one data set at a time, as vectorized=False, and makes summaries of "
        f"shape {single.observed.shape}. It also works on a batch, where it makes others of shape "
        f"{batched.observed.shape}. Say which it is written for: pass summary_vectorized=False for "
        "one data set, or True for a batch.",
        UserWarning,
    )
    return single


def _as_batched(summary: Callable[[Any], Any] | None, observed: Any) -> Summarizer | None:
    """The summary as one of a batch, if it gives each of some unlike data sets its own row."""

    def variant(number: int) -> Any:
        def change(array: Array) -> Array:
            rolled = np.roll(array, number)
            return np.asarray(rolled * (1 + number) if array.dtype.kind in "iuf" else rolled)

        return data_sets.map_parts(change, observed)

    convention = Convention(summary, batched=True, takes_pandas=False)

    def rows(batch: Any) -> Array:
        numbers = convention.numbers(convention(batch))
        return numbers.reshape(len(numbers), -1)

    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        found = _tried(convention, observed, None)
        batch = data_sets.stack([variant(number) for number in range(_COPIES)])
        if not mixes_rows(lambda one: rows(data_sets.take(batch, one)), rows(batch)):
            return found
    return None
