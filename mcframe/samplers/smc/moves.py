"""The moves that particles make on a continuous space when no kernel is given."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.core.views import View, as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.proposals.fitted import Fitted
from mcframe.statistics.cluster_tree import fit_cloud

_TRIAL = 256  # particles on which the size of the moves is tried


@attrs.frozen(eq=False)
class Parted(State):
    """A state that knows the two terms of its log density, which saves evaluating them again."""

    parts: Array = attrs.field(kw_only=True)  # (n, 2): the prior's, and the powered likelihood's


@attrs.frozen(eq=False)
class FittedMoves(Kernel):
    """Crank-Nicolson steps about a mixture fitted to the particles, and leaps between its parts."""

    proposal: Fitted | None = None

    unconstrained = True
    reversible = True

    def start(self, rng: Generator, target: Target, position: Array) -> Parted:
        return self.known(position, *as_view(target).log_parts(position))

    @staticmethod
    def known(position: Array, prior: Array, likelihood: Array) -> Parted:
        """The state at points whose log density is known in its two terms."""
        return Parted(position, prior + likelihood, parts=np.column_stack([prior, likelihood]))

    def step(self, rng: Generator, target: Target, state: State) -> Parted:
        assert isinstance(state, Parted)
        proposal = self.proposal or Fitted.untuned(state.position.shape[1])
        y, hastings = proposal.propose(rng, state.position)
        there = self.start(rng, target, y)
        accepted = accept(rng, there.log_density - state.log_density + hastings)
        position = points.select(accepted, y, state.position)
        parts = points.select(accepted, there.parts, state.parts)
        return Parted(position, parts[:, 0] + parts[:, 1], {"accepted": accepted}, parts=parts)

    def fitted_to(
        self, rng: Generator, view: View, state: State, effective: float
    ) -> "FittedMoves":
        """The moves for particles just resampled, which are worth `effective` independent ones."""
        before = self.proposal or Fitted.untuned(state.position.shape[1])
        proposal = attrs.evolve(before, fit=fit_cloud(state.position, effective))
        some = slice(None, None, max(1, len(state.position) // _TRIAL))
        return FittedMoves(
            proposal.tried(rng, view, state.position[some, None], state.log_density[some, None])
        )

    def _report(self) -> dict[str, object]:
        return {"kernel": "MetropolisHastings(CrankNicolson)"}
