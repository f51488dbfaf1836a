"""The end of a run: its estimates, its findings and its warnings."""

import functools
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import DensityWarning, SamplingError, warn
from mcframe.core.results import Diagnostic
from mcframe.core.trace import Trace
from mcframe.diagnostics.run_warnings import keeping_warnings
from mcframe.evaluation.rounding import coarseness
from mcframe.evaluation.tally import RECORDED, Tally
from mcframe.samplers.loop.driver import Driver
from mcframe.samplers.loop.stopped_short import estimate_so_far, finding_so_far
from mcframe.samplers.loop.stopping import Verdict
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.targets.compiled import compiled_in, record_faults

_NOTED = "failed_probes", "gradient_dropped", "rounding", "autodiff"  # in a trace's info
_COMPARED = 64  # draws, at which a compiled target must agree with its original


def conclude(
    driver: Driver[Any], verdict: Verdict, checks: tuple[Diagnostic, ...], settings: Iterable[Any]
) -> Trace:
    """The trace that `run` returns, once it is in any store and its warnings have been given."""
    analysis, tally = driver.analysis, driver.context.tally
    with np.errstate(all="ignore"):
        trace = analysis.final(driver.trace())
    noted = {name: getattr(tally, name) for name in _NOTED if getattr(tally, name)}
    trace = attrs.evolve(trace, info={**trace.info, **noted})
    if checks or analysis.estimators:
        driver.save()
    judge, compute = analysis.finding, analysis.estimate
    if driver.stopped:
        judge = functools.partial(finding_so_far, judge)
        compute = functools.partial(estimate_so_far, compute)
    try:
        checked = [judge(diagnostic, trace) for diagnostic in checks]
        estimates = {name: compute(each, trace) for name, each in analysis.estimators.items()}
    except Exception as error:
        error.trace = analysis.shown(trace)  # type: ignore[attr-defined]
        error.add_note("mcframe: the run itself finished; its draws are in this error's .trace")
        raise
    try:
        failed_alone = bool(verdict.shortfall) and not driver.stopped
        coarse = coarseness(tally.levels, failed=failed_alone) or tally.rounding
        doubts = ([coarse] if coarse else []) + _record_faults(driver, trace, settings)
        own = _engine_warnings(driver, trace)
        # The draws cannot show that more were wanted, so the trace must remember it.
        short = [verdict.shortfall] if driver.stopped and verdict.shortfall else []
        result = attrs.evolve(
            keeping_warnings(trace, short + doubts + own),
            estimates={**trace.estimates, **estimates},
            findings=(*trace.findings, *verdict.findings, *checked),
            evaluations=tally.evaluations,
        )
        driver.save(result := analysis.shown(result))
    finally:  # They may be why the engine raises.
        warn_of_nans(tally)
    if verdict.shortfall:
        unmet = [str(finding) for finding in verdict.findings if not finding.ok]
        no_gradient = tally.gradient_dropped or tally.autodiff.removeprefix(RECORDED)
        warn("\n".join(filter(None, [verdict.shortfall, *unmet, no_gradient])))
    if failed := [str(finding) for finding in checked if not finding.ok]:
        warn("\n".join(["The run failed a check.", *failed]))
    # Chains that were run for a count are judged by their summary, which a stream cannot have.
    is_judged = verdict.findings or trace.dependence != "chain" or analysis.streamed
    for doubt in doubts + (own if is_judged else []):
        warn(doubt)
    return result


def _record_faults(driver: Driver[Any], trace: Trace, settings: Iterable[Any]) -> list[str]:
    """Compare any `Compiled` target of the sampler's with its original, on the run's draws."""
    compiled = [each for value in settings for each in compiled_in(value)]
    if not compiled or 0 in trace.shape:
        return []
    rows, draws = (np.linspace(0, n - 1, _COMPARED, dtype=int) for n in trace.shape)
    faults = []
    for target in compiled:
        if set(names := variables_of(target.space)) <= set(trace.names):
            kept = {
                name: [trace[name][each] for each in zip(rows, draws, strict=True)]
                for name in names
            }
            x = batch_of(target.space, points.map_points(np.array, kept))
        else:  # Some variables are omitted from the trace, but the chains still have them.
            x = driver.engine.positions(driver.carry)
        faults += [] if x is None else record_faults(target, x)
    return faults


def _engine_warnings(driver: Driver[Any], trace: Trace) -> list[str]:
    """The engine's. What it would refuse in a whole run is only a warning in a stopped one."""
    if driver.stopped and 0 in trace.shape:
        return []
    try:
        return driver.engine.warnings(driver.carry, trace)
    except SamplingError as error:
        if not driver.stopped:
            raise
        return [str(error)]


def warn_of_nans(tally: Tally) -> None:
    """The one warning for all the NaNs of a run."""
    if tally.nans:
        warn(
            f"The function gave NaN at {tally.nans:,} of {tally.evaluations:,} points, which were "
            f"rejected. The first was {tally.first_nan}. If such points are impossible, say "
            "so with the space, or return -inf from the density; if not, the result is biased.",
            DensityWarning,
        )
