"""A tuned random walk for targets with several modes."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.walk_covariance import WalkCovariance
from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.proposals.walk_shape import WalkShape

_LEAPS = 64  # kept for each walk
_LEAP_SHARE = 0.25


@attrs.frozen(eq=False)
class ModeWalk(Kernel):
    """A Metropolis walk in the shape of one mode, with leaps by the offsets between modes.

    Two draws share a mode if the density does not dip between them. The differences of such pairs
    have the shape of the covariance within a mode, and the walk is tuned on those. The differences
    of the other pairs lead from one mode to another. Either sign is as likely, so a leap is
    symmetric.
    """

    walk: WalkShape
    leaps: Array | None = None

    unconstrained = True
    reversible = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        y, leapt = Walks.of([self]).propose(rng, state.position)
        log_density = as_view(target).log_density(y)
        accepted = accept(rng, log_density - state.log_density)
        return State(
            points.select(accepted, y, state.position),
            np.where(accepted, log_density, state.log_density),
            {"accepted": accepted, "leapt": leapt},
        )

    def adapt(self, rng: Generator, target: Target, window: Window) -> "ModeWalk":
        chains, steps, dimension = window.position.shape
        x, log_density = points.merge_chains(window.position), window.stats["log_density"].ravel()
        i, j = rng.integers(len(x), size=(2, max(400, 20 * dimension)))
        difference = x[j] - x[i]
        between = target.log_density(x[i] + rng.uniform(0.3, 0.7, (len(i), 1)) * difference)
        joined = between > np.minimum(log_density[i], log_density[j]) - 0.5
        within, across = difference[joined], difference[~joined]
        if len(within) < 20 + 3 * dimension:
            within = np.zeros((1, dimension))  # with no spread to go by, only the size is tuned
        walked = window.stats["accepted"][~window.stats["leapt"]]
        if not len(walked):
            return self
        own = attrs.evolve(
            window,
            position=within[rng.integers(len(within), size=(chains, steps))],
            stats={**window.stats, "accepted": np.resize(walked, (chains, steps))},
        )
        leaps = _offsets(rng, across, within) if len(across) > 0.03 * len(i) else None
        return ModeWalk(WalkCovariance().fitted(self.walk, own)[0], leaps)


def _offsets(rng: Generator, across: Array, within: Array) -> Array:
    """Some of the differences `across` modes, each averaged with those that it only errs from."""
    chosen = across[rng.integers(len(across), size=_LEAPS)]
    noise = np.sqrt(2 * np.mean(within**2, axis=0))
    if not np.all(noise > 0):
        return chosen
    every, dimension = np.concatenate([across, -across]), len(noise)
    a, b = chosen / noise, every / noise
    squares = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T
    near = (squares < dimension + 3 * np.sqrt(2 * dimension)).astype(float)
    return np.asarray((chosen + near @ every) / (1 + near.sum(axis=1, keepdims=True)))


class Walks(NamedTuple):
    """Several mode walks as one proposal, in which row r belongs to walk `r % len(factors)`."""

    factors: Array
    leaps: Array
    shares: Array

    @classmethod
    def of(cls, walks: Sequence[ModeWalk]) -> "Walks":
        """The walks' arrays, stacked."""
        none = np.zeros((_LEAPS, len(walks[0].walk.factor)))
        return cls(
            np.stack([each.walk.factor.T for each in walks]),
            np.stack([none if each.leaps is None else each.leaps for each in walks]),
            np.array([0 if each.leaps is None else _LEAP_SHARE for each in walks]),
        )

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        """Symmetric proposals, and which of them are leaps."""
        count, dimension = self.factors.shape[:2]
        noise = rng.standard_normal((count, len(x) // count, dimension))
        step = (noise @ self.factors).swapaxes(0, 1).reshape(x.shape)
        leapt = (rng.random((len(x) // count, count)) < self.shares).ravel()
        if len(rows := np.flatnonzero(leapt)):
            which, sign = np.divmod(rng.integers(2 * _LEAPS, size=len(rows)), 2)
            step[rows] = self.leaps[rows % count, which] * (2 * sign - 1)[:, None]
        return x + step, leapt
