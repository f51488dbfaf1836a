"""Metropolis-Hastings moves about a fitted mixture, which report the kind of each move."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import AdaptiveKernel
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Array
from mcframe.evaluation.views import as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.proposals.pcn import moves
from mcframe.statistics.mixtures.student import StudentMixture

INDEPENDENT, CRANK_NICOLSON, WALK = range(3)  # the values of `stats["move"]`


@attrs.frozen(eq=False)
class PseudoMarginalMoves(AdaptiveKernel):
    """Each chain proposes an independent draw of `fit`, a pCN step about it, or a random walk's.

    `stats["move"]` says which, so that each can be tuned from the chains' own steps. The default
    for an exact density spends trial evaluations on that, and trusts their values.

    Attributes:
        fit: A Student-t mixture. None until burn-in has fitted one.
        shares: The chance of each move.
        pcn_step: The β of pCN steps.
        walk_step: The size of the walk's steps, in units of the fit's scale.
    """

    fit: StudentMixture | None = None
    shares: tuple[float, ...] = (1 / 3, 1 / 3, 1 / 3)
    pcn_step: float = 0.5
    walk_step: float = 1.0

    unconstrained = True
    reversible = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        x, here = state.position, state.log_density
        kinds = np.cumsum(self.shares[:-1]).searchsorted(rng.random(len(x))).astype(np.int8)
        y, hastings = np.empty(x.shape), np.empty(len(x))
        for kind in np.unique(kinds):
            rows = kinds == kind
            y[rows], hastings[rows] = self._propose(rng, kind, x[rows])
        there = as_view(target).log_density(y)
        accepted = accept(rng, there - here + hastings)
        return State(
            np.where(accepted[:, None], y, x),
            np.where(accepted, there, here),
            {"accepted": accepted, "move": kinds},
        )

    def _propose(self, rng: Generator, kind: int, x: Array) -> tuple[Array, Array]:
        assert self.fit is not None
        if kind == INDEPENDENT:
            return moves.independent(rng, self.fit, x, 0.0)
        if kind == CRANK_NICOLSON:
            return moves.crank_nicolson(rng, self.fit, x, np.full(len(x), self.pcn_step))
        return moves.local_walk(rng, self.fit, x, np.full(len(x), self.walk_step))

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        return {
            "kernel": "PseudoMarginalMoves",
            "components": self.fit.size if self.fit else 0,
            "independent_share": self.shares[INDEPENDENT],
        }, []
