"""What every sampler shares: `estimate`, `check` and `run`."""

import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, Self

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.copying import replaced
from mcframe.core.errors import DensityWarning, InputError, Interrupted, SamplingError, warn
from mcframe.core.results import Diagnostic, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Seed
from mcframe.diagnostics.run_warnings import keeping_warnings
from mcframe.evaluation.current_run import begin_run
from mcframe.evaluation.rounding import coarseness
from mcframe.evaluation.tally import RECORDED, LimitReached, Tally
from mcframe.inputs.memory import explaining_memory_errors
from mcframe.inputs.validation import as_count, as_generator, as_positive
from mcframe.plugins.registry import resolve
from mcframe.runtime.deadline import Deadline
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.recorder import Draws
from mcframe.runtime.store.files import WriteError
from mcframe.runtime.store.folder import as_path
from mcframe.runtime.store.records import fields_of, is_built_in
from mcframe.runtime.workers import Workers
from mcframe.samplers.loop.driver import Driver
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.stopped_short import estimate_so_far, finding_so_far
from mcframe.samplers.loop.stopping import (
    Verdict,
    estimate,
    evaluate,
    goal_of,
    rule_for,
)
from mcframe.samplers.loop.stored_driver import Request, StoredDriver
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.targets.compiled import compiled_in, record_faults

_NOTED = "failed_probes", "gradient_dropped", "rounding", "autodiff"  # in a trace's info
_COMPARED = 64  # draws, at which a compiled target must agree with its original

Diagnostics = Diagnostic | str | Iterable[Diagnostic | str]


