"""pCN steps and independence proposals, about a Student-t mixture that is fitted in burn-in."""

import bisect
import itertools

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import stationarity
from mcframe.adaptation.adaptive import DEFAULT_BURN_IN, AdaptiveProposal, Plan
from mcframe.adaptation.step_size import walk_factor
from mcframe.adaptation.stuck_chains import stragglers
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.evaluation.views import View, as_view
from mcframe.proposals.pcn import moves, refitting
from mcframe.proposals.pcn.move_shares import (
    CLOSE,
    FAIR,
    POOR,
    Shares,
    overrelaxation_for,
    shares_for,
)
from mcframe.proposals.pcn.tail_checks import longest_move, misses_a_tail
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.transforms.marginal import Marginal

_INDEPENDENT, _PCN = Shares(1.0, 0.0), Shares(0.0, 1.0)
_LOCAL_RATE = 0.3  # the acceptance rate at which pCN steps go furthest, about
_LONGEST_STEP = 0.8  # a longer one would only repeat the independence proposal
_TRIAL_POINTS = 96  # which measure an acceptance rate to about 0.03
_STEP_TRIALS = 8  # after one window; each may change the step tenfold or more
_LIGHT = 20  # degrees of freedom, from which tails are not heavy
_LONGEST_BURN_IN = 20_000


@attrs.frozen(eq=False)
class Fitted(AdaptiveProposal):
    """What `CrankNicolson()` becomes: one of the `moves`, chosen at random.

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
        sticky: Whether a probe has found a tail of the target far above the fit's.
        lockstep: Whether all chains make the same kind of move at a step, which is quicker.
    """

    fit: StudentMixture
    step: float = 0.5
    shares: Shares = _PCN
    overrelaxation: float = 0.0
    jitter: float = 0.0
    rate: float = 0.0
    temperature: float = 1.0
    fixed_step: bool = False
    burn_in: int = DEFAULT_BURN_IN
    marginal: Marginal | None = None
    reach: Array | None = None
    sticky: bool = False
    lockstep: bool = False

    unconstrained = True

    @classmethod
    def untuned(cls, dimension: int, step: float | None = None) -> "Fitted":
        """The proposal to begin with."""
        fit = StudentMixture.of([1], np.zeros((1, dimension)), [np.ones(dimension)], 4)
        if step is not None:
            return cls(fit, step, fixed_step=True)
        return cls(fit, min(0.5, 1.5 / np.sqrt(dimension)), Shares(0.1, 0.9), jitter=2.0)

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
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
        return bool(light and self.marginal is None and not self.sticky)

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Fitted":
        fit, log_density = self.fit, window.stats["log_density"]
        # Among several modes, a chain that is far below the others may be in a wide one.
        used = ~(stragglers(log_density, fit.dimension) & (fit.size == 1))
        if window.temperature != self.temperature:
            fit = fit.widened(np.sqrt(window.temperature / self.temperature))
        tuned = attrs.evolve(self, fit=fit, temperature=window.temperature)
        tuned = tuned.refitted(window.position[used], log_density[used])
        tuned = tuned.tried(rng, target, window.position, log_density)
        unsettled = stationarity.is_unsettled(log_density, fit.dimension, apart=fit.size > 1)
        wanted = min(2 * window.elapsed, _LONGEST_BURN_IN) if unsettled else 0
        return attrs.evolve(tuned, burn_in=max(self.burn_in, wanted))

    def refitted(self, position: Array, log_density: Array) -> "Fitted":
        """With the map and the mixture fitted to these steps of the chains."""
        fit, draws, cold = (
            self.fit,
            refitting.WindowDraws.of(position, log_density),
            self.temperature == 1,
        )
        # Several components were fitted in the present map, and would not suit another. Where a
        # plain fit is close, any skew in a window is more likely to be chance.
        marginal = None if not cold else self.marginal
        if cold and fit.size == 1 and not (self.is_plain and self.rate >= CLOSE):
            marginal = refitting.marginal_for(fit, draws)
        draws, plain = draws.through(marginal), self.is_plain and marginal is None
        freedom = refitting.lightest_tails(self.rate, fit.dimension, mapped=marginal is not None)
        # While it cools, the target changes too fast for more components to pay.
        new = refitting.refitted(fit, draws, freedom, thorough=cold and self.rate < CLOSE)
        if self.rate > FAIR and plain:
            new = refitting.most_even(fit, new, draws)
        elif self.rate > FAIR and cold:
            new = refitting.leaning_into_tails(new, draws)
        return attrs.evolve(self, fit=new, marginal=marginal, reach=longest_move(position, new))

    def tried(
        self, rng: Generator, target: Target, position: Array, log_density: Array
    ) -> "Fitted":
        """With the moves tuned by trying them from the last of these steps. No chain moves."""
        if self.fixed_step:
            return self
        chains, steps = log_density.shape
        recent = min(steps, -(-_TRIAL_POINTS // chains))
        view = as_view(target).select(np.repeat(np.arange(chains), recent))
        x, here = (
            position[:, -recent:].reshape(chains * recent, -1),
            log_density[:, -recent:].ravel(),
        )

        def chances(shares: Shares, step: float) -> Array:
            pure = attrs.evolve(self, shares=shares, step=step, overrelaxation=0.0, jitter=0.0)
            y, hastings = pure.propose(rng, x)
            log_ratios = np.fmax(view.log_density(y) - here + hastings, -np.inf)
            return np.asarray(np.exp(np.minimum(log_ratios, 0)))

        step, sticky = self.step, self.sticky
        with view.probing():
            rate = float(chances(_INDEPENDENT, step).mean())
            for _ in range(_STEP_TRIALS if rate < CLOSE else 0):
                factor = walk_factor(chances(_PCN, step), _LOCAL_RATE)
                step = float(np.clip(step * factor, np.finfo(float).eps, _LONGEST_STEP))
                # Within such a factor of the best step, the loss is slight.
                if 1 / 1.6 < factor < 1.6 or step == _LONGEST_STEP:
                    break
            # The tails of a first guess are not worth a look.
            if rate > FAIR and self.is_plain and steps > 1:
                sticky = misses_a_tail(rng, view, self.fit, x, here)
        shares = shares_for(rate, plain=self.is_plain and not sticky)
        return attrs.evolve(
            self,
            step=step,
            shares=shares,
            overrelaxation=overrelaxation_for(shares.independent * rate) if rate > POOR else 0.0,
            jitter=1.0 if rate > POOR else 2.0,
            rate=rate,
            sticky=sticky,
        )

    def exploring(self) -> "Fitted":
        """The same about a wider mixture with heavier tails, for a window of burn-in.

        Chains seldom go where a fit is too low, so one that is refitted to its own draws confirms
        itself, and may never reach the end of a curved ridge. A poor fit has no draws to spare.
        """
        fit = self.fit
        if self.rate <= POOR or fit.dimension > refitting.LOW_DIMENSIONS:
            return self
        # Each change adds about as much to the radius as its own spread does.
        heavier = fit.changed(freedom=np.minimum(fit.freedom[: fit.size], max(3, fit.dimension)))
        return attrs.evolve(self, fit=heavier.widened(1 + 0.5 / np.sqrt(fit.dimension)))

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=self.burn_in)

    def report_name(self) -> str:
        return "CrankNicolson"
