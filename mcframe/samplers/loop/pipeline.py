"""What every sampler shares: `estimate`, `check`, `derive`, `stream` and `run`."""

import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, Self

import attrs
import numpy as np

from mcframe.core.copying import replaced
from mcframe.core.errors import InputError, Interrupted
from mcframe.core.results import Diagnostic, Estimator
from mcframe.core.trace import Trace
from mcframe.core.types import Seed
from mcframe.evaluation.current_run import begin_run
from mcframe.evaluation.tally import LimitReached
from mcframe.inputs.memory import explaining_memory_errors
from mcframe.inputs.validation import as_count, as_generator, as_positive
from mcframe.plugins.registry import resolve
from mcframe.runtime.deadline import Deadline
from mcframe.runtime.progress import ProgressBar
from mcframe.runtime.store.files import WriteError
from mcframe.runtime.store.folder import as_path
from mcframe.runtime.store.records import fields_of
from mcframe.runtime.workers import Workers
from mcframe.samplers.loop.analysis import Analysis
from mcframe.samplers.loop.conclusion import conclude
from mcframe.samplers.loop.deriving import Derivation
from mcframe.samplers.loop.driver import Driver
from mcframe.samplers.loop.engine import Context, Engine
from mcframe.samplers.loop.stopping import (
    goal_of,
    rule_for,
)
from mcframe.samplers.loop.stored_driver import Request, StoredDriver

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
    _derivations: tuple[Derivation, ...] = attrs.field(default=(), init=False, repr=False)
    _is_streamed: bool = attrs.field(default=False, init=False, repr=False)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # A subclass's constructor need not call this class's.
        fresh = super().__new__(cls)
        return replaced(fresh, _estimators={}, _checks=(), _derivations=(), _is_streamed=False)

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

    def derive(self, fn: Callable[[Any], Any], *, vectorized: bool = True) -> Self:
        """Compute values from each draw as it is made, into `trace["name"]`.

        The function runs once for a draw, on the workers. It counts toward `trace.evaluations`, and
        a store keeps what it gives. Estimators and stopping rules take those values by name.

        Args:
            fn: Takes a batch of at most 4,096 points, and gives `{"name": values}` with a row for
                each. It is also given any variables that the trace omits.
            vectorized: False if it takes one point.
        """
        if not callable(fn) or not isinstance(vectorized, bool | np.bool_):
            raise InputError(
                f"derive needs a function, and True or False for vectorized, not {fn!r:.80} and "
                f"{vectorized!r:.80}."
            )
        return replaced(self, _derivations=(*self._derivations, Derivation(fn, bool(vectorized))))

    def stream(self) -> Self:
        """Keep no draws, but only the totals that the estimators need, in constant memory.

        The trace then has `estimates`, and `info["draws"]` says how many draws went into them.
        Each estimator must be a `StreamingEstimator`, as those of means are.
        """
        return replaced(self, _is_streamed=True)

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

        with closing(Workers(workers, executor)) as pool, closing(ProgressBar(progress)) as bar:
            analysis = Analysis(
                self._derivations,
                self._estimators,
                (*diagnostics, *self._checks),
                pool,
                is_streamed=self._is_streamed,
            )
            asked: dict[str, Any] = {"max_draws": max_draws, "goal": goal, "has_rule": has_rule}
            asked["is_streamed"] = self._is_streamed

            def build(context: Context) -> Engine[Any]:
                engine = self.make_engine(attrs.evolve(context, **asked))
                analysis.attach(engine, context, type(self).__name__)
                return engine

            driver: Driver[Any]
            deadline = Deadline(seconds)
            if store is None:
                spread = functools.partial(deadline.spread, pool)
                driver = Driver(build, spread, generator, bar, cap, deadline, analysis)
            else:
                settings = self._settings() | analysis.settings()
                request = Request(as_path(store), settings, rng is not None, type(self), draws)
                driver = StoredDriver(build, pool, generator, bar, cap, deadline, analysis, request)
            if draws is None and not diagnostics:
                diagnostics = driver.engine.until
            if init is not None and not driver.engine.takes_init:
                raise InputError(
                    f"{type(self).__name__} runs no chains, so has no use for init. Leave it out."
                )
            analysis.begin(diagnostics, is_stored=store is not None)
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
                return conclude(driver, verdict, self._checks, self._settings().values())

    def _settings(self) -> dict[str, Any]:
        """All that decides the draws, by name."""
        held = {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}
        if len(held) == len(attrs.fields(Pipeline)):  # The subclass is not an attrs class.
            held = fields_of(self)
        own = {field.name for field in attrs.fields(Pipeline)}
        chosen = {name.lstrip("_"): value for name, value in held.items() if name not in own}
        return {"the sampler": type(self).__name__, **chosen}


@contextmanager
def _rescuing(driver: Driver[Any]) -> Iterator[None]:
    """Keep the work done so far, whatever ends a run early."""
    try:
        yield
    except KeyboardInterrupt:
        with np.errstate(all="ignore"):
            driver.save()
            raise Interrupted(driver.analysis.shown(driver.trace())) from None
    except WriteError:
        raise
    except BaseException as error:
        try:
            with np.errstate(all="ignore"):
                driver.save()
        except Exception as failure:
            error.add_note(f"mcframe: the last steps could not be committed: {failure}")
        raise
