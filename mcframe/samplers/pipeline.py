"""What every sampler shares: `estimate`, `check` and `run`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from mcframe.core.errors import DensityWarning, InputError, Interrupted, warn
from mcframe.core.evaluator import Tally
from mcframe.core.memory import require_memory, total_memory
from mcframe.core.results import Diagnostic, Estimate, Estimator, Finding
from mcframe.core.trace import Trace
from mcframe.core.types import Seed
from mcframe.core.validation import as_count, as_generator
from mcframe.plugins.registry import resolve
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Block
from mcframe.samplers.driver import Driver
from mcframe.samplers.engine import Context, Engine
from mcframe.samplers.stopping import StoppingRule, evaluate

_MEMORY_BUDGET = 2**30  # the most that the default max_draws may fill

Diagnostics = Diagnostic | str | Iterable[Diagnostic | str]


def _as_diagnostics(given: Any) -> tuple[Diagnostic, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(each for item in given for each in _as_diagnostics(item))
    return (resolve("diagnostic", given),)


@attrs.frozen(eq=False, slots=False)
class Pipeline(ABC):
    """The base of every sampler. A builder method returns a new sampler."""

    _estimators: Mapping[str, Estimator] = attrs.field(factory=dict, init=False, repr=False)
    _checks: tuple[Diagnostic, ...] = attrs.field(default=(), init=False, repr=False)

    @abstractmethod
    def _engine(self, context: Context) -> Engine[Any]:
        """The engine for one run."""

    def estimate(self, /, **estimators: Estimator | str) -> Self:
        """Compute these at the end, into `trace.estimates`."""
        added = {name: resolve("estimator", each) for name, each in estimators.items()}
        return self._with(_estimators={**self._estimators, **added})

    def check(self, *diagnostics: Diagnostics) -> Self:
        """Evaluate these at the end, into `trace.findings`. A failure is a `ConvergenceWarning`."""
        return self._with(_checks=self._checks + _as_diagnostics(diagnostics))

    def run(
        self,
        draws: int | None = None,
        *,
        until: Diagnostics | None = None,
        max_draws: int | None = None,
        rng: Seed | None = None,
        init: Any = None,
        store: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Trace:
        """Take draws, for a count or until diagnostics hold.

        With neither, it runs until `Ess(4000)` holds, and for chains `RHat(1.01)` too. Ctrl-C
        raises a `KeyboardInterrupt` whose `.trace` holds the draws so far.

        Args:
            draws: How many: for each chain of a `Sampler`, and in all for the others. With
                `until`, the fewest to take.
            until: Diagnostics that must all be ok.
            max_draws: Where to give up, with a `ConvergenceWarning`. The default is set by memory.
            rng: A seed or a generator. The same seed gives the same bits.
            init: For chains: one point, a point for each, or a distribution to draw them from.
            store: A folder that keeps the run as it goes, and from which it resumes.
            workers: The number of processes that evaluate the user's function.
            executor: A `concurrent.futures.Executor` or a Dask `Client` to use for that instead.
            progress: Whether to show a bar. By default, on a terminal or a notebook.
        """
        draws = None if draws is None else as_count(draws, "draws", 1)
        max_draws = None if max_draws is None else as_count(max_draws, "max_draws", draws or 1)
        diagnostics = () if until is None else _as_diagnostics(until)
        generator = as_generator(rng)
        context, bar = Context(), ProgressBar(progress)
        engine = self._engine(context)
        if draws is None and not diagnostics:
            diagnostics = engine.default_until()
        driver = None
        try:
            # Wild proposals overflow as a matter of course. A NaN that results is counted.
            with np.errstate(all="ignore"):
                driver = Driver(engine, context, generator, engine.begin(generator, init), bar)
                self._rehearse(engine)
                rule = _rule(driver, diagnostics, draws, max_draws)
                findings = driver.follow(rule)
            return self._conclude(driver, findings)
        except KeyboardInterrupt:
            trace = driver.trace() if driver else Block.empty(engine.space).to_trace()
            raise Interrupted(trace) from None
        finally:
            bar.close()

    def _with(self, **fields: Any) -> Self:
        """A copy with private fields replaced."""
        result = object.__new__(type(self))
        result.__dict__.update(self.__dict__)
        for field in attrs.fields(type(self)):
            object.__setattr__(
                result, field.name, fields.get(field.name, getattr(self, field.name))
            )
        return result

    def _rehearse(self, engine: Engine[Any]) -> None:
        """Refuse a misspelt name now, and not after the run."""
        empty = Block.empty(engine.space).to_trace()
        for estimator in self._estimators.values():
            name = getattr(estimator, "f", None)
            if isinstance(name, str) and type(estimator).__module__.startswith("mcframe."):
                empty.evaluate(name)

    def _conclude(self, driver: Driver[Any], findings: list[Finding]) -> Trace:
        trace = driver.trace()
        try:
            checked = [evaluate(diagnostic, trace) for diagnostic in self._checks]
            estimates = {name: _estimate(each, trace) for name, each in self._estimators.items()}
        except Exception as error:
            error.trace = trace  # type: ignore[attr-defined]
            error.add_note("mcframe: the run itself finished; its draws are in this error's .trace")
            raise
        warn_of_nans(driver.context.tally)
        if unmet := [str(finding) for finding in findings if not finding.ok]:
            count = driver.engine.count(driver.carry)
            warn(
                "\n".join(
                    [
                        f"The run reached its limit (max_draws) at {count:,} draws, and "
                        "cannot be trusted yet.",
                        *unmet,
                    ]
                )
            )
        if failed := [str(finding) for finding in checked if not finding.ok]:
            warn("\n".join(["The run failed a check.", *failed]))
        for doubt in driver.engine.doubts(driver.carry, trace, converging=bool(findings)):
            warn(doubt)
        return attrs.evolve(
            trace,
            estimates={**trace.estimates, **estimates},
            findings=(*trace.findings, *findings, *checked),
        )


def warn_of_nans(tally: Tally) -> None:
    """The one warning for all the NaNs of a run."""
    if tally.nans:
        warn(
            f"The function gave NaN at {tally.nans:,} of {tally.evaluations:,} points, which were "
            f"rejected. The first was {tally.first_nan}. If such points are impossible, say "
            "so with the space, or return -inf from the density; if not, the result is biased.",
            DensityWarning,
        )


def _estimate(estimator: Estimator, trace: Trace) -> Estimate:
    estimate = estimator.estimate(trace)
    if not isinstance(estimate, Estimate):
        raise InputError(
            f"{type(estimator).__name__}.estimate must return an Estimate, not {estimate!r}."
        )
    return estimate


def _rule(
    driver: Driver[Any],
    diagnostics: tuple[Diagnostic, ...],
    draws: int | None,
    max_draws: int | None,
) -> StoppingRule:
    engine = driver.engine
    size = engine.bytes_per_draw(driver.carry)
    remedy = "Take fewer draws, thin them, or keep them on disk with store=."
    require_memory(size * (draws or 1), f"{draws or 1:,} draws", remedy)
    if draws is not None and not diagnostics:
        return StoppingRule((), draws, draws)
    if max_draws is None:
        affordable = min(_MEMORY_BUDGET, total_memory() // 4) // size
        max_draws = max(draws or 1, min(engine.most_draws, affordable))
    # A generous max_draws is only a limit, so it is cut to what fits rather than refused.
    max_draws = max(draws or 1, min(max_draws, int(0.3 * total_memory()) // size))
    return StoppingRule(diagnostics, min(draws or engine.first_goal, max_draws), max_draws)
