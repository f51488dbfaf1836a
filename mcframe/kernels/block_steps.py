"""Steps that need no gradient, and no fit of all coordinates at once."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import parameters_of
from mcframe.adaptation.adaptive import KernelReport
from mcframe.adaptation.equilibrium import FORGETTING
from mcframe.adaptation.mixture.block_fit import BlockFit
from mcframe.adaptation.self_tuning import SelfTuningKernel
from mcframe.adaptation.stage import Stage
from mcframe.adaptation.staged import Staged
from mcframe.core import points
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.evaluation.views import as_view
from mcframe.kernels.metropolis_hastings import accept
from mcframe.proposals.pcn.fitted_blocks import FittedBlocks


@attrs.frozen(eq=False)
class BlockSteps(SelfTuningKernel):
    """Metropolis-Hastings steps in a few coordinates at a time, each block about its own mixture.

    The errors of a fit add up over its coordinates, so proposals from one fit of them all die out
    as the dimension grows. A block's proposals suffer only from that block's errors. A step updates
    every block once, at one evaluation each, so the costs of unrelated parts of a model add and do
    not multiply. Burn-in takes out linear correlations, and chooses the blocks: see `BlockFit`.
    """

    unconstrained = True
    lockstep = True

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, x, here = as_view(target), state.position, state.log_density
        blocks: FittedBlocks = parameters_of(self) or self._untuned_parameters(x.shape[1])
        z, accepted = blocks.whitening.inverse(x), np.zeros(len(x))
        for block in blocks.parts:
            moved, hastings = block.moves.propose(rng, z[:, block.columns])
            y = x + (moved - z[:, block.columns]) @ block.axes
            there = view.log_density(y)
            taken = accept(rng, there - here + hastings)
            x, here = points.select(taken, y, x), np.where(taken, there, here)
            accepted += taken
        return State(x, here, {"accepted": accepted / len(blocks.parts)})

    def _untuned_parameters(self, dimension: int) -> FittedBlocks:
        return FittedBlocks.untuned(dimension)

    def _staged_burn_in(self, dimension: int) -> Staged:
        return Staged([Stage(self, [BlockFit(), FORGETTING])], search=1)

    def _own_report(self, trace: Trace | None) -> KernelReport:
        choices: dict[str, Any] = {"kernel": type(self).__name__}
        if blocks := parameters_of(self):
            choices["blocks"] = len(blocks.parts)
        return KernelReport(choices, [])
