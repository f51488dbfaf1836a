"""What Bayesian networks, Markov networks and Ising models share."""

import contextlib
import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.capabilities import Capabilities
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.results import Estimate
from mcframe.core.target import Distribution
from mcframe.core.trace import Trace
from mcframe.core.types import Array, Points, Seed
from mcframe.estimators.average import require_draws
from mcframe.graphical.models.factors import FactorGraph
from mcframe.graphical.models.near_constants import nearly_certain
from mcframe.graphical.models.query import Query
from mcframe.graphical.models.spaces import POINT_TYPE, Codes
from mcframe.graphical.models.support import describe_evidence, forced_codes
from mcframe.graphical.sampling.frequencies import frequencies, frequency_estimates, warn_if_unmixed
from mcframe.graphical.sampling.starts import possible_points
from mcframe.inputs.labels import as_text, is_frame
from mcframe.inputs.validation import as_count, as_generator, unknown_name
from mcframe.spaces import Named, Space

Marginals = dict[str, dict[Any, float]]


class Coded(NamedTuple):
    """A model as its algorithms see it, with variables and states as numbers.

    Attributes:
        query: Its tables, given the evidence.
        encode: The codes `(variables, n)` of a batch of points.
        decode: The inverse of that.
        marginals: Those of all variables by name, from those of the free ones by number.
    """

    query: Query
    encode: Callable[[Any], Array]
    decode: Callable[[Array], Points]
    marginals: Callable[[Mapping[int, Array]], Marginals]


