"""Simulation-based calibration of a model's code (Talts, Betancourt, Simpson, Vehtari and Gelman
2018), with the log density as a further test quantity (after Modrák and others 2023)."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import ConvergenceWarning, DensityWarning, InputError, MissingExtraError
from mcframe.core.target import Distribution, Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points, Seed
from mcframe.diagnostics.ess import Ess
from mcframe.estimators.reweighting import resample
from mcframe.evaluation.capabilities import capabilities_of, fixed_by
from mcframe.evaluation.evaluator import Evaluator
from mcframe.inputs.memory import require_memory
from mcframe.inputs.validation import as_count, as_generator, as_positive
from mcframe.plot.calibration import rank_histograms
from mcframe.plot.layout import Panels
from mcframe.runtime.workers import Workers
from mcframe.samplers.loop.pipeline import Pipeline
from mcframe.samplers.mcmc.sampler import Sampler
from mcframe.spaces.flat_tables import width_of
from mcframe.spaces.variables import as_batch, batch_of, variables_of
from mcframe.targets.conversion import as_distribution, as_target
from mcframe.testing.methods.features import column_labels
from mcframe.testing.methods.ranks import Fault, faults, features_of
from mcframe.testing.report import Report, failure_report, name_of

_DENSITY = "the log density"
_KEPT, _ESS = 99, 400  # draws of each posterior, taken from enough to be nearly independent
# The ranks are tested at these multiples of `simulations`, each time with this share of the false
# alarms. The early looks end the check on a gross fault, and the late ones settle a doubt.
_LOOKS = {1 / 8: 0.05, 1 / 4: 0.05, 1 / 2: 0.1, 1: 0.3, 2: 0.25, 3: 0.25}
_DOUBTFUL = 0.1  # the chance that a right model goes on beyond `simulations`
_BYTES_PER_RANK = 256  # with its seed, its features and the work on them
_TOLD = 3  # quantities in a reason
_CAUSES = {
    "shifted": "Look for a missing Jacobian, or a prior that is not the simulation's.",
    "too narrow": "Look for data counted twice, or too small a scale in the likelihood or prior.",
    "too wide": "Look for too large a scale in the likelihood, such as a variance used as an sd.",
    "at odds with the data": "Look for data that it ignores, or a prior of the wrong width.",
    "misshapen": "Compare the likelihood and the prior with the simulation, term by term.",
}


@attrs.frozen(repr=False)
class CalibrationReport(Report):
    """A `Report` with the ranks behind it.

    Attributes:
        ranks: For each coordinate, the share of each posterior that lay below the true value.
            The least uniform come first.
        false_alarm_rate: The most often that a right model fails.
    """

    ranks: Mapping[str, Array] = attrs.field(factory=dict, eq=False, kw_only=True)
    false_alarm_rate: float = attrs.field(kw_only=True)

    def plot(self, ax: Panels = None) -> Array:
        """Histograms of the ranks, with the band in which 99% of a right model's bars end."""
        return rank_histograms(self.ranks, ax)