def _as_diagnostics(given: Any) -> tuple[Diagnostic, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(each for item in given for each in _as_diagnostics(item))
    return (resolve("diagnostic", given),)


@attrs.define(eq=False, slots=False, on_setattr=attrs.setters.NO_OP)
class Pipeline(ABC):
    """The base of every sampler. A builder method, such as `estimate`, returns a new sampler.

    A subclass holds its settings as attributes, and writes `make_engine`. It then has `run`, with
    stopping rules, a store and workers. A store compares those attributes when it is resumed.
    """

    _estimators: Mapping[str, Estimator] = attrs.field(factory=dict, init=False, repr=False)
    _checks: tuple[Diagnostic, ...] = attrs.field(default=(), init=False, repr=False)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # A subclass's constructor need not call this class's.
        return replaced(super().__new__(cls), _estimators={}, _checks=())

    @abstractmethod
    def make_engine(self, context: Context) -> Engine[Any]:
        """The engine for one run. Its costly functions go through `context`."""

    def estimate(self, /, **estimators: Estimator | str) -> Self:
        """Compute these at the end, into `trace.estimates`."""
        added = {name: resolve("estimator", each) for name, each in estimators.items()}
        return replaced(self, _estimators={**self._estimators, **added})

    def check(self, *diagnostics: Diagnostics) -> Self:
        """Evaluate these at the end, into `trace.findings`. A failure is a `ConvergenceWarning`."""
        return replaced(self, _checks=self._checks + _as_diagnostics(diagnostics))

    def run(
        self,
        draws: int | None = None,
        *,
        until: Diagnostics | None = None,
        max_draws: int | None = None,
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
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
            max_draws: Where to give up, with a `ConvergenceWarning`. By default it is set by memory
                and the cost of a draw, and a run that could never get there gives up early.
            max_evaluations: A hard cap on `trace.evaluations`, searches and burn-in included. The
                sampler plans within it, and returns what it has, with a `ConvergenceWarning` if
                that falls short of `draws` or `until`.
            max_seconds: When to stop and return what there is, with a warning if that falls short.
                It changes no draw: the result is the start of the run without it.
            rng: A seed or a generator. The same seed gives the same bits.
            init: For chains: one point, a point for each, or a distribution to draw them from.
            store: A folder that keeps the run as it goes, and from which it resumes. The trace
                then reads its arrays from there.
            workers: The number of processes that evaluate the user's function.
            executor: A pool with a `map` method, or a Dask `Client`, to use for that instead.
            progress: Whether to show a bar. By default, on a terminal or a notebook.
        """
        draws = None if draws is None else as_count(draws, "draws", 1)
        max_draws = None if max_draws is None else as_count(max_draws, "max_draws", draws or 1)
        cap = None if max_evaluations is None else as_count(max_evaluations, "max_evaluations", 1)
        seconds = None if max_seconds is None else as_positive(max_seconds, "max_seconds")
        diagnostics = () if until is None else _as_diagnostics(until)
        generator, goal = as_generator(rng), goal_of(draws, diagnostics)
        has_rule = draws is None or bool(diagnostics)
        begin_run()

        def build(context: Context) -> Engine[Any]:
            return self.make_engine(
                attrs.evolve(context, max_draws=max_draws, goal=goal, has_rule=has_rule)
            )

        with closing(Workers(workers, executor)) as pool, closing(ProgressBar(progress)) as bar:
            driver: Driver[Any]
            deadline = Deadline(seconds)
            if store is None:
                spread = functools.partial(deadline.spread, pool)
                driver = Driver(build, spread, generator, bar, cap, deadline)
            else:
                request = Request(
                    as_path(store), self._settings(), rng is not None, type(self), draws
                )
                driver = StoredDriver(build, pool, generator, bar, cap, deadline, request)
            if draws is None and not diagnostics:
                diagnostics = driver.engine.until
            if init is not None and not driver.engine.takes_init:
                raise InputError(
                    f"{type(self).__name__} runs no chains, so has no use for init. Leave it out."
                )
            self._check_names(driver, diagnostics)
            rule, stored = None, store is not None
            remedy = "Use fewer draws, chains or dimensions, or pass store=."
            with explaining_memory_errors(remedy), driver.opened(), _rescuing(driver):
                # Wild proposals overflow as a matter of course. A NaN that results is counted.
                with np.errstate(all="ignore"):
                    try:
                        driver.begin(init)
                        engine, size = driver.engine, driver.bytes_per_draw()
                        rule = rule_for(engine, size, diagnostics, draws, max_draws, stored=stored)
                        verdict = driver.follow(rule)
                    except LimitReached as reached:
                        verdict = driver.stop_at(reached, rule)
                    finally:
                        deadline.lift()
                return self._conclude(driver, verdict)

    def _settings(self) -> dict[str, Any]:
        """All that decides the draws, by name."""
        held = {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}
        if len(held) == len(attrs.fields(Pipeline)):  # The subclass is not an attrs class.
            held = fields_of(self)
        chosen = {k.lstrip("_"): v for k, v in held.items() if k not in ("_estimators", "_checks")}
        return {"the sampler": type(self).__name__, **chosen}

    def _check_names(self, driver: Driver[Any], until: tuple[Diagnostic, ...]) -> None:
        """Refuse a misspelt name once the density has shown its own, and not after the run."""
        tally = driver.context.tally

        def check() -> None:
            derived = {name: np.empty((1, 0, *shape)) for name, shape in tally.derived.items()}
            empty = attrs.evolve(Draws.empty(driver.engine.space), derived=derived).to_trace()
            for name in _names_in((*self._estimators.values(), *self._checks, *until)):
                empty.evaluate(name)

        if tally.awaits_density:
            tally.on_derived = check
        else:
            check()

    def _conclude(self, driver: Driver[Any], verdict: Verdict) -> Trace:
        with np.errstate(all="ignore"):
            trace, tally = driver.trace(), driver.context.tally
        noted = {name: getattr(tally, name) for name in _NOTED if getattr(tally, name)}
        trace = attrs.evolve(trace, info={**trace.info, **noted})
        if self._checks or self._estimators:
            driver.save()
        judge, compute = (
            (finding_so_far, estimate_so_far) if driver.stopped else (evaluate, estimate)
        )
        try:
            checked = [judge(diagnostic, trace) for diagnostic in self._checks]
            estimates = {name: compute(each, trace) for name, each in self._estimators.items()}
        except Exception as error:
            error.trace = trace  # type: ignore[attr-defined]
            error.add_note("mcframe: the run itself finished; its draws are in this error's .trace")
            raise
        try:
            failed_alone = bool(verdict.shortfall) and not driver.stopped
            coarse = coarseness(tally.levels, failed=failed_alone) or tally.rounding
            doubts = ([coarse] if coarse else []) + self._record_faults(driver, trace)
            own = _engine_warnings(driver, trace)
            # The draws cannot show that more were wanted, so the trace must remember it.
            short = [verdict.shortfall] if driver.stopped and verdict.shortfall else []
            result = attrs.evolve(
                keeping_warnings(trace, short + doubts + own),
                estimates={**trace.estimates, **estimates},
                findings=(*trace.findings, *verdict.findings, *checked),
            )
            driver.save(result)
        finally:  # They may be why the engine raises.
            warn_of_nans(tally)
        if verdict.shortfall:
            unmet = [str(finding) for finding in verdict.findings if not finding.ok]
            no_gradient = tally.gradient_dropped or tally.autodiff.removeprefix(RECORDED)
            warn("\n".join(filter(None, [verdict.shortfall, *unmet, no_gradient])))
        if failed := [str(finding) for finding in checked if not finding.ok]:
            warn("\n".join(["The run failed a check.", *failed]))
        for doubt in doubts + (own if verdict.findings or trace.dependence != "chain" else []):
            warn(doubt)
        return result

    def _record_faults(self, driver: Driver[Any], trace: Trace) -> list[str]:
        """Compare any `Compiled` target of this sampler's with its original, on the run's draws."""
        compiled = [each for value in self._settings().values() for each in compiled_in(value)]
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


@contextmanager
def _rescuing(driver: Driver[Any]) -> Iterator[None]:
    """Keep the work done so far, whatever ends a run early."""
    try:
        yield
    except KeyboardInterrupt:
        with np.errstate(all="ignore"):
            driver.save()
            raise Interrupted(driver.trace()) from None
    except WriteError:
        raise
    except BaseException as error:
        try:
            with np.errstate(all="ignore"):
                driver.save()
        except Exception as failure:
            error.add_note(f"mcframe: the last steps could not be committed: {failure}")
        raise


def _names_in(component: Any) -> Iterator[str]:
    """The variables that built-in estimators name, also those inside other components."""
    if isinstance(component, tuple):
        for each in component:
            yield from _names_in(each)
    elif isinstance(component, Estimator | Diagnostic) and is_built_in(type(component)):
        for field, value in fields_of(component).items():
            yield from [value] if field == "f" and isinstance(value, str) else _names_in(value)


def warn_of_nans(tally: Tally) -> None:
    """The one warning for all the NaNs of a run."""
    if tally.nans:
        warn(
            f"The function gave NaN at {tally.nans:,} of {tally.evaluations:,} points, which were "
            f"rejected. The first was {tally.first_nan}. If such points are impossible, say "
            "so with the space, or return -inf from the density; if not, the result is biased.",
            DensityWarning,
        )
