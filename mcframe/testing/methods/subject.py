"""A kernel on a distribution, ready to be stepped from exact draws."""

import copy
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adaptive import Plan, plan_of
from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import view_for
from mcframe.evaluation.views import TargetView, View
from mcframe.kernels.tempering.parallel_tempering import ParallelTempering, at_equilibrium
from mcframe.kernels.tempering.replica_exchange import ReplicaExchange
from mcframe.samplers.mcmc.burn_in import BurnInLoop, checked
from mcframe.samplers.mcmc.phases import BurnIn
from mcframe.testing.fixtures.exact import Temperable
from mcframe.testing.fixtures.exact_draws import WithGradient, exact_draws
from mcframe.testing.fixtures.uses import Case
from mcframe.testing.methods.features import Features
from mcframe.testing.report import Failure

_TUNING_STEPS = 80
_RANKED_DRAWS = 1024


class _ShortBurnIn(BurnIn):
    """The burn-in that the kernel asks for, cut short: a badly tuned kernel must be right too."""

    def length(self, plan: Plan) -> int:
        return min(plan.burn_in, _TUNING_STEPS)


def _copied(state: State) -> State:
    """A copy for a kernel to write into, as it may: a sampler never reads an old state again."""
    result = object.__new__(type(state))
    names = [field.name for field in attrs.fields(type(state))]
    for name in (*names, *getattr(state, "__dict__", ())):
        value = getattr(state, name)
        writable = isinstance(value, np.ndarray) and value.flags.writeable
        object.__setattr__(result, name, value.copy() if writable else value)
    return result


class Subject:
    """A kernel on a distribution.

    Parallel tempering's replicas are drawn exactly where the distribution allows. Any other hidden
    state gets the warm-up that its kernel's plan asks for.

    Attributes:
        view: The plain distribution, in the kernel's coordinates.
        chains: The one size of batch that the kernel takes, if there is only one.
        warm_up: The steps after `start` that bring hidden state to equilibrium.
        steps: The steps taken so far, by all chains together.
    """

    def __init__(
        self,
        rng: Generator,
        kernel: Kernel,
        distribution: Distribution,
        *,
        chains: int | None = None,
        warm_up: int | None = None,
    ) -> None:
        self.rng, self.kernel, self.distribution, self.chains = rng, kernel, distribution, chains
        self.evaluator, self.steps = Evaluator(distribution), 0
        plain = TargetView(self.evaluator)
        self.view = view_for(kernel, plain)
        self._exact = isinstance(distribution, Temperable) and isinstance(
            kernel, ParallelTempering | ReplicaExchange
        )
        self.plan = plan_of(kernel, self.view)
        needed = 0 if self._exact else self.plan.warm_up
        self.warm_up: int = needed if warm_up is None else warm_up
        self._enter(Case(lambda n: plain, lambda n: exact_draws(rng, distribution, n)))

    def under(self, case: Case) -> "Subject":
        """The same kernel on a tempered or conditioned form of the distribution."""
        result = copy.copy(self)
        result._enter(case)  # noqa: SLF001
        return result

    def _enter(self, case: Case) -> None:
        self._case = case
        x = self.draw(_RANKED_DRAWS)
        log_density = self._target(x).log_density(x) if self.view.has_density else None
        if log_density is not None and not np.isfinite(log_density).all():
            where = points.describe(self.own(x), int(np.argmin(log_density)))
            raise InputError(
                f"{type(self.distribution).__name__} drew {where}, where its density is zero or "
                "NaN. Its draws and its density must agree."
            )
        self.features = Features(self.rng, self.own(x), log_density)

    def _target(self, position: Points) -> View:
        """What the kernel is handed, which may differ from one chain of `position` to the next."""
        return view_for(self.kernel, self._case.view(points.count(position)))

    def unstarted(self, position: Points) -> State:
        """A bare state at `position`, in which the kernel has had no say."""
        known = self.view.has_density
        zeros = np.zeros(points.count(position))
        return State(position, self._target(position).log_density(position) if known else zeros)

    def draw(self, n: int) -> Points:
        """Exact draws, in the kernel's coordinates."""
        return points.read_only(self.view.inward(self._case.draw(n)))

    def own(self, position: Points) -> Points:
        """`position` in the space's own coordinates."""
        return self.view.outward(position)[0]

    def start(self, position: Points) -> State:
        """The kernel's state at `position`."""
        kernel: Any = self.kernel
        view = self._target(position)

        def draw_powered(powers: Array) -> Points:
            assert isinstance(self.distribution, Temperable)
            powers = powers / view.temperature
            return view.inward(self.distribution.draw_powered(self.rng, powers, len(powers)))

        state = (
            at_equilibrium(kernel, view, position, draw_powered)
            if self._exact
            else kernel.start(self.rng, view, position)
        )
        return checked(state, position, kernel, "start")

    def step(self, state: State, steps: int = 1, rng: Generator | None = None) -> State:
        """The state `steps` steps later. The one given stays as it is."""
        self.steps += steps * len(state.log_density)
        state, view = _copied(state), self._target(state.position)
        for _ in range(steps):
            state = self.kernel.step(rng or self.rng, view, state)
        return state

    def measure(self, state: State) -> Array:
        """The features of the chains' points."""
        return self.features(self.own(state.position), state.log_density)

    def verify(self, before: State, after: State) -> None:
        """Test what must hold exactly of a state that `step` returned."""
        checked(after, before.position, self.kernel, "step")
        x, space = self.own(after.position), self.distribution.space
        possible, actual = space.contains(x), after.log_density
        if self.view.has_density:
            actual = self.unstarted(after.position).log_density
            possible = actual > -np.inf
        if not possible.all():
            raise Failure(
                "support",
                f"A chain moved to {points.describe(x, int(np.argmin(possible)))}, where the "
                "target is impossible. Such a move must be rejected.",
            )
        fresh = np.isclose(after.log_density, actual, rtol=1e-5, atol=1e-4, equal_nan=True)
        if not fresh.all():
            row = int(np.argmin(fresh))
            raise Failure(
                "cached density",
                f"The state's log density is stale: it holds {after.log_density[row]:.6g} at "
                f"{points.describe(x, row)}, where the target gives {actual[row]:.6g}. Keep the "
                "new value for the chains that moved, and the old one for those that did not.",
            )

    def work(self) -> int:
        """The density's evaluations so far, with gradients at what they cost."""
        weight = self.distribution.cost if isinstance(self.distribution, WithGradient) else 1
        return self.evaluator.tally.evaluations + weight * self.evaluator.tally.gradients

    def tuned(self, chains: int | None) -> Kernel:
        """The kernel after a short burn-in, as a sampler would run it."""
        tuner = BurnInLoop(self.evaluator, self.kernel, (_ShortBurnIn(),))
        n = chains or self.plan.chains
        now = tuner.begin(self.rng, exact_draws(self.rng, self.distribution, n))
        while not tuner.finished(now):
            now = tuner.advance(self.rng, now)
        return now.kernel
