"""Laying the observed data out like the simulated, so that both are summarised in the same way."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.samplers.abc import data_sets
from mcframe.samplers.abc.conventions import summarizer_for
from mcframe.samplers.abc.matching import (
    Rule,
    aligned_with,
    all_labels,
    any_labels,
    in_kind_of,
    shared_labels,
)
from mcframe.samplers.abc.options import AbcSampler
from mcframe.samplers.abc.row_mixing import agree
from mcframe.samplers.abc.simulator import Simulator, SimulatorModel
from mcframe.samplers.abc.summarizer import Convention, Summarizer
from mcframe.samplers.from_prior import draw_from

_EXAMPLES = 8  # simulations, which show the simulator's labels and whether they vary


def build_simulator(sampler: AbcSampler, allowed: float) -> tuple[Simulator, int]:
    """The simulator, once the observed data are found usable, and the simulations that took.

    Those are no more than `allowed`.
    """
    count = int(min(_EXAMPLES, allowed))
    model = SimulatorModel(sampler.simulate, sampler.vectorized)
    observed = data_sets.as_data(sampler.observed, "observed")
    size = sum(part.size for part in data_sets.parts_of(observed))
    refusal = None
    if not data_sets.is_labelled(observed) and not data_sets.is_labelled(sampler.scale):
        try:
            return Simulator(model, summarizer_for(sampler, observed), size), 0
        except Exception as error:  # The summary may need the labels of simulated data.
            refusal = error
    try:
        sets, batch = _examples(sampler, model, count)
    except Exception as error:
        raise refusal or error from error.__cause__
    # A simulation that fails may give a bare NaN, or an empty table.
    sets = [each for each in sets if data_sets.is_labelled(each) and len(each)] or sets
    if (
        refusal is not None
        and not data_sets.is_labelled(sets[0])
        and not data_sets.is_pandas(batch)
    ):
        raise refusal
    summarizer, rows = _matched(sampler, in_kind_of(sets[0], observed), sets, batch)
    if batch is None:
        return Simulator(model, summarizer, size, sets[0], rows), count
    return Simulator(model, summarizer, size, batch), count


def _examples(sampler: AbcSampler, model: SimulatorModel, count: int) -> tuple[list[Any], Any]:
    """A few simulated data sets, and a batch as the simulator gave it, or None if it gives none."""
    # A generator of its own gives a resumed run the same examples.
    rng, batch = np.random.default_rng(0), None
    sets: list[Any] = []

    def simulate(x: Points) -> Array:
        nonlocal batch
        result, rows = model(rng, x), np.arange(points.count(x))
        batch = None if isinstance(result, list) else result
        sets.extend(
            result if batch is None else (data_sets.take(batch, row) for row in rows.tolist())
        )
        return rows

    with np.errstate(all="ignore"):
        InBatches(simulate)(draw_from(rng, sampler.prior, count))
    return sets, batch


def _matched(
    sampler: AbcSampler, observed: Any, sets: list[Any], batch: Any
) -> tuple[Summarizer, Rule | None]:
    """The summary of the observed data in the order of simulated `sets`, and the rule for rows.

    Labels that vary between simulations, as the times of events do, are the summary's affair. The
    others must match, unless the summary is found to ignore those that do not.
    """
    example = sets[0]
    if isinstance(observed, Mapping) != isinstance(example, Mapping) and sampler.summary is None:
        raise InputError(
            f"observed has shape {data_sets.shapes_of(observed)}, and a simulated data set has "
            f"{data_sets.shapes_of(example)}. Give both by name, or both as arrays."
        )
    same_keys = sampler.summary is None or all(_keys(each) == _keys(example) for each in sets)
    same_rows = sampler.summary is None or all(_rows(each) == _rows(example) for each in sets)

    def ordered(model: Any, data: Any, rule: Rule) -> Any:
        columns, rows = rule if same_keys else any_labels, rule if same_rows else None
        return aligned_with(model, data, "observed", columns, rows)

    rows = any_labels if same_rows else None
    try:
        matched = ordered(example, observed, all_labels)
    except InputError:
        if sampler.summary is None:
            raise
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            shared = ordered(example, observed, shared_labels)
            summarizer = summarizer_for(sampler, shared, batch)
            pairs = [(each, ordered(shared, each, shared_labels)) for each in sets]
            whole = ordered(example, observed, any_labels)
            if _ignores_the_rest(summarizer.convention, [(whole, shared), *pairs]):
                return summarizer, rows
        raise
    return summarizer_for(sampler, matched, batch), rows


def _ignores_the_rest(convention: Convention, pairs: list[tuple[Any, Any]]) -> bool:
    """Whether each whole data set has the summaries of the part of it that is paired with it."""

    def summaries(data: Any) -> Array:
        given = data_sets.stack([data]) if convention.batched else data
        return convention.numbers(convention(given)).reshape(1, -1)

    return all(agree(summaries(whole), summaries(part)) for whole, part in pairs)


def _keys(data: Any) -> Any:
    """The keys and columns of a data set, without their order."""
    return data_sets.map_parts(lambda part: set(getattr(part, "columns", ())), data)


def _rows(data: Any) -> Any:
    """The labels of the rows of a data set, in their order."""
    return data_sets.map_parts(lambda part: list(getattr(part, "index", ())), data)