@attrs.frozen(eq=False, slots=False, repr=False)
class Model(Distribution):
    """A product of tables over discrete variables, and evidence on some of them.

    The log density is that of the product, with `-inf` off the evidence. It sums to Z, which for a
    Bayesian network is the probability of the evidence.
    """

    _evidence: Mapping[str, Any] = attrs.field(factory=dict, init=False)

    @property
    @abstractmethod
    def states(self) -> Mapping[str, tuple[Any, ...]]:
        """Each variable's states, in the order of their codes."""

    @property
    @abstractmethod
    def _graph(self) -> FactorGraph:
        """The tables, without the evidence."""

    @property
    def evidence(self) -> Mapping[str, Any]:
        """The state of each observed variable."""
        return MappingProxyType(self._evidence)

    def given(self, evidence: Mapping[str, Any]) -> Self:
        """The model with these variables observed as well, as in `{"BP": "LOW"}`.

        The evidence may also be a pandas Series, or a DataFrame of one row.

        Raises:
            ImpossibleEvidenceError: If the zeros of the tables plainly rule the evidence out. What
                takes a search to find is raised by the first method that meets it.
        """
        if is_frame(evidence):
            evidence = _only_row(evidence)
        if not hasattr(evidence, "items"):
            raise InputError(f"The evidence must be a dict of states by name, not {evidence!r}.")
        merged, items = dict(self._evidence), list(evidence.items())
        for name, (_, value) in zip(self._names_of([key for key, _ in items]), items, strict=True):
            state = self._state(name, value)
            if merged.setdefault(name, state) != state:
                raise self._query.impossible(f"{name!r} cannot also be {state!r}")
        result = object.__new__(type(self))
        result.__dict__.update(self.__getstate__(), _evidence=merged, _graph=self._graph)
        _ = result._query
        return result

    def moral_graph(self) -> dict[str, frozenset[str]]:
        """For each variable, those that share a table with it."""
        return dict(self._blankets)

    def markov_blanket(self, name: str) -> frozenset[str]:
        """The variables given which `name` is independent of all others.

        In a Bayesian network: its parents, its children, and their other parents.
        """
        return self._blankets[self._names_of([name])[0]]

    def marginals(self, trace: Trace) -> Marginals:
        """`{name: {state: probability}}`, as the share of a trace's draws, weighted if they are.

        Chains that plainly disagree get a `ConvergenceWarning`.
        """
        columns = self._own_columns(trace)
        found = frequencies(trace, columns, self._graph.sizes)
        warn_if_unmixed(trace, columns, found, self._names)
        return self._by_name(found)

    def marginal_estimates(self, trace: Trace) -> dict[str, dict[Any, Estimate]]:
        """`{name: {state: Estimate}}`: each probability of `marginals`, with its error bar."""
        columns, known = self._own_columns(trace), self._query.known
        return self._by_name(frequency_estimates(trace, columns, self._graph.sizes, known))

    def draw(self, rng: Seed | None, n: int) -> Points:
        """`n` exact, independent draws given the evidence: codes into `states[name]`, by name."""
        generator, n = as_generator(rng), as_count(n, "n")
        self._query.require_room(n)
        codes = self._query.exact_draws(generator, n)
        return self._points(self._costly_draws(generator, n) if codes is None else codes)

    def log_density(self, x: Points) -> Array:
        codes, observed = self._codes(x), self._observed
        values = self._graph.log_density(codes)
        values[(codes[observed >= 0] != observed[observed >= 0, None]).any(axis=0)] = -np.inf
        return values

    def __mcframe_capabilities__(self) -> Capabilities:
        return Capabilities(independent_rows=True, fixed=self._fixed_names)

    def _fixed_names(self) -> frozenset[str]:
        return self._nearly_certain

    def initial(self, rng: Generator, n: int) -> Points:
        return self._points(possible_points(rng, self._query, n))

    def default_kernel(self) -> Kernel:
        from mcframe.graphical.mcmc.gibbs import Gibbs  # which needs this class

        return Gibbs()

    @functools.cached_property
    def space(self) -> Space:  # type: ignore[override]
        part, sizes, seen = functools.cache(Codes), self._graph.sizes, self._observed
        low, high = np.maximum(seen, 0).tolist(), np.where(seen < 0, sizes - 1, seen).tolist()
        return Named(**dict(zip(self._names, map(part, low, high), strict=True)))

    def __repr__(self) -> str:
        given = f", {describe_evidence(self._evidence)}" if self._evidence else ""
        return f"{type(self).__name__}({len(self._graph.sizes):,} variables{given})"

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what was worked out from them."""
        return {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}

    @functools.cached_property
    def _nearly_certain(self) -> frozenset[str]:
        """The variables that the tables prove to be almost constant, which diagnostics skip."""
        return frozenset(self._names[each] for each in nearly_certain(self._query))

    @functools.cached_property
    def _names(self) -> list[str]:
        return list(self.states)

    @functools.cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self._names)}

    @functools.cached_property
    def _blankets(self) -> dict[str, frozenset[str]]:
        names, neighbours = self._names, self._graph.neighbours()
        return {names[v]: frozenset(names[u] for u in others) for v, others in neighbours.items()}

    @functools.cached_property
    def _observed(self) -> Array:
        """The code of each observed variable, and -1 for the others."""
        codes = np.full(len(self._graph.sizes), -1)
        for name, state in self._evidence.items():
            codes[self._numbers[name]] = self.states[name].index(state)
        return codes

    @functools.cached_property
    def _query(self) -> Query:
        """The model conditioned on its evidence, and on the states that the evidence forces."""
        known, emptied = forced_codes(self._graph, self._observed)
        query = self._new_query(known, describe_evidence(self._evidence))
        if emptied is not None:
            raise query.impossible(f"it leaves {self._names[emptied]!r} no possible state")
        return query

    def _new_query(self, known: Array, subject: str) -> Query:
        return Query(self._graph, known, subject)

    def _costly_draws(self, rng: Generator, n: int) -> Array:
        """Exact draws for a model whose junction tree is too large, if there is another way."""
        raise InputError(
            f"{self!r} has no cheap junction tree, so exact draws are costly or out of reach. Use "
            "mc.Sampler(model), or JunctionTree(model).draw if memory allows."
        )

    def _name(self, key: Any) -> str:
        """The name that a key stands for. A number will do for a name such as "3"."""
        return str(key)

    def _names_of(self, keys: list[Any]) -> list[str]:
        """The variables that some keys stand for, or an error that lists those that are unknown."""
        names = list(map(self._name, keys))
        if unknown := [name for name in names if name not in self._numbers]:
            others = f" Also unknown: {unknown[1:]!r:.200}." * (len(unknown) > 1)
            raise InputError(f"{unknown_name('variable', unknown[0], self._names)}{others}")
        return names

    def _state(self, name: str, value: Any) -> Any:
        """One of a variable's states, given as itself or as what prints the same."""
        states = self.states[name]
        with contextlib.suppress(TypeError, ValueError):  # pandas' NA cannot be compared
            if np.ndim(value) == 0:
                return states[states.index(value)]
        texts = list(map(str, states))
        # In a row of a table, integers become floats as soon as one column holds those.
        for text in str(value), as_text(value):
            if text in texts:
                return states[texts.index(text)]
        error = unknown_name(f"state of {name!r}:", value, texts)
        if str(value) in ("nan", "None", "<NA>", "NaT"):
            raise InputError(f"{error} Leave out what was not observed, as dropna() does.")
        raise error

    def _codes(self, x: Points) -> Array:
        """The codes `(variables, n)` of a batch of points."""
        if missing := [name for name in self._names if name not in x]:
            raise InputError(
                f"The points have no value for {missing[0]!r}. Give every variable one."
            )
        codes = np.array([x[name] for name in self._names])
        if codes.dtype.kind == "i":
            return codes
        with contextlib.suppress(TypeError, ValueError), np.errstate(invalid="ignore"):
            if ((whole := codes.astype(np.intp)) == codes).all():
                return whole
        raise InputError(
            f"The points must hold codes, which are positions in states[name], not {x!r:.80}."
        )

    def _points(self, codes: Array) -> Points:
        """The inverse of `_codes`."""
        return dict(zip(self._names, codes.astype(POINT_TYPE, copy=False), strict=True))

    def _columns(self, trace: Trace) -> Mapping[int, Array]:
        """The codes `(chains, draws)` of each variable that a trace holds."""
        if not isinstance(trace, Trace) or not any(name in trace for name in self._names):
            raise InputError(
                f"Marginals need a trace of this model, such as mc.Sampler(model).run(), not "
                f"{trace!r:.80}. For exact ones, use JunctionTree(model).marginals()."
            )
        return {v: trace[name] for v, name in enumerate(self._names) if name in trace}

    def _own_columns(self, trace: Trace) -> Mapping[int, Array]:
        """The codes of each variable in a trace, once they are checked to be of this model.

        Every code must name a state, and no draw of positive weight may contradict the evidence.
        """
        columns = self._columns(trace)
        counted = True if trace.log_weights is None else trace.log_weights > -np.inf
        for name, state in self._evidence.items():
            v = self._numbers[name]
            if v in columns and ((columns[v] != self._observed[v]) & counted).any():
                raise InputError(
                    f"The trace has draws in which {name!r} is not {state!r}, so it is not of "
                    f"{self!r}. Sample the model that `given` returned."
                )
        require_draws(trace)
        for v, codes in columns.items():
            size = self._graph.sizes[v]
            if codes.dtype.kind not in "biu" or codes.min() < 0 or codes.max() >= size:
                raise InputError(
                    f"The trace holds {codes.dtype} from {codes.min()} to {codes.max()} for a "
                    f"variable with {size} states. Use a trace of this model."
                )
        return columns

    def _by_name(self, values: Mapping[int, Any]) -> dict[str, dict[Any, Any]]:
        """`{name: {state: value}}`, from the values for the states of each numbered variable."""
        names, states = self._names, self.states
        return {
            names[v]: dict(zip(states[names[v]], np.asarray(values[v]).tolist(), strict=True))
            for v in sorted(values)
        }

    def _with_known(self, marginals: Mapping[int, Array]) -> Marginals:
        """The marginals of all variables by name, from those of the free ones."""
        known, sizes = self._query.known, self._graph.sizes
        certain = {
            v: (np.arange(sizes[v]) == known[v]).astype(float)
            for v in np.flatnonzero(known >= 0).tolist()
        }
        return self._by_name({**marginals, **certain})


def _only_row(frame: Any) -> Any:
    if len(frame) != 1:
        raise InputError(
            f"The evidence has {len(frame):,} rows. Give one row, with a column for each variable."
        )
    return frame.astype(object).iloc[0]


def coded(model: Model) -> Coded:
    """The numbered form of a model. This is a function so that it is not a public method."""
    return Coded(model._query, model._codes, model._points, model._with_known)  # noqa: SLF001


def as_model(model: Any) -> Model:
    """`model` itself, or an error that says what one is."""
    if not isinstance(model, Model):
        raise InputError(
            f"A BayesianNetwork, a MarkovNetwork or an Ising model is needed, not {model!r:.80}. "
            "To load one from a file, use mcframe.graphical.read."
        )
    return model
