"""The default kernel of a graphical model."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import adaptive
from mcframe.adaptation.adaptive import DEFAULT_CHAINS, AdaptiveKernel
from mcframe.core import points
from mcframe.core.copying import replaced
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.target import Target
from mcframe.core.trace import Trace
from mcframe.core.types import Points
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import TargetView, View, as_view
from mcframe.graphical.mcmc.plan import SweepPlan, plan_for
from mcframe.graphical.models.model import Coded, as_model, coded
from mcframe.graphical.models.query import CHEAP
from mcframe.inputs.validation import counting_from, one_of

_EXACT_CHAINS = 128  # independent draws need no burn-in, so more chains cost nothing extra
_FEWEST_CHAINS = 4
_CODES_PER_STEP = 2**17
_BURN_IN = 300


@attrs.frozen
class Gibbs(AdaptiveKernel):
    """Gibbs sampling on a graphical model, in blocks as large as a cheap tree allows.

    If the whole model fits a tree, each step is an exact, independent draw. If not, a step updates
    every variable given its Markov blanket, and adds moves that zeros and strong couplings cannot
    trap: an exact draw of a large block, and a move of the whole network. `trace.info["moves"]`
    names those chosen:

    - `exact`: the whole network, and no other move, if its tree has at most `max_entries` entries
      and 5,000 variables.
    - `sites`: otherwise, always. Independent variables and all chains are drawn at once.
    - `blocks`: one of several large blocks, which keep together the variables that zeros or strong
      tables tie. Left out for two-state pairwise models that are weak, unfrustrated or above 5,000
      variables.
    - `prior`: for a directed network, a whole one proposed by likelihood weighting.
    - `relabelling`: for an undirected network that is not two-state and pairwise, a proposed swap
      of two states in every variable.
    - `clusters`: for a two-state pairwise model with strong couplings, Swendsen and Wang's move.

    Chains start from states that fit the evidence. In a Bayesian network, variables with no
    evidence below them are left out of the moves, and drawn exactly afterwards. Burn-in is one step
    for `exact`, and otherwise 300. A tempered step costs much more than an exact one.

    Args:
        scan: `"systematic"` makes each move once, in order. `"random"` makes as many, each chosen
            at random, which keeps detailed balance.
        max_entries: The most table entries that a tree may hold. 0 leaves only the updates of one
            variable at a time.
    """

    scan: str = attrs.field(
        default="systematic", kw_only=True, validator=one_of("systematic", "random")
    )
    max_entries: int = attrs.field(default=CHEAP, kw_only=True, validator=counting_from(0))
    # The names of the moves, for the report, once `prepare_chains` has shown the kernel its model.
    _moves: str | None = attrs.field(default=None, init=False, eq=False, repr=False)

    lockstep = True

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return self.scan == "random"

    def step(self, rng: Generator, target: Target, state: State) -> State:
        view, model = _unwrapped(target)
        if not isinstance(target, Mapped):
            return self._move(rng, view, model, state, self.scan)
        # The wrapper changes the density, so a reversible move is a Metropolis proposal for it.
        moved = self._move(rng, view, model, state, "random")
        log_density = target.log_density(moved.position)
        gain = log_density - moved.log_density + view.log_density(state.position)
        accepted = gain - state.log_density > -rng.standard_exponential(len(gain))
        return State(
            points.select(accepted, moved.position, state.position),
            np.where(accepted, log_density, state.log_density),
        )

    def _move(
        self, rng: Generator, view: TargetView, model: Coded, state: State, scan: str
    ) -> State:
        power = _power(view)
        plan = self._plan(model, scan, power)
        codes = model.encode(state.position)
        view.evaluator.tally.spend(codes.shape[1])
        moves = [move for kind in plan.moves.values() for move in kind]
        if scan == "random" and moves:
            moves = [moves[each] for each in rng.integers(len(moves), size=len(moves))]
        for move in moves:
            move(rng, codes, power)
        if plan.collapsed:
            model.query.complete(rng, codes)
        log_density = plan.log_density(codes)
        return State(model.decode(codes), log_density if power is None else log_density * power)

    def _plan(self, model: Coded, scan: str, power: Any = None) -> SweepPlan:
        return plan_for(
            model.query, self.max_entries, tempered=power is not None, reversible=scan == "random"
        )

    def plan_burn_in(self, view: View, elapsed: int) -> adaptive.Plan:
        model = _unwrapped(view)[1]
        exact = "exact" in self._plan(model, self.scan).moves
        most = _EXACT_CHAINS if exact else DEFAULT_CHAINS
        affordable = 1 << (_CODES_PER_STEP // len(model.query.known)).bit_length() >> 1
        chains = min(most, max(_FEWEST_CHAINS, affordable))
        return adaptive.Plan(
            chains=chains, burn_in=1 if exact and view.whole else _BURN_IN, tunes=False
        )

    def prepare_chains(self, rng: Generator, view: View, position: Points) -> tuple[Kernel, Points]:
        kinds = self._plan(_unwrapped(view)[1], self.scan).moves
        return replaced(self, _moves=", ".join(kinds)), position

    def report_run(self, trace: Trace | None) -> tuple[dict[str, Any], list[str]]:
        moves = {} if self._moves is None else {"moves": self._moves}
        return {"kernel": "graphical.Gibbs", "scan": self.scan, **moves}, []


def _unwrapped(target: Target) -> tuple[TargetView, Coded]:
    view = as_view(target)
    while isinstance(view, Mapped) and view.space is view.inner.space:
        view = view.inner
    if not isinstance(view, TargetView):
        raise InputError(
            "graphical.Gibbs updates a whole network, so it cannot be one block of mc.Gibbs. Give "
            "it to the Sampler itself, or combine it with others in mc.Cycle."
        )
    return view, coded(as_model(view.evaluator.target))


def _power(view: TargetView) -> Any:
    """What the view raises the density to, or None for 1. It is never 0: zeros must stay zeros."""
    if view.power is None and view.heat == 1:
        return None
    return np.maximum((1.0 if view.power is None else view.power) / view.heat, 1e-300)
