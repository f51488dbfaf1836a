"""What the ensemble kernels share: moving half the chains by the other half, and their burn-in."""

from abc import abstractmethod

import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import DEFAULT_BURN_IN, DEFAULT_CHAINS
from mcframe.adaptation.equilibrium import Equilibrium
from mcframe.adaptation.schedule import BurnInSchedule
from mcframe.adaptation.self_tuning import SelfTuningKernel
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.core.errors import InputError
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.kernels.metropolis_hastings import accept


class Ensemble(SelfTuningKernel):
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

    def _staged_burn_in(self, dimension: int) -> Staged:
        # The moves need no tuning, but burn-in goes on for `least` steps after they have settled.
        least = max(DEFAULT_BURN_IN, self._shortest_burn_in(dimension))
        schedule = BurnInSchedule(shortest=least, longest=20 * least, growth=1, settling=least)
        # Far from the rest, a chain is offered no move that it can take.
        stage = Stage(self, [Equilibrium(rescue_after=DEFAULT_BURN_IN // 2)], schedule=schedule)
        return Staged([stage], chains=max(DEFAULT_CHAINS, 3 * dimension))

    def restart_chains(
        self, rng: Generator, view: View, state: State, previous: State | None
    ) -> State:
        if previous is None:
            _require_spread(state.position, type(self).__name__)
        return state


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
