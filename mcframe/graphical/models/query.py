"""A model conditioned on its evidence, which is what every method of inference starts from.

The junction tree and the samplers are costly to build, so they are cached here and shared.

In a Bayesian network, only the observed variables and their ancestors need inference. They are
called its *core*. The other (barren) variables sum out to 1, and can be drawn from their own tables
once the core has been drawn. The core of an undirected model is the whole of it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.graphical.exact.elimination import Calibrated
from mcframe.graphical.exact.ordering import MANY, best_order
from mcframe.graphical.models.factors import Factor, FactorGraph, grouped, log_of
from mcframe.graphical.models.spaces import POINT_TYPE
from mcframe.graphical.models.support import ImpossibleEvidenceError
from mcframe.graphical.sampling.ancestral import Ancestral
from mcframe.inputs.memory import require_memory

CHEAP = 2**23  # entries of a tree that is built without being asked for
SMALL = 2**18  # entries of one that is built only to check another method


class Query:
    """The variables that the evidence leaves free.

    Attributes:
        graph: Their density, which sums to the model's normalising constant.
        known: The code of each variable that is observed or forced, and -1 for the others.
        subject: The evidence in words, for messages.
        moves: A cache of the Gibbs kernel's moves for this model.
    """

    def __init__(self, whole: FactorGraph, known: Array, subject: str) -> None:
        self.graph = whole.conditioned(known)
        self.known = known
        self.subject = subject
        self.moves: dict[Any, Any] = {}
        smallest_signed = np.min_scalar_type(-int(whole.sizes.max()) - 1)
        self._blank = np.maximum(known, 0).astype(smallest_signed)[:, None]
        self._tree: Calibrated | None = None
        self._entries = 0.0  # of that tree, or else a number that it is known to exceed

    def blank(self, n: int) -> Array:
        """Codes for `n` points, with the known variables filled in."""
        return np.repeat(self._blank, n, axis=1)

    def require_room(self, n: int) -> None:
        """Refuse `n` draws if memory cannot hold them both as codes and as the user's points."""
        each = self._blank.nbytes + self._blank.astype(POINT_TYPE).nbytes
        require_memory(n * each, f"{n:,} draws", "Take fewer at a time.")

    def impossible(
        self, reason: str = "no state of the other variables agrees with it"
    ) -> Exception:
        """The error for evidence of probability 0."""
        return ImpossibleEvidenceError(
            f"The {self.subject} is impossible: {reason}. Check the evidence, and the zeros in "
            "the tables."
        )

    def tree(self, limit: float) -> Calibrated | None:
        """The calibrated junction tree, or None if its tables need more than `limit` entries."""
        if self._tree is None and limit > self._entries:
            if (order := best_order(self.graph, limit)) is None:
                self._entries = limit
                return None
            tree = Calibrated(self.graph, order.variables)
            if tree.log_normalizer == -np.inf:
                raise self.impossible()
            self._tree, self._entries = tree, order.entries
        return self._tree if self._entries <= limit else None

    def refuse_if_impossible(self) -> None:
        """Raise for evidence that a small tree shows to be impossible."""
        if self.graph.has_zeros:
            self.core.cheap_tree(SMALL)

    def cheap_tree(self, limit: float = CHEAP) -> Calibrated | None:
        """The junction tree, or None if it has over `limit` entries or too many variables."""
        return self.tree(limit) if len(self.graph.variables) <= MANY else None

    @property
    def core(self) -> "Query":
        """The part of the model that needs inference: all but its barren variables."""
        return self

    def complete(self, rng: Generator, codes: Array) -> None:
        """Draw the variables outside the core, exactly, given those inside."""

    def exact_draws(self, rng: Generator, n: int, limit: float = CHEAP) -> Array | None:
        """`n` independent draws, if the core has a cheap tree."""
        tree = self.core.cheap_tree(limit)
        if tree is None:
            return None
        codes = self.blank(n)
        tree.sampler.fill(rng, codes)
        self.complete(rng, codes)
        return codes

    def guesses(self, rng: Generator, n: int) -> Array:
        """Scattered points that agree with the evidence, though they may be impossible."""
        codes, free = self.blank(n), self.graph.variables
        codes[free] = rng.integers(self.graph.sizes[free, None], size=(len(free), n))
        return codes


class DirectedQuery(Query):
    """A Bayesian network under its evidence.

    Attributes:
        conditionals: Each variable's scope `(variable, *parents)` and probabilities, parents first.
        observed: The code of each observed variable, and -1 for the others.
    """

    def __init__(
        self,
        whole: FactorGraph,
        known: Array,
        subject: str,
        conditionals: Sequence[Factor],
        observed: Array,
    ) -> None:
        super().__init__(whole, known, subject)
        self.conditionals = conditionals
        self.observed = observed

    @functools.cached_property
    def upstream(self) -> Array:
        """Which variables are observed, or ancestors of one that is. The rest sum out to 1."""
        found: Array = self.observed >= 0
        for scope, _ in reversed(self.conditionals):
            if found[scope[0]]:
                found[list(scope)] = True
        return found

    @functools.cached_property
    def core(self) -> Query:
        if self.upstream.all():
            return self
        inside = [each for each in self.conditionals if self.upstream[each[0][0]]]
        graph = log_graph(self.graph.sizes, np.flatnonzero(self.upstream), inside)
        return DirectedQuery(graph, self.known, self.subject, inside, self.observed)

    def complete(self, rng: Generator, codes: Array) -> None:
        self._downstream.fill(rng, codes)

    def weighted(self, rng: Generator, n: int) -> tuple[Array, Array]:
        """Likelihood weighting: `n` draws with the evidence clamped, and their log weights."""
        codes = self.blank(n)
        self._unobserved.fill(rng, codes)
        return codes, self.likelihood.log_density(codes)

    def matching(self, rng: Generator, n: int) -> tuple[Array, Array]:
        """Those of `n` draws from the prior that agree with the evidence, and their indices."""
        codes, seen = self.blank(n), self.observed >= 0
        self._upstream.fill(rng, codes)
        hits = np.flatnonzero((codes[seen] == self.observed[seen, None]).all(axis=0))
        codes = codes.take(hits, axis=1)
        self.complete(rng, codes)
        return codes, hits

    def guesses(self, rng: Generator, n: int) -> Array:
        codes = self.weighted(rng, n)[0]
        codes[self.known >= 0] = self._blank[self.known >= 0]
        return codes

    @functools.cached_property
    def likelihood(self) -> FactorGraph:
        """The tables of the observed variables."""
        tables = [each for each in self.conditionals if self.observed[each[0][0]] >= 0]
        every = np.arange(len(self.observed))
        return log_graph(self.graph.sizes, every, tables).conditioned(self.observed)

    @functools.cached_property
    def _unobserved(self) -> Ancestral:
        return self._sampler(self.observed < 0)

    @functools.cached_property
    def _upstream(self) -> Ancestral:
        return self._sampler(self.upstream)

    @functools.cached_property
    def _downstream(self) -> Ancestral:
        return self._sampler(~self.upstream)

    def _sampler(self, drawn: Array) -> Ancestral:
        return Ancestral(each for each in self.conditionals if drawn[each[0][0]])


def log_graph(sizes: Array, variables: Array, factors: Sequence[Factor]) -> FactorGraph:
    """The graph of tables that are not yet logarithms."""
    groups = [group._replace(tables=log_of(group.tables)) for group in grouped(factors)]
    return FactorGraph(sizes, variables, groups)
