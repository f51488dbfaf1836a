"""The check of an estimator."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.results import Z95, Estimate, Estimator
from mcframe.core.types import Array, Seed
from mcframe.inputs.validation import as_count, as_generator, unknown_name
from mcframe.plugins.registry import resolve
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.targets.conversion import as_distribution
from mcframe.targets.scipy.adapter import is_scipy
from mcframe.testing.fixtures.exact import Gamma
from mcframe.testing.fixtures.traces import KINDS, Maker, maker
from mcframe.testing.methods.evidence import (
    FURTHER_ALARMS,
    PLAIN_ALARMS,
    Experiment,
    Score,
    binomial_z,
    convict,
)
from mcframe.testing.report import Failure, Report, name_of, run_check, with_finding

_DRAWS = 6400  # in each trace
_SHORT = 16  # the draws of a short trace, in which a bias of order 1/n shows
_SHORT_RUNS = 10  # short traces for each long one
_FEWEST_WEIGHTED = 50  # traces, for the mean of their estimates to be about normal
_REFERENCE = 64  # how many times longer the trace is that stands in for an unknown truth
_LEAST_COVERAGE = 0.88
_MOST_CLOSE = 0.68  # of estimates within half an error: so many if it is twice too large
_TOLERATED_BIAS = 0.25  # in standard deviations, of an estimator that does not claim to have none


def check_estimator(
    estimator: Estimator | str,
    on: Any = None,
    *,
    truth: Any = None,
    traces: str | Iterable[str] = ("independent", "chain"),
    unbiased: bool | None = None,
    rng: Seed | None = None,
    runs: int = 200,
    plain_only: bool = False,
) -> Report:
    """Test an estimator's bias, and that its error bars and 95% intervals are honest.

    It is run on many traces of 6,400 draws of a known distribution. Its intervals must cover the
    truth at least 88% of the time, its errors may not be twice too large, and its bias must be
    under a quarter of its spread. One that claims `unbiased` must show none even on 16 draws. An
    estimator that meets these fails with a chance of at most 1e-5.

    One that passes on a distribution is also run on weighted draws, such as importance sampling and
    SMC give. What goes wrong there is in the report's `wrong_with` and `refuses`, and fails the
    check only if `traces` names them.

    Args:
        estimator: An `Estimator`, or the name of one.
        on: The distribution of the draws; by default a gamma of shape 3. Or a sampler, or a
            function `(rng, draws) -> Trace`, for an estimator that needs traces of its own.
        truth: The right value. Without it, the estimator's own value on a far longer trace stands
            in, so an estimator that converges to the wrong thing is not caught.
        traces: The kinds to make from a distribution: `"independent"`, `"chain"`,
            `"replicates"` and `"weighted"`.
        unbiased: Whether to require no bias at all. By default, if the estimator claims it.
        rng: A seed or a generator.
        runs: The traces of each kind.
        plain_only: Whether to leave out weighted draws, unless `traces` names them.
    """
    resolved: Estimator = resolve("estimator", estimator)
    generator, runs = as_generator(rng), as_count(runs, "runs", 50)
    makers, exact, weighted = _makers(on, traces, generator)
    known = None if truth is None else _as_truth(truth)
    unbiased = resolved.unbiased if unbiased is None else unbiased
    notes = ("No truth was given, so its own value on a long trace stood in.",) * (truth is None)
    study = _Study(generator, resolved, runs)
    examine = partial(study.examine, makers, exact, known, unbiased=unbiased)
    report = run_check(name_of(resolved), examine, notes)
    if plain_only or weighted is None or not report.passed:
        return report
    finding = run_check(report.subject, partial(study.examine_weighted, weighted))
    if finding.passed:
        return attrs.evolve(report, notes=(*notes, finding.reason))
    return with_finding(report, "weighted draws", finding)


def _as_truth(truth: Any) -> Array:
    values = np.ravel(truth)
    if values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError(f"truth must be a finite number or an array of them, not {truth!r}.")
    return values.astype(float)


def _makers(
    on: Any, kinds: str | Iterable[str], rng: Generator
) -> tuple[dict[str, Maker], Maker, Maker | None]:
    """The makers of traces, by their description; and two more.

    The first is the one whose draws are the most nearly exact. The second makes weighted draws, and
    is None if those were asked for already or cannot be made.
    """
    if isinstance(on, Pipeline):

        def sample(rng: Generator, draws: int) -> Any:
            return on.run(draws, rng=rng, progress=False)

        return {f"runs of {type(on).__name__}": sample}, sample, None
    if callable(on) and not is_scipy(on) and not isinstance(on, type):
        return {"the given traces": on}, on, None
    distribution = Gamma(3) if on is None else as_distribution(on)
    chosen = [kinds] if isinstance(kinds, str) else list(kinds)
    for kind in chosen or [""]:
        if kind not in KINDS:
            raise unknown_name("kind of trace", kind, KINDS)
    every = {kind: maker(kind, distribution, rng) for kind in KINDS}
    # Weights that are divided by their sum bias even a mean, so they never serve as exact.
    exact = next((kind for kind in KINDS if kind in chosen and kind != "weighted"), "independent")
    weighted = None if "weighted" in chosen else every["weighted"]
    return {KINDS[kind]: every[kind] for kind in chosen}, every[exact], weighted


class _Runs(NamedTuple):
    """Estimates, each `(runs, coordinates)`."""

    value: Array
    error: Array
    low: Array
    high: Array


@attrs.define
class _Study:
    rng: Generator
    estimator: Estimator
    runs: int
    truth: Array = attrs.field(init=False)
    doubt: Array | float = 0.0  # the standard error of the truth
    spread: Array | float = 0.0  # the least that the estimates of long traces have shown

    def examine(
        self, makers: dict[str, Maker], exact: Maker, truth: Array | None, *, unbiased: bool
    ) -> str:
        """Raise a `Failure` for a fault on these traces, or say what holds."""
        first = self._repeat(exact, _DRAWS, 20).value
        self.spread = first.std(axis=0)
        if truth is None:
            truth = self._repeat(exact, _DRAWS * _REFERENCE, 1).value[0]
            self.doubt = 1.5 * self.spread / np.sqrt(_REFERENCE)
        if len(truth) not in (1, first.shape[1]):
            raise InputError(f"truth has {len(truth)} entries, and the estimate {first.shape[1]}.")
        self.truth = truth
        experiments = [
            self._long(name, make, self.runs, 0 if unbiased and make is exact else _TOLERATED_BIAS)
            for name, make in makers.items()
        ]
        if unbiased:
            experiments.append(self._short(exact))
        _require_sound(experiments, PLAIN_ALARMS)
        bias = "It shows no bias" if unbiased else "Its bias is small beside its error"
        return f"{bias}, and its error bars are honest on {' and '.join(makers)}."

    def examine_weighted(self, make: Maker) -> str:
        """After `examine`, raise a `Failure` for a fault on a smaller number of weighted traces."""
        runs = max(_FEWEST_WEIGHTED, self.runs // 4)
        _require_sound([self._long(KINDS["weighted"], make, runs, _TOLERATED_BIAS)], FURTHER_ALARMS)
        return "It is also right on the draws of an importance sampler."

    def _repeat(self, make: Maker, draws: int, runs: int) -> _Runs:
        results = []
        for _ in range(runs):
            estimate = self.estimator.estimate(make(self.rng, draws))
            if not isinstance(estimate, Estimate):
                raise InputError(f"estimate must return an Estimate, not {estimate!r:.80}.")
            results.append(np.broadcast_arrays(estimate.value, estimate.error, *estimate.interval))
        numbers = np.reshape(np.array(results, dtype=float), (runs, 4, -1)).swapaxes(0, 1)
        if draws >= _DRAWS and not (np.isfinite(numbers[:2]).all() and np.all(numbers[1] >= 0)):
            raise Failure(
                "error bar",
                f"On {draws:,} draws it gave a value or an error that is NaN or infinite, or an "
                "error below 0.",
            )
        return _Runs(*numbers)

    def _rounding(self) -> Array:
        return 1e-9 * np.abs(self.truth) + 1e-12

    def _bias(self, value: Array, spread: Any, tolerated: float, where: str) -> list[Score]:
        bias = value.mean(axis=0) - self.truth
        sd = np.maximum(value.std(axis=0, ddof=1), spread)
        excess = np.maximum(np.abs(bias) - tolerated * sd - self._rounding(), 0)
        z = np.sign(bias) * excess / np.sqrt(sd**2 / len(value) + self.doubt**2 + 1e-300)
        advice = (
            "A bias must shrink faster than the error does. Are the weights, the formula and the "
            "truth right?"
            if tolerated
            else "If that fades with more draws, as a ratio's does, it must not claim unbiased."
        )
        return [
            Score(each, "bias", f"On {where}, {label} is biased by {off:.3g} (z). {advice}")
            for each, off, label in zip(z, bias, _labels(value), strict=True)
        ]

    def _short(self, make: Maker) -> Experiment:
        draws = _SHORT
        while draws < _DRAWS // 4 and not self._works_on(make, draws):
            draws *= 4
        # Short traces can miss a rare value altogether, so the long ones set the least spread.
        spread = self.spread * np.sqrt(_DRAWS / draws)

        def run(scale: int) -> list[Score]:
            value = self._repeat(make, draws, _SHORT_RUNS * self.runs * scale).value
            return self._bias(value, spread, 0, f"traces of {draws} draws")

        return run

    def _works_on(self, make: Maker, draws: int) -> bool:
        try:
            return bool(np.isfinite(self._repeat(make, draws, 20).value).all())
        except (ValueError, ZeroDivisionError):
            return False

    def _long(self, name: str, make: Maker, traces: int, tolerated: float) -> Experiment:
        causes = {
            KINDS["chain"]: "Does the error ignore autocorrelation? Divide by the effective draws.",
            KINDS["replicates"]: "Only whole rows are independent: take the error from those.",
            KINDS["weighted"]: "Does the error ignore the weights?",
        }
        cause = causes.get(name, "Check the formula of the error.")

        def run(scale: int) -> list[Score]:
            runs = self._repeat(make, _DRAWS, n := traces * scale)
            found = self._bias(runs.value, 0, tolerated, name)
            slack, off = self._rounding() + 2 * self.doubt, np.abs(runs.value - self.truth)
            inside = (runs.low - slack <= self.truth) & (self.truth <= runs.high + slack)
            near, close = off <= Z95 * runs.error + slack, off < runs.error / 2 - self._rounding()
            for column, label in enumerate(_labels(runs.value)):
                for hits, what in ((inside, "its 95% interval"), (near, "1.96 errors")):
                    count = int(hits[:, column].sum())
                    words = (
                        f"On {name}, the error bar of {label} is too small: the truth is within "
                        f"{what} in only {count / n:.0%} of {n} runs (z). {cause}"
                    )
                    found.append(Score(binomial_z(count, n, _LEAST_COVERAGE, 1), "coverage", words))
                count = int(close[:, column].sum())
                words = (
                    f"On {name}, the error bar of {label} is too large: the truth is within half "
                    f"of it in {count / n:.0%} of {n} runs, not 38% (z). Is it a standard "
                    "deviation, and not a standard error?"
                )
                found.append(Score(binomial_z(count, n, 0, _MOST_CLOSE), "error bar", words))
            return found

        return run


def _require_sound(experiments: list[Experiment], alpha: float) -> None:
    if proven := convict(experiments, alpha):
        score = min(proven, key=lambda each: each.tests != "bias")
        raise Failure(score.tests, score.about.replace("(z)", f"(z = {abs(score.z):.1f})"))


def _labels(value: Array) -> list[str]:
    size = value.shape[1]
    return ["the estimate"] if size == 1 else [f"entry {i} of the estimate" for i in range(size)]
