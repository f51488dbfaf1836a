"""Moves for two-state variables that interact in pairs: an Ising model, however it was written."""

import functools
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.graphical.models.factors import FactorGraph, components

_NEAR_CRITICAL = 1.1  # the branching of influence from which single flips slow down
_STRONG = 1.0  # a coupling under which two spins seldom change alone


def is_spin_system(graph: FactorGraph) -> bool:
    """Whether the graph is binary and pairwise, with no zeros."""
    pairwise = all(scopes.shape[1] <= 2 for scopes, _ in graph.groups)
    return pairwise and not graph.has_zeros and bool((graph.sizes[graph.variables] == 2).all())


class SpinSystem:
    """A binary pairwise graph as log p = constant + Σ J sᵢ sⱼ + Σ h sᵢ, where s = 2 code - 1."""

    def __init__(self, graph: FactorGraph) -> None:
        from scipy.sparse import csr_array

        count, sign = len(graph.sizes), np.array([-0.5, 0.5])
        self.graph = graph
        self.field, self.edges, self.coupling = np.zeros(count), np.empty((2, 0), int), np.empty(0)
        self.constant = graph.constant
        for scopes, tables in graph.groups:
            self.constant += tables.sum() / tables[0].size
            if scopes.shape[1] == 1:
                self.field += np.bincount(scopes[:, 0], tables @ sign, count)
            else:
                self.field += np.bincount(scopes[:, 0], tables.mean(axis=2) @ sign, count)
                self.field += np.bincount(scopes[:, 1], tables.mean(axis=1) @ sign, count)
                self.edges, self.coupling = scopes.T.copy(), tables @ sign @ sign
        ends = tuple(self.edges.astype(np.int32))
        self._once = csr_array((self.coupling, ends), shape=(count, count))

    def log_density(self, codes: Array) -> Array:
        """The log density `(n,)`."""
        spins = (2 * codes - 1).astype(float)
        pairs = np.einsum("vn,vn->n", spins, self._once @ spins)
        result: Array = self.constant + pairs + self.field @ spins
        return result

    def site_moves(self) -> list[Any]:
        """Gibbs updates that between them visit every spin once."""
        both = (self._once + self._once.T).tocsr()
        # The log odds of +1 are 2 (h + Σ J s). These give their negative, from the codes.
        offsets = 2 * (both.sum(axis=1) - self.field)
        return [
            functools.partial(_heat_bath, spins, -4 * both[spins], offsets[spins, None])
            for spins in self.graph.colours
        ]

    @property
    def is_strong(self) -> bool:
        """Whether single flips may be slow: near the transition by Bethe's estimate, or past it."""
        influence = np.tile(np.tanh(np.abs(self.coupling)), 2)
        ends = self.edges.ravel()
        onward = np.bincount(ends, influence)[ends] - influence
        strongest = np.abs(self.coupling).max(initial=0)
        return bool(strongest > _STRONG or onward.max(initial=0) > _NEAR_CRITICAL)

    @property
    def may_be_frustrated(self) -> bool:
        """Whether couplings or fields may pull against each other, which defeats cluster moves."""
        return bool(
            self.coupling.min(initial=0) < 0 or self.field.min() < -1e-9 < 1e-9 < self.field.max()
        )

    def flip_clusters(self, rng: Generator, codes: Array, power: Any) -> None:
        """The move of Swendsen and Wang (1987), for all chains as one graph.

        Each satisfied edge is bonded with probability 1 - exp(-2 |J|), and each cluster of bonded
        spins is then turned over or not, by its weight in the field.
        """
        n, scale = codes.shape[1], 1.0 if power is None else power
        first, second = self.edges
        alike = codes.take(first, axis=0) == codes.take(second, axis=0)
        satisfied = alike == (self.coupling > 0)[:, None]
        strength = 2 * np.abs(self.coupling)[:, None] * scale
        bonded = satisfied & (rng.standard_exponential(satisfied.shape) < strength)
        edge, chain = np.divmod(np.flatnonzero(bonded), n)
        count, cluster = components(codes.size, first[edge] * n + chain, second[edge] * n + chain)
        energy = np.bincount(cluster, (self.field[:, None] * scale * (2 * codes - 1)).ravel())
        turned = rng.logistic(size=count) > 2 * energy
        free = self.graph.variables
        codes[free] ^= turned[cluster].reshape(codes.shape)[free]


def _heat_bath(
    spins: Array, weights: Any, offsets: Array, rng: Generator, codes: Array, power: Any
) -> None:
    """Draw each of `spins`, no two of which are neighbours, given all the others."""
    odds_against = weights @ codes
    odds_against += offsets
    if power is not None:
        odds_against *= power
    with np.errstate(over="ignore"):
        np.exp(odds_against, out=odds_against)
    odds_against += 1
    odds_against *= rng.random(odds_against.shape)
    codes[spins] = odds_against < 1
