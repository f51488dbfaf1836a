"""Crank-Nicolson steps about a Student-t mixture that is fitted in burn-in."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import stationarity
from mcframe.adaptation.step_size import walk_factor
from mcframe.adaptation.stuck_chains import stragglers
from mcframe.adaptation.transforms.marginal import Marginal, fit_marginal
from mcframe.core.adaptive import DEFAULT_BURN_IN, AdaptiveProposal, Plan
from mcframe.core.state import Window
from mcframe.core.target import Target
from mcframe.core.types import Array
from mcframe.core.views import View, as_view
from mcframe.proposals.pcn.outlier_move import Nudge
from mcframe.proposals.pcn.tail_checks import lean_into_tails, longest_move, misses_a_tail
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures import student_fit
from mcframe.statistics.mixtures.student import StudentMixture, log_sum

# Acceptance rates of independent draws, at which a fit needs no more work, or little.
CLOSE, FAIR = 0.8, 0.62
_LOCAL_RATE = 0.3
_NUDGED = 0.8  # the share of walks that a nudge replaces
_LONGEST_STEP = 0.8
_TRIAL_POINTS = 128
_FIT_POINTS = 4096
_MOST_COMPONENTS = 8
_SPLIT_UP_TO = 24  # dimensions


@attrs.frozen(eq=False)
class Fitted(AdaptiveProposal):
    """What `CrankNicolson()` becomes.

    A t is a Gaussian whose precision is random. A local step draws the law and the precision given
    x, and takes that Gaussian's Crank-Nicolson step. A leap is an independent draw from the whole
    mixture. Both are reversible for the mixture, so one Hastings term serves both. A walk is a
    plain symmetric step, which frees a chain from a place where the fit's density is far too low.

    Attributes:
        fit: The reference, in warped coordinates if there is a warp.
        warp: Takes the skew and the heavy tails out of single coordinates.
        reach: The longest move in each coordinate. The t's tails would otherwise, now and then,
            hand the user's density an absurd point. The limit is the same both ways, so is sound.
        step: The β of local steps.
        leaps: The share of moves that are leaps.
        walks: The share that are walks.
        jitter: Local steps are shortened at random by up to exp(-jitter), to suit narrow places.
        rate: How often a leap was accepted when it was last tried.
        nudge: Takes the place of most walks, where the target has shown skew or heavy tails.
        sticky: Whether a probe has found a tail of the target far above the fit's.
        temperature: That at which the fit was made.
        fixed_step: Whether the user chose the step, which rules out leaps too.
    """

    fit: StudentMixture
    step: float = 0.5
    leaps: float = 0.0
    walks: float = 0.0
    jitter: float = 0.0
    rate: float = 0.0
    temperature: float = 1.0
    fixed_step: bool = False
    burn_in: int = DEFAULT_BURN_IN
    warp: Marginal | None = None
    reach: Array | None = None
    sticky: bool = False
    nudge: Nudge | None = None

    unconstrained = True

    @classmethod
    def untuned(cls, dimension: int, step: float | None = None) -> "Fitted":
        """The proposal to begin with."""
        fit = StudentMixture.of([1], np.zeros((1, dimension)), [np.ones(dimension)], 4)
        if step is not None:
            return cls(fit, step, fixed_step=True)
        return cls(fit, min(0.5, 1.5 / np.sqrt(dimension)), leaps=0.1, jitter=2.0)

    def propose(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        if self.warp is None:
            y, hastings = self._move(rng, x)
        else:
            z, log_jacobian = self.warp.inverse_and_jacobian(x)
            z, hastings = self._move(rng, z)
            y, log_jacobian_there, _ = self.warp.forward(z)
            hastings += log_jacobian_there - log_jacobian
        if (
            self.reach is not None
            and np.count_nonzero(near := np.abs(y - x) <= self.reach) < y.size
        ):
            far = ~near.all(axis=1)
            y[far], hastings[far] = x[far], -np.inf
        return y, hastings

    def _move(self, rng: Generator, x: Array) -> tuple[Array, Array]:
        fit, n = self.fit, len(x)
        squares = fit.squares(x)
        terms = fit.log_terms(squares)
        here = log_sum(terms)
        choice, length, pick = rng.random((3, n))
        local, walk = choice >= self.leaps, choice >= 1 - self.walks
        own = (np.exp(terms[:-1] - here).cumsum(axis=0) < pick).sum(axis=0)
        laws = np.where(local & ~walk, own, fit.cumulative.searchsorted(pick))
        components, freedom = laws % fit.size, fit.freedom[laws]
        square = squares[0] if fit.size == 1 else squares[components, np.arange(n)]
        variance = (freedom + local * square) / rng.chisquare(freedom + local * fit.dimension)
        step = np.where(local, self.step * np.exp(-self.jitter * length**2), 1.0)
        # Written as a change to x, which keeps its precision when the step is tiny.
        pull, size = step**2 / (1 + np.sqrt(1 - step**2)), step * np.sqrt(variance)
        size = np.where(walk, step * min(2, 2.4 / (self.step * np.sqrt(fit.dimension))), size)
        y = x + (pull * ~walk)[:, None] * (fit.centres[components] - x)
        y += size[:, None] * fit.noise(rng, components)
        hastings = np.where(walk, 0, here - fit.log_density(y))
        if self.nudge is not None:
            rows = np.flatnonzero(choice >= 1 - _NUDGED * self.walks)
            y[rows], hastings[rows] = self.nudge.propose(rng, x[rows])
        return y, hastings

    def adapt(self, rng: Generator, target: Target, window: Window) -> "Fitted":
        fit, log_density = self.fit, window.stats["log_density"]
        behind = np.zeros(len(log_density), bool)
        if fit.size == 1:
            behind = stragglers(log_density, fit.dimension)
        if window.temperature != self.temperature:
            fit = fit.widened(np.sqrt(window.temperature / self.temperature))
        tuned = attrs.evolve(self, fit=fit, temperature=window.temperature)
        tuned = tuned._refitted(window.position[~behind], log_density[~behind]).tried(
            rng, target, window.position, log_density
        )
        unsettled = stationarity.is_unsettled(log_density, fit.dimension, apart=fit.size > 1)
        wanted = min(2 * window.elapsed, 20 * DEFAULT_BURN_IN) if unsettled else 0
        return attrs.evolve(tuned, burn_in=max(self.burn_in, wanted))

    def tried(
        self, rng: Generator, target: Target, position: Array, log_density: Array
    ) -> "Fitted":
        """With the mix of moves set by trying them from the last of these steps. No chain moves."""
        view = as_view(target)
        recent = range(position.shape[1])[::-1][: min(32, -(-_TRIAL_POINTS // len(position)))]

        def chances(proposal: Fitted) -> Array:
            log_ratios = []
            for step in recent:
                y, hastings = proposal.propose(rng, position[:, step])
                log_ratios.append(view.log_density(y) - log_density[:, step] + hastings)
            return np.asarray(np.exp(np.minimum(np.nan_to_num(log_ratios, nan=-np.inf), 0)))

        if self.fixed_step:
            return self
        rate = float(chances(attrs.evolve(self, leaps=1.0, walks=0.0)).mean())
        step = self.step
        for _ in range(8 if rate < CLOSE else 0):
            factor = walk_factor(
                chances(attrs.evolve(self, leaps=0.0, walks=0.0, jitter=0.0, step=step)),
                _LOCAL_RATE,
            )
            step = float(np.clip(step * factor, 1e-30, _LONGEST_STEP))
            if 0.6 < factor < 1.6 or step == _LONGEST_STEP:
                break
        sticky = self.sticky
        if rate > FAIR and self.is_plain and self.reach is not None:
            sticky = misses_a_tail(rng, view, self.fit, position[:, recent], log_density[:, recent])
        plain = self.is_plain and not sticky
        # Walks cost efficiency in the bulk, but only they free a chain from a tail that is missed.
        shares = [0.05, 0.5, 0.7, 0.95] if plain else [0.05, 0.5, 0.6, 0.8]
        rates = [0, 0.1, 0.6, 0.85]
        leaps = float(np.interp(rate, rates, shares))
        walks = (1 - leaps) * float(np.interp(rate, rates, [0.15, 0.3, 0.8, 0.8]))
        jitter = 1.0 if rate > 0.3 else 2.0
        return attrs.evolve(
            self, step=step, leaps=leaps, walks=walks, jitter=jitter, rate=rate, sticky=sticky
        )

    @property
    def is_plain(self) -> bool:
        """Whether the target has shown no skew and no heavy tails."""
        light = self.fit.freedom[: self.fit.size].min() >= 20
        return bool(light and self.warp is None and not self.sticky)

    def _refitted(self, position: Array, log_density: Array) -> "Fitted":
        fit, (chains, _, dimension) = self.fit, position.shape
        x = stationarity.spread_out(position, _FIT_POINTS)
        effective = chains * (1 + 0.7 * float(stationarity.efficiency(x).mean()) * (x.shape[1] - 1))
        warp = self._new_warp(x.reshape(-1, dimension), effective)
        heights = stationarity.spread_out(log_density, _FIT_POINTS)
        if warp is not None:
            z, log_jacobian = warp.inverse_and_jacobian(x.reshape(-1, dimension))
            x, heights = z.reshape(x.shape), heights + log_jacobian.reshape(heights.shape)
        # Tails may only be light where the fit has shown itself to be close.
        freedom = max(10, 2 * dimension)
        if self.rate > FAIR:
            freedom = 150 if warp is None else max(20, 8 * dimension)
        for _ in range(1 if self.rate > CLOSE and warp is None else 2):
            fit = student_fit.refit(fit, x.reshape(-1, dimension), effective, freedom)
        small = dimension <= _SPLIT_UP_TO and chains > 1 and self.temperature == 1
        room = 2 * fit.size <= _MOST_COMPONENTS and effective > 30 * dimension * fit.size
        if self.rate < CLOSE and small and room:
            fit = student_fit.enriched(fit, x, effective, freedom)
        bent = warp is not None or not self.is_plain
        if bent and self.rate > FAIR and small and heights.size >= _FIT_POINTS // 2:
            fit = lean_into_tails(fit, x, heights)
        nudge = (
            Nudge.fitted_to(x.reshape(-1, dimension))
            if bent and small and self.rate > 0.4
            else None
        )
        return attrs.evolve(
            self, fit=fit, warp=warp, nudge=nudge, reach=longest_move(position, fit)
        )

    def _new_warp(self, x: Array, effective: float) -> Marginal | None:
        fit = self.fit
        if fit.size > 1 or self.temperature != 1:
            return self.warp if self.temperature == 1 else None
        # Bending a coordinate that others follow closely would bend the ridge that they lie on.
        loose = roots.marginal_sd(fit.roots[0]) * roots.marginal_sd(fit.inverses[0]) < 3
        return fit_marginal(x, effective, loose)

    def plan_burn_in(self, view: View, elapsed: int) -> Plan:
        return Plan(burn_in=self.burn_in)

    def report_name(self) -> str:
        return "CrankNicolson"
