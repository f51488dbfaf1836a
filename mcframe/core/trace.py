"""The result of every sampler."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.types import Array, Points, Quantity
from mcframe.evaluation.batch_check import values_on_draws
from mcframe.inputs.validation import one_of, unknown_name

if TYPE_CHECKING:
    from mcframe.core.kernel import Kernel
    from mcframe.core.results import Estimate, Finding


STREAMED = "streamed"  # in the info of a trace that kept no draws: the shape that they had

_Lookup = Callable[[Any], Array | None]
_known_values: ContextVar[tuple[Any, _Lookup]] = ContextVar("known", default=(None, lambda f: None))


class UnknownNameError(InputError, KeyError):
    """A name that a trace does not hold."""

    __str__ = InputError.__str__


class Arrays(Mapping[str, Array]):
    """Read-only arrays by name. One that lives in a store is read when it is asked for."""

    def __init__(self, sources: Mapping[str, Any], what: str = "variable") -> None:
        if isinstance(sources, Arrays):
            sources = sources.sources
        self.sources: dict[str, Any] = {
            name: _array_like(each, name) for name, each in sources.items()
        }
        self._what = what

    def __getitem__(self, name: str) -> Array:
        if name not in self.sources:
            raise UnknownNameError(*unknown_name(self._what, name, self.sources).args)
        result: Array = points.read_only(np.asarray(self.sources[name]))
        return result

    def __contains__(self, name: object) -> bool:
        return name in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return len(self.sources)

    def __repr__(self) -> str:
        return repr({name: source.shape for name, source in self.sources.items()})


def _array_like(source: Any, name: str) -> Any:
    try:
        array = (
            source if isinstance(getattr(source, "dtype", None), np.dtype) else np.asarray(source)
        )
    except ValueError as error:
        raise InputError(
            f"The chains of {name!r} differ in length. Cut them to the shortest."
        ) from error
    if array.dtype.kind not in "biuf" or len(array.shape) < 2:
        raise InputError(
            f"{name!r} must be real numbers of shape (chains, draws, ...), not {array.dtype} of "
            f"shape {array.shape}. For a single chain, add an axis: draws[None]."
        )
    return array


def _as_stats(stats: Mapping[str, Any] | None) -> Arrays:
    return Arrays(stats or {}, "statistic")


def _as_derived(derived: Mapping[str, Any] | None) -> Arrays:
    return Arrays(derived or {}, "derived value")


def _as_names(names: Iterable[str]) -> frozenset[str]:
    return frozenset(names)


@attrs.frozen(eq=False, repr=False)
class Trace:
    """Draws, with what is needed to put an error bar on them. Plain data.

    `trace["tau"]` is an array `(chains, draws, *shape)`, and `trace["z[3]"]` one coordinate of it.

    Attributes:
        log_weights: `(chains, draws)`, or None for equal weights.
        dependence: How to compute an error. `"chain"`: each row is a Markov chain.
            `"independent"`: all draws are. `"replicates"`: the rows are independent of each other,
            whatever holds within one.
        normalized: Whether the weights have expectation 1, so need not be divided by their sum.
        stats: What each step reported, each `(chains, draws, ...)`.
        derived: What `derive` gave for each draw, and what the density returned beside its value
            (emcee's blobs): floats `(chains, draws, ...)`. Their names serve as a variable's do.
        estimates: The results of `.estimate(...)`, by name.
        findings: The results of `until` and `.check(...)`.
        evaluations: The points at which the density was computed, burn-in included, and the draws
            that `derive` was applied to.
        info: What the sampler chose and counted, as numbers, text and arrays.
        fixed: The variables, or coordinates such as `"z[3]"`, that the model holds at one value,
            and integers whose one value the run found all but certain. Diagnostics skip them.
        kernel: The tuned kernel of a run of chains, or None. Another `Sampler` uses it as it is
            after `.burn_in(0)`, and otherwise tunes it further. A store does not keep it.
    """

    _draws: Any
    _log_weights: Any = attrs.field(default=None, kw_only=True)
    dependence: str = attrs.field(
        default="chain", kw_only=True, validator=one_of("chain", "independent", "replicates")
    )
    normalized: bool = attrs.field(default=False, kw_only=True)
    stats: Arrays = attrs.field(default=None, kw_only=True, converter=_as_stats)
    derived: Arrays = attrs.field(default=None, kw_only=True, converter=_as_derived)
    estimates: Mapping[str, "Estimate"] = attrs.field(factory=dict, kw_only=True)
    findings: tuple["Finding", ...] = attrs.field(default=(), kw_only=True)
    evaluations: int = attrs.field(default=0, kw_only=True)
    info: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    fixed: frozenset[str] = attrs.field(default=(), kw_only=True, converter=_as_names)
    kernel: "Kernel | None" = attrs.field(default=None, kw_only=True)
    _arrays: Arrays = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_arrays", Arrays(points.by_name(self._draws)))
        if not self._arrays:
            raise InputError("A trace needs at least one variable.")
        for name in self.derived.keys() & self._arrays.keys():
            raise InputError(f"{name!r} is both a variable and a derived value. Rename one.")
        named = self._arrays.sources | self.derived.sources
        for name, each in named.items():
            if not isinstance(name, str) or 0 in each.shape[2:]:
                raise InputError(
                    f"A variable needs a name that is text and at least one entry, not {name!r} "
                    f"of shape {each.shape[2:]}."
                )
        shapes = {name: each.shape[:2] for name, each in named.items()}
        shapes |= {f"stats[{name!r}]": each.shape[:2] for name, each in self.stats.sources.items()}
        if self._log_weights is not None:
            object.__setattr__(self, "_log_weights", _array_like(self._log_weights, "log_weights"))
            shapes["log_weights"] = self._log_weights.shape
        if len(set(shapes.values())) > 1:
            raise InputError(f"All arrays of a trace must share (chains, draws), not {shapes}.")

    def __getitem__(self, name: str) -> Array:
        if not isinstance(name, str):
            raise InputError(
                f"A trace is indexed by name, not by {name!r}. Index its arrays, as in "
                f"trace[{self.names[0]!r}][:, 100:]."
            )
        variable, _, index = name.rpartition("[")
        arrays = (
            Arrays(self._arrays.sources | self.derived.sources) if self.derived else self._arrays
        )
        if name in self or variable not in self:
            return arrays[name]
        known = labels_of(self, variable)
        wanted = f"{variable}[{index.replace(' ', '').replace(',', ', ')}".replace(", ]", ",]")
        if wanted not in known:
            raise UnknownNameError(*unknown_name("coordinate", name, known).args)
        return arrays[variable].reshape(*self.shape, len(known))[:, :, known.index(wanted)]

    def __getstate__(self) -> dict[str, Any]:
        state = attrs.asdict(self, recurse=False)
        try:
            pickle.dumps(self.kernel)
        except Exception:  # It may hold any function of the user's, and the draws matter more.
            state["kernel"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # One that an earlier release pickled has no `kernel`, and may have no `derived`.
        for name, value in {"derived": _as_derived(None), "kernel": None, **state}.items():
            object.__setattr__(self, name, value)

    def __contains__(self, name: object) -> bool:
        return name in self._arrays or name in self.derived

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __repr__(self) -> str:
        weighted = "" if self._log_weights is None else ", weighted"
        derived = f", derived={self.derived!r}" if self.derived else ""
        return f"Trace({self._arrays!r}{derived}, dependence={self.dependence!r}{weighted})"

    @property
    def draws(self) -> Mapping[str, Array]:
        """The arrays `(chains, draws, *shape)` by name."""
        return self._arrays

    @property
    def names(self) -> tuple[str, ...]:
        """The variables' names. An unnamed space is called "x"."""
        return tuple(self._arrays)

    @property
    def shape(self) -> tuple[int, int]:
        """`(chains, draws)`."""
        chains, draws = next(iter(self._arrays.sources.values())).shape[:2]
        return chains, draws

    @property
    def log_weights(self) -> Array | None:
        """The log weights `(chains, draws)`, or None for equal weights."""
        if self._log_weights is None:
            return None
        result: Array = points.read_only(np.asarray(self._log_weights, dtype=float))
        return result

    def points(self) -> Points:
        """All draws as one batch, as a density sees it: chains and draws merged."""
        draws = self._arrays if points.is_named(self._draws) else self[points.UNNAMED]
        return points.read_only(points.merge_chains(draws))

    def evaluate(self, f: Quantity = None) -> Array:
        """The values `(chains, draws, ...)` of a name, a label like `"z[3]"`, or a function.

        A function takes one batch of points. None stands for the trace's only variable.
        """
        if f is None:
            if len(self.names) > 1:
                raise InputError(
                    f"This trace holds {', '.join(self.names)}. Say which to use, as in "
                    f"mc.Mean({self.names[0]!r})."
                )
            return self[self.names[0]]
        if isinstance(f, str):
            return self[f]
        draws, values_of = _known_values.get()
        if draws is self._draws and (known := values_of(f)) is not None:
            return known
        values = values_on_draws(f, self.points())
        return values.reshape(*self.shape, *values.shape[1:])


class Sources(NamedTuple):
    """A trace's arrays as it holds them, under the names of `Trace`'s arguments.

    One that lives in a store is not read for this. `draws` is a mapping only if they are named.
    """

    draws: Points
    log_weights: Any
    stats: Mapping[str, Any]
    derived: Mapping[str, Any]


def sources_of(trace: Trace) -> Sources:
    """See `Sources`."""
    draws = Arrays(trace.draws).sources
    given, log_weights = trace._draws, trace._log_weights  # noqa: SLF001
    own = draws if points.is_named(given) else draws[points.UNNAMED]
    return Sources(own, log_weights, trace.stats.sources, trace.derived.sources)


@contextmanager
def knowing_values(trace: Trace, values_of: _Lookup) -> Iterator[None]:
    """Inside, `evaluate` on these very draws first asks `values_of` for a function's values."""
    token = _known_values.set((trace._draws, values_of))  # noqa: SLF001
    try:
        yield
    finally:
        _known_values.reset(token)


def map_draws(function: Callable[[Any], Any], trace: Trace, **changes: Any) -> Trace:
    """`trace` with `function` applied to each of its `Sources`, and other `changes` made."""
    sources = sources_of(trace)._asdict().items()
    mapped = {
        name: points.map_points(function, each)
        for name, each in sources
        if each is not None and name not in changes
    }
    return attrs.evolve(trace, **mapped, **changes)


def is_weighted(trace: Trace) -> bool:
    """Whether it has weights, which are not read for this."""
    return sources_of(trace).log_weights is not None


def labels_of(trace: Trace, name: str) -> list[str]:
    """A label for each coordinate of a variable or a derived value, which is not read for this.

    If another variable is called `x[0]`, that entry of `x` is labelled `x[0,]`.
    """
    arrays = trace.derived if name in trace.derived else Arrays(trace.draws)
    labels = points.labels(name, arrays.sources[name].shape[2:])
    return [f"{each[:-1]},]" if each != name and each in trace else each for each in labels]


def as_trace(trace: Any, owner: str) -> Trace:
    """`trace` itself, or an error that says how to make one."""
    if not isinstance(trace, Trace):
        raise InputError(
            f"{owner} needs a Trace, not {type(trace).__name__}. Wrap draws as mc.Trace(draws)."
        )
    return trace
