"""A quicker sweep for the usual Ising lattice, in arithmetic on bytes."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from mcframe.core.types import Array
from mcframe.graphical.mcmc.spins import SpinSystem

_MOST_OFFSETS = 8


def is_lattice(system: SpinSystem) -> bool:
    """Whether all spins are free and in one field, and couplings are ±J at a few offsets."""
    first, second = system.edges
    return bool(
        len(system.graph.variables) == len(system.field)
        and len(first)
        and not np.ptp(system.field)
        and not np.ptp(np.abs(system.coupling))
        and np.count_nonzero(np.bincount(np.abs(second - first))) <= _MOST_OFFSETS
    )


class Lattice:
    """A spin system for which `is_lattice` holds.

    The spins are an array `(chains, spins)` of bytes, and their neighbours are found by shifting
    it.
    """

    def __init__(self, system: SpinSystem) -> None:
        count = len(system.field)
        self._constant, self._field = system.constant, float(system.field[0])
        self._coupling = abs(float(system.coupling[0]))
        self._degree = int(np.bincount(system.edges.ravel()).max())
        self._colours = [
            np.bincount(c, minlength=count).astype(np.int8) for c in system.graph.colours
        ]
        low, high = np.sort(system.edges, axis=0)
        self._shifts = []
        for offset in np.flatnonzero(np.bincount(high - low)):
            here = high - low == offset
            signs = np.bincount(low[here], np.sign(system.coupling[here])).astype(np.int8)
            self._shifts.append((slice(len(signs)), slice(offset, offset + len(signs)), signs))

    def log_density(self, codes: Array) -> Array:
        """The log density `(n,)`."""
        spins = _spins(codes)
        pairs = np.zeros_like(spins)
        for low, high, signs in self._shifts:
            pairs[:, low] += signs * spins[:, high]
        total = self._constant + self._coupling * (pairs * spins).sum(axis=1, dtype=np.int32)
        result: Array = total + (self._field and self._field * spins.sum(axis=1, dtype=np.int32))
        return result

    def sweep(self, rng: Generator, codes: Array, power: Any) -> None:
        """Update every spin given its neighbours, a colour at a time."""
        spins = _spins(codes)
        needed = self._needed(rng, spins.shape, 1.0 if power is None else power)
        for colour in self._colours:
            near = np.zeros_like(spins)
            for low, high, signs in self._shifts:
                near[:, low] += signs * spins[:, high]
                near[:, high] += signs * spins[:, low]
            spins += colour * (2 * (near >= needed).view(np.int8) - 1 - spins)
        codes.T[...] = spins > 0

    def _needed(self, rng: Generator, shape: tuple[int, ...], power: Any) -> Array:
        """For each spin, the least sum of its neighbours at which its random number turns it up."""
        size = shape[0] * shape[1]
        words = rng.integers(2**64, size=(size + 1) // 2, dtype=np.uint64)
        u = words.view(np.uint32)[:size].reshape(shape)
        sums = np.arange(-self._degree, self._degree + 1)[:, None, None]
        up = expit(2 * (self._coupling * sums + self._field) * np.reshape(power, (-1, 1)))
        needed = np.full(shape, -self._degree, np.int8)
        for cut in np.minimum(up * 2**32, 2**32 - 1).astype(np.uint32):
            needed += (u >= cut).view(np.int8)
        return needed


def _spins(codes: Array) -> Array:
    spins: Array = 2 * np.ascontiguousarray(codes.T) - 1
    return spins