def check_calibration(
    prior: Any,
    simulate: Callable[[Generator, Points], Any],
    posterior: Callable[[Any], Any],
    *,
    rng: Seed | None = None,
    simulations: int = 400,
    false_alarm_rate: float = 1e-3,
    workers: int | None = None,
    executor: Any = None,
    vectorized: bool | None = None,
) -> CalibrationReport:
    """Test a model's code: fitted to its own simulations, it must rank the truth uniformly.

    Args:
        prior: A distribution, or a dict of them by name.
        simulate: Takes `(rng, batch of n points)` and gives n data sets, as for `predict`; or takes
            one point and gives one.
        posterior: Takes one data set, and gives its target, with the prior's names. It may give a
            sampler or a trace instead, to test that method too.
        rng: A seed or a generator.
        simulations: The data sets to fit. A gross fault takes fewer, and a close call up to three
            times as many. A shift of 5 / √simulations posterior sds is nearly always found.
        false_alarm_rate: The most often that a right model may fail, over all the tests together.
        workers: The number of processes that fit data sets. The result does not depend on it.
        executor: A pool or a Dask `Client`, to use for that instead.
        vectorized: Whether `simulate` takes a batch. By default it is given one point, unless
            only a batch makes it give a data set.
    """
    prior, generator = as_distribution(prior), as_generator(rng)
    simulations = as_count(simulations, "simulations", 10)
    require_memory(
        _BYTES_PER_RANK * simulations * (1 + width_of(prior.space)),
        f"The ranks of {simulations:,} simulations",
        "Each is a whole fit, and a few hundred are usually enough.",
    )
    if as_positive(false_alarm_rate, "false_alarm_rate") >= 1:
        raise InputError(f"false_alarm_rate must be below 1, not {false_alarm_rate!r}.")
    for name, function in {"simulate": simulate, "posterior": posterior}.items():
        if not callable(function):
            raise InputError(f"check_calibration's {name} must be a function, not {function!r}.")
    batched = _takes_batches(prior, simulate) if vectorized is None else vectorized
    subject, batches = f"Calibration of {getattr(posterior, '__name__', name_of(posterior))}", []
    with contextlib.closing(Workers(workers, executor)) as pool:
        fit, done = pool.spread(_Simulation(prior, simulate, posterior, batched)), 0
        for multiple, share in _LOOKS.items():
            if (wanted := round(multiple * simulations)) < 10:
                continue
            try:
                batches.append(fit(generator.integers(2**63, size=wanted - done)))
            except (InputError, MissingExtraError):
                raise
            except Exception as error:
                failure = attrs.asdict(failure_report(subject, error), recurse=False)
                return CalibrationReport(**failure, false_alarm_rate=false_alarm_rate)
            ranks, features, warned = map(np.concatenate, zip(*batches, strict=True))
            known = ~np.isnan(ranks).any(axis=0)
            tests, done = sorted(faults(ranks[:, known], features)), wanted
            proven = [each for each in tests if each.p * len(tests) < share * false_alarm_rate]
            if proven or (multiple >= 1 and tests[0].p * len(tests) > _DOUBTFUL):
                break
    labels = np.array([*column_labels(_draw(generator, prior, 1)), _DENSITY])[known].tolist()
    notes = [f"{done} simulations, with a false-alarm rate of at most {false_alarm_rate:g}."]
    if warned.any():
        notes.append(f"{warned.sum()} of the runs gave a warning, so the sampler may be at fault.")
    failed, reason = _verdict(proven, labels)
    return CalibrationReport(
        subject,
        reason,
        failed,
        tuple(notes),
        ranks={labels[each.column]: ranks[:, known][:, each.column] for each in tests},
        false_alarm_rate=false_alarm_rate,
    )


def _verdict(proven: list[Fault], labels: list[str]) -> tuple[str | None, str]:
    if not proven:
        return None, "The true values rank uniformly in their posteriors, whatever the data."
    # A parameter tells more than the log density, and any other fault more than a wrong shape.
    proven = [each for each in proven if labels[each.column] != _DENSITY] or proven
    if labels[proven[0].column] == _DENSITY:
        return "calibration", (
            f"The log density at the true values is out of line (p = {proven[0].p:.1g}), though no "
            f"one parameter is. {_CAUSES['misshapen']}"
        )
    proven = [each for each in proven if each.kind != "misshapen"] or proven
    worst: dict[int, Fault] = {}
    for each in proven:
        worst.setdefault(each.column, each)
    told = [
        f"The posterior of {labels[column]} is {each.kind}: {each.evidence} (p = {each.p:.1g})."
        for column, each in worst.items()
    ]
    more = [f"{len(told) - _TOLD} more coordinates fail."] * (len(told) > _TOLD)
    return "calibration", " ".join([*told[:_TOLD], *more, _CAUSES[proven[0].kind]])


def _draw(rng: Generator, prior: Distribution, n: int) -> Points:
    return points.read_only(as_batch(prior.space, prior.draw(rng, n), n, "The prior"))


def _row(data: Any, n: int) -> Any:
    """The first of `n` data sets, or a `ValueError` if there are not that many."""
    if isinstance(data, Mapping):
        return {name: _row(each, n) for name, each in data.items()}
    if isinstance(data, tuple):
        return getattr(data, "_make", tuple)([_row(each, n) for each in data])
    if len(data) != n:
        raise ValueError(f"simulate gave {len(data)} data sets for {n} points.")
    return data[0]


def _takes_batches(prior: Distribution, simulate: Callable[[Generator, Points], Any]) -> bool:
    """A function that gives the same layout both ways is given one point, so it mixes no rows."""
    rng, results = np.random.default_rng(0), dict[str, Any]()
    trials: dict[str, Callable[[], Any]] = {
        "a batch": lambda: [_row(simulate(rng, _draw(rng, prior, n)), n) for n in (2, 3)].pop(),
        "one point": lambda: simulate(rng, points.take(_draw(rng, prior, 1), 0)),
    }
    failures = []
    for form, trial in trials.items():
        try:
            results[form] = trial()
        except Exception as error:
            failures.append(f"On {form}: {error!r}.")
    if not results:
        raise InputError(
            "simulate(rng, points) must give a data set for each point of a batch, or for one "
            f"point. {' '.join(failures)}"
        )
    if failures:
        return "a batch" in results
    return bool(_shapes(results["a batch"]) != _shapes(results["one point"]))


