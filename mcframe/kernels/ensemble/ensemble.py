"""What the ensemble kernels share: moving half the chains by the other half, and their burn-in."""

from abc import abstractmethod

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.stationarity import is_climbing, stragglers
from mcframe.core.errors import InputError
from mcframe.core.kernel import DEFAULT_BURN_IN, DEFAULT_CHAINS, Kernel
from mcframe.core.state import State, Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.core.views import as_view
from mcframe.kernels.metropolis_hastings import accept

_MOST_GROWTH = 20  # the longest burn-in, as a multiple of the shortest


class Ensemble(Kernel):
    """Splits the chains in two at random, and moves each half by the other in turn.

    While one half is held still, the moves of the other are independent Metropolis-Hastings steps
    (Foreman-Mackey, Hogg, Lang and Goodman 2013). Either half is as likely to go first, which makes
    the whole step reversible.
    """

    unconstrained = True
    reversible = True
    ensemble = True

    @abstractmethod
    def _propose(self, rng: Generator, x: Array, others: Array) -> tuple[Array, Array | float]:
        """New points for `x`, made from `others`, and the Hastings term."""

    @abstractmethod
    def _shortest_burn_in(self, dimension: int) -> int:
        """Steps enough to forget the start on a Gaussian, once the mass is found."""

    def start(self, rng: Generator, target: Target, position: Array) -> State:
        _require_spread(position, type(self).__name__)
        return State(position, as_view(target).log_density(position))

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, n = as_view(target), len(state.position)
        x, log_density = np.array(state.position, dtype=float), state.log_density.copy()
        accepted = np.zeros(n, dtype=bool)
        order, middle = rng.permutation(n), (n + int(rng.random() < 0.5)) // 2
        first, second = order[:middle], order[middle:]
        for moving, still in ((first, second), (second, first)):
            y, hastings = self._propose(rng, x[moving], x[still])
            proposed = view.select(moving).log_density(y)
            taken = accept(rng, proposed - log_density[moving] + hastings)
            rows = moving[taken]
            x[rows], log_density[rows], accepted[rows] = y[taken], proposed[taken], True
        return State(x, log_density, {"accepted": accepted})

    def adapt(self, rng: Generator, target: Target, window: Window) -> Kernel:
        return _Settling(self).adapt(rng, target, window)

    def _chains(self, target: Target) -> int:
        return max(DEFAULT_CHAINS, 3 * target.space.dimension)

    def _restart(self, rng: Generator, target: Target, position: Array, previous: State) -> State:
        return State(position, as_view(target).log_density(position))


@attrs.frozen(eq=False)
class _Settling(Ensemble):
    """The same moves, with a burn-in that lasts until well after the ensemble has settled."""

    moves: Ensemble
    burn_in: int = DEFAULT_BURN_IN

    def start(self, rng: Generator, target: Target, position: Array) -> State:
        return self.moves.start(rng, target, position)

    def adapt(self, rng: Generator, target: Target, window: Window) -> Kernel:
        dimension = window.position.shape[2]
        least = max(DEFAULT_BURN_IN, self._shortest_burn_in(dimension))
        burn_in = max(self.burn_in, least)
        if not _has_settled(window):
            burn_in = max(burn_in, min(window.elapsed + least, _MOST_GROWTH * least))
        return _Settling(self.moves, burn_in)

    def _propose(self, rng: Generator, x: Array, others: Array) -> tuple[Array, Array | float]:
        return self.moves._propose(rng, x, others)

    def _shortest_burn_in(self, dimension: int) -> int:
        return self.moves._shortest_burn_in(dimension)

    def _burn_in(self) -> int:
        return self.burn_in

    def _regroup(self, rng: Generator, target: Target, window: Window, state: State) -> Array:
        """Bring back stragglers: far from the rest, a chain is offered no move that it can take."""
        behind = _left_behind(window) & (window.elapsed >= DEFAULT_BURN_IN // 2)
        x = np.array(state.position)
        if 0 < behind.sum() <= len(x) // 2:
            # A point that another chain has since left is no duplicate, so the spread is kept.
            y = x.copy()
            y[behind] = window.position[
                rng.choice(np.flatnonzero(~behind), behind.sum(), replace=False), 0
            ]
            better = behind & (as_view(target).log_density(y) > state.log_density)
            x[better] = y[better]
        return x

    def _report(self) -> dict[str, object]:
        return self.moves._report()


def _left_behind(window: Window) -> Array:
    return stragglers(window.stats["log_density"], window.position.shape[2])


def _has_settled(window: Window) -> bool:
    """Whether the window ends with the centre, spread and density that it began with."""
    chains, _, dimension = window.position.shape
    if _left_behind(window).any() or is_climbing(window.stats["log_density"], dimension):
        return False
    ends = window.position[:, [0, -1]]
    low, centre, high = np.quantile(ends, [0.2, 0.5, 0.8], axis=0)
    width, noise = high - low, 6 / np.sqrt(chains)
    moved = np.abs(centre[1] - centre[0]) > noise * width.mean(axis=0)
    resized = width.max(axis=0) > np.exp(noise) * width.min(axis=0)
    return not (moved | resized).any()


def _require_spread(x: Array, name: str) -> None:
    """Refuse chains that lie in a subspace, which no move made from their positions can leave."""
    if np.ndim(x) != 2:
        raise InputError(
            f"{name} works on flat points (chains, dimension), not on shape {np.shape(x)}. Run it "
            "through mc.Sampler, which maps any continuous space to those."
        )
    chains, dimension = x.shape
    if chains < (least := max(4, 2 * dimension)):
        raise InputError(
            f"{name} moves each chain by the others, so in {dimension} dimensions it needs at "
            f"least {least} chains, not {chains}. Raise chains, or leave it out."
        )
    # Nearly always a few chains settle the matter, which keeps this cheap for a large batch.
    if _rank(x[: 2 * least]) < dimension and (rank := _rank(x)) < dimension:
        where = f"span only {rank} of the {dimension} dimensions" if rank else "are at one point"
        raise InputError(
            f"{name} cannot move a degenerate ensemble: the {chains} chains {where}, and its "
            "moves are made from their differences. Add a little independent noise to every "
            "coordinate of init, or leave init out."
        )


def _rank(x: Array) -> int:
    """The dimension of the points' affine hull, whatever the coordinates' units."""
    differences = (x - x[0]) / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    rounding = 4 * np.finfo(float).eps * np.sqrt(x.size)
    return int(np.linalg.matrix_rank(differences, tol=rounding))
