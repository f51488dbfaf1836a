"""The trace of an ABC run, and the reasons to doubt it."""

import math
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points
from mcframe.distributions.accepting import entries
from mcframe.runtime.recorder import Draws
from mcframe.samplers.abc.adjustment import adjust
from mcframe.samplers.abc.options import AbcSampler
from mcframe.samplers.abc.stage import Progress
from mcframe.samplers.abc.tolerance_bias import tolerance_bias
from mcframe.samplers.independent.stream import in_rows
from mcframe.spaces import Space
from mcframe.spaces.variables import fixed_in

_ENOUGH = 20_000  # draws, to measure the tolerance's effect
_MOST_NUMBERS = 2**22  # in the draws and summaries from which the bias is estimated
_MOST_LEVERAGE = 0.5  # at which a 95% interval covers 89% of the time
_MOST_EFFECT = 0.5
_SLIGHT_EFFECT = 0.1  # in posterior sds, below which a tolerance that a cap held up does no harm


def adjusted_trace(
    space: Space, block: Draws, observed: Array, info: dict[str, Any], *, move: bool
) -> Trace:
    """The trace of `block`, with the tolerance's effect measured, and removed if `move`."""
    fitted = None
    if "summaries" in block.stats:
        with np.errstate(all="ignore"):
            fitted = adjust(space, *_first_draws(block, observed, None if move else _ENOUGH))
    info = {**info, "tolerance_effect": math.nan if fitted is None else fitted.effect}
    if move:
        info["adjusted"] = fitted is not None
    if move and fitted is not None:
        info["leverage"] = fitted.leverage
        moved = in_rows(Draws(fitted.x, log_weights=fitted.log_weights))
        block = attrs.evolve(moved, stats=block.stats)
    if bias := _bias_of(space, block, observed):
        info["tolerance_bias"] = bias
    if block.log_weights is not None:
        info["relative_weights"] = True
    return block.to_trace(dependence="independent", info=info, fixed=fixed_in(space))


def _bias_of(space: Space, block: Draws, observed: Array) -> dict[str, dict[str, Array]]:
    if "distance" not in block.stats:
        return {}
    kept = observed.size if "summaries" in block.stats else 0
    most = _MOST_NUMBERS // (1 + kept + entries(space))
    with np.errstate(all="ignore"):
        return tolerance_bias(*_first_draws(block, observed, most))


def _first_draws(
    block: Draws, observed: Array, n: int | None
) -> tuple[Points, Array, Array, Array]:
    """At most `n` points, any summaries less the observed, the distances and the log weights."""
    rows = 0, slice(n)
    distances, weights = np.asarray(block.stats["distance"][rows]), block.log_weights
    offsets = np.empty((len(distances), 0))
    if "summaries" in block.stats:
        offsets = block.stats["summaries"][rows] - observed.ravel()
    log_weights = np.zeros(len(distances)) if weights is None else weights[rows]
    return points.take(block.draws, rows), offsets, distances, log_weights


def run_warnings(sampler: AbcSampler, carry: Progress, trace: Trace) -> list[str]:
    """The warnings that a finished run has earned."""
    info, found = trace.info, list(carry.faults or ())
    reached = f"{info['tolerance']:.4g}"
    budget = f"the budget of {carry.budget:,} simulations"
    remedy = "Raise max_simulations, ask for fewer draws, or use fewer summaries."
    count = trace.shape[1]
    if not carry.count:
        # A limit has stopped the run, which shows its last generation or its nearest points so far.
        if carry.earlier is not None:
            found.append(
                "The run was stopped before it had lowered its tolerance to the end. These are the "
                f"{count:,} particles of its last whole generation, at a tolerance of {reached}."
            )
    elif sampler.tolerance is not None and info["tolerance"] > sampler.tolerance:
        found.append(
            f"The tolerance {sampler.tolerance:.4g} was not reached within {budget}. These are the "
            f"nearest {carry.count:,} draws, at a tolerance of {reached}. Raise the tolerance or "
            "max_simulations, and check that the model can produce the observed summaries."
        )
    elif carry.spent:
        found.append(
            f"The run used up {budget}, with {carry.count:,} draws at a tolerance of {reached}. "
            + remedy
        )
    elif carry.cut_short and carry.cap:
        if not info["tolerance_effect"] <= _SLIGHT_EFFECT:
            found.append(
                f"The tolerance stopped at {reached} to stay within max_evaluations="
                f"{carry.cap:,}, and may shape the result. Raise that, or use fewer summaries."
            )
    elif carry.cut_short:
        found.append(f"The tolerance stopped at {reached} to stay within {budget}. {remedy}")
    if not sampler.adjust:
        left_open = sampler.tolerance is None and getattr(sampler, "quantile", None) is None
        if left_open and info["tolerance_effect"] > _MOST_EFFECT:
            found.append(
                f"The tolerance reached, {reached}, still shapes the result: a regression on the "
                f"summaries moves a mean or an sd by {info['tolerance_effect']:.2g} sd. Pass "
                "adjust=True or a smaller tolerance, or use fewer summaries."
            )
    elif not info["adjusted"]:
        found.append(
            f"The draws were not adjusted: {count:,} are too few for a regression on these "
            "summaries, or one of those is infinite. Take more draws, or use fewer summaries."
        )
    elif info["leverage"] > _MOST_LEVERAGE:
        found.append(
            "The adjustment extrapolates: the observed summaries lie "
            f"{math.sqrt(info['leverage']):.2g} sd from the centre of the accepted ones, so the "
            "error bars are too small. Lower the tolerance, and check that the model can produce "
            "the observed summaries."
        )
    return found