def _shapes(data: Any) -> Any:
    if isinstance(data, Mapping | tuple):
        return [_shapes(each) for each in (data.values() if isinstance(data, Mapping) else data)]
    return (len(data),) if isinstance(data, list) else np.shape(data)


@attrs.frozen(eq=False)
class _Simulation:
    """Simulates and fits a data set for each seed. This is what workers are sent."""

    prior: Distribution
    simulate: Callable[[Generator, Points], Any]
    posterior: Callable[[Any], Any]
    batched: bool

    def __call__(self, seeds: Array) -> tuple[Array, ...]:
        """The ranks, which are NaN if unknown; the data's features; and whether the run warned."""
        return tuple(map(np.array, zip(*map(self._one, seeds), strict=True)))

    def _one(self, seed: int) -> tuple[Array, Array, bool]:
        rng = np.random.default_rng(seed)
        truth = _draw(rng, self.prior, 1)
        if self.batched:  # Two rows, as SciPy drops the axis of one.
            data = _row(self.simulate(rng, points.take(truth, [0, 0])), 2)
        else:
            data = self.simulate(rng, points.take(truth, 0))
        with np.errstate(all="ignore"):
            features = features_of(data)
        with warnings.catch_warnings(record=True, action="always") as caught:
            target, trace = _fit(rng, self.posterior(data))
        warned = any(each.category in (ConvergenceWarning, DensityWarning) for each in caught)
        trace = resample(trace, min(_KEPT, trace.shape[0] * trace.shape[1]), rng=rng)
        true = dict(points.by_name(truth))
        draws = [_draws_of(trace, name, value, len(true)) for name, value in true.items()]
        table = np.hstack(
            [np.vstack(each) for each in zip(map(points.rows, true.values()), draws, strict=True)]
        )
        table = np.column_stack([table, _log_densities(target, true, trace)])
        below, tied = (table[1:] < table[0]).sum(axis=0), (table == table[0]).sum(axis=0)
        ranks = (below + tied * rng.random(len(tied))) / len(table)
        fixed, labels = fixed_by(self.prior), column_labels(truth)
        held = [label in fixed or label.rpartition("[")[0] in fixed for label in labels]
        ranks[[*held, np.isnan(table[0, -1])]] = np.nan
        return ranks, features, warned


def _fit(rng: Generator, given: Any) -> tuple[Target | None, Trace]:
    if isinstance(given, Trace):
        return None, given
    if isinstance(given, Pipeline):
        return None, given.run(until=Ess(_ESS), rng=rng, progress=False)
    target = as_target(given)
    if isinstance(target, Distribution):
        x = points.map_points(lambda array: array[None], _draw(rng, target, _KEPT))
        return target, Trace(x, dependence="independent")
    return target, Sampler(target).run(until=Ess(_ESS), rng=rng, progress=False)


def _draws_of(trace: Trace, name: str, true: Array, variables: int) -> Array:
    alone = variables == len(trace.names) == 1 and name not in trace
    if not (alone or name in trace):
        raise InputError(
            f"The prior has {name!r}, and the posterior only {', '.join(trace.names)}. Use the "
            "prior's names, or have the density return it as a derived value."
        )
    draws = points.rows(trace[trace.names[0] if alone else name][0])
    if draws.shape[1] != true.size:
        raise InputError(
            f"{name!r} has {true.size} entries in the prior, and {draws.shape[1]} in the posterior."
        )
    return draws


def _log_densities(target: Target | None, true: Mapping[str, Array], trace: Trace) -> Array:
    """At the truth and at each draw, if the target has the prior's variables; else NaN."""
    if target is None or not capabilities_of(target).has_density or set(trace.names) != set(true):
        return np.full(1 + trace.shape[1], np.nan)
    parts, evaluator = variables_of(target.space), Evaluator(target)
    arrays = {
        name: np.concatenate([true[name].reshape(1, *part.shape), trace[name][0]])
        for name, part in parts.items()
    }
    with np.errstate(all="ignore"):
        return evaluator.log_density(batch_of(target.space, arrays))
