"""The tuned parameters of `CrankNicolson`: a Student-t mixture, and the moves about it."""

import bisect
import itertools
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.types import Array
from mcframe.proposals.pcn import moves
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.transforms.marginal import Marginal

_LIGHT = 20  # degrees of freedom, from which tails are not heavy


class Shares(NamedTuple):
    """The chance of each move. They sum to 1."""

    independent: float
    crank_nicolson: float
    walk: float = 0.0


INDEPENDENT_ALONE, PCN_ALONE = Shares(1.0, 0.0), Shares(0.0, 1.0)


@attrs.frozen(eq=False)
class FittedMixture:
    """A reference distribution, and a proposal that makes one of the `moves` about it at random.

    Attributes:
        fit: The reference, in the working coordinates of `marginal` if there is one.
        step: The β of pCN steps.
        jitter: Local steps are shortened at random by up to exp(-jitter), to suit narrow places.
        rate: How often the independence proposal was accepted, when it was last tried.
        temperature: That at which the fit was made.
        fixed_step: Whether the user chose the step, which rules out the other moves.
        marginal: Takes the skew and the heavy tails out of single coordinates.
        reach: The longest move in each coordinate. The t's tails would otherwise, now and then,
            hand the user's density an absurd point. The limit is the same both ways, so is sound.
        misses_tail: Whether a probe has found a tail of the target far above the fit's.
        lockstep: Whether all chains make the same kind of move at a step, which is quicker.
    """

    fit: StudentMixture
    step: float = 0.5
    shares: Shares = PCN_ALONE
    overrelaxation: float = 0.0
    jitter: float = 0.0
    rate: float = 0.0
    temperature: float = 1.0
    fixed_step: bool = False
    marginal: Marginal | None = None
    reach: Array | None = None
    misses_tail: bool = False
    lockstep: bool = False

    @classmethod
    def untuned(cls, dimension: int, step: float | None = None) -> "FittedMixture":
        """The proposal to begin with."""
        fit = StudentMixture.of([1], np.zeros((1, dimension)), [np.ones(dimension)], 4)
        if step is not None:
            return cls(fit, step, fixed_step=True)
        return cls(fit, min(0.5, 1.5 / np.sqrt(dimension)), Shares(0.1, 0.9), jitter=2.0)

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        """New points, and their Hastings terms."""
        if self.marginal is None:
            y, hastings = self._any_move(rng, x)
        else:
            z, log_jacobian = self.marginal.inverse_and_jacobian(x)
            z, hastings = self._any_move(rng, z)
            y, log_jacobian_there, _ = self.marginal.forward(z)
            hastings += log_jacobian_there - log_jacobian
        if (
            self.reach is not None
            and np.count_nonzero(near := np.abs(y - x) <= self.reach) < y.size
        ):
            far = ~near.all(axis=1)
            y[far], hastings[far] = x[far], -np.inf
        return y, hastings

    def _any_move(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        ends = list(itertools.accumulate(self.shares[:-1]))
        if self.lockstep:
            return self._move(rng, bisect.bisect(ends, rng.random()), x)
        kinds = np.searchsorted(ends, rng.random(len(x)), side="right")
        y, hastings = np.empty(x.shape), np.empty(len(x))
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            rows = kinds == kind
            y[rows], hastings[rows] = self._move(rng, kind, x[rows])
        return y, hastings

    def _move(self, rng: Generator, kind: int, x: Array) -> tuple[Array, Array]:
        name = Shares._fields[kind]
        if name == "independent":
            return moves.independent(rng, self.fit, x, self.overrelaxation)
        shortening = np.exp(-self.jitter * rng.random(len(x)) ** 2)
        if name == "crank_nicolson":
            return moves.crank_nicolson(rng, self.fit, x, self.step * shortening)
        # The best walk on the fit itself, unless short pCN steps show the target to be narrower.
        size = min(2.4 / np.sqrt(self.fit.dimension), 2 * self.step)
        return moves.walk(rng, self.fit, x, size * shortening)

    @property
    def is_plain(self) -> bool:
        """Whether the target has shown no skew and no heavy tails."""
        light = self.fit.freedom[: self.fit.size].min() >= _LIGHT
        return bool(light and self.marginal is None and not self.misses_tail)
