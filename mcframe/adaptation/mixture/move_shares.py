"""How steps are shared among the moves about a mixture, and how long the local ones are."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    with_parameters,
)
from mcframe.adaptation.mixture.tail_checks import misses_a_tail
from mcframe.adaptation.step_size import walk_factor
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from
from mcframe.proposals.pcn.fitted_mixture import INDEPENDENT_ALONE, PCN_ALONE, FittedMixture, Shares

# Acceptance rates of the independence proposal, by which every rule here judges a fit.
CLOSE = 0.8  # the fit needs no more work
FAIR = 0.6  # it is right in the bulk, so what is left to mend is in the tails
POOR = 0.25  # it cannot be relied on

_STEP_TRIALS = 8  # after one window; each may change the step tenfold or more
SHORTEST_WINDOW = 8  # steps, with fewer than which the last window changes nothing


def is_closing(window: Window) -> bool:
    """Whether this is a short last window, which only lets the chains settle to the final fit."""
    return window.final and window.position.shape[1] < SHORTEST_WINDOW


@attrs.frozen(kw_only=True)
class MoveShares(Adapter):
    """Tunes the moves of `CrankNicolson` by trying them, with no chain moved. It follows the fit.

    One accepted independent draw is worth many local steps, so the share of independence proposals
    is the root of their acceptance rate. As that rises, pCN steps add less. Local steps are then
    left only to free a chain from a tail that the fit misses, which takes a random walk.

    Args:
        trial_points: The proposals in a trial; 96 measure an acceptance rate to about 0.03.
        local_acceptance: The rate at which pCN steps go furthest, about.
        tolerance: Within this factor of the best pCN step, the loss is slight.
        longest_step: A longer pCN step would only repeat the independence proposal.
        least_share: That of any move, which bounds the harm of a rate that misleads.
        tail_share: What is kept for local moves where the target has skew or heavy tails.
        most_overrelaxation: Squares are correlated by its square, which would then begin to show.
    """

    trial_points: int = attrs.field(default=96, validator=counting_from(1))
    local_acceptance: float = 0.3
    tolerance: float = 1.6
    longest_step: float = 0.8
    least_share: float = 0.05
    tail_share: float = 0.25
    most_overrelaxation: float = 0.4

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        return self.adapt(rng, view, tuning, window) if tuning.search else tuning

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        mixture = current_parameters(self, tuning, view.space.dimension, FittedMixture)
        if mixture.reach is None or is_closing(
            window
        ):  # It is only a guess at the scales, or final.
            return tuning
        tried = self.tried(rng, view, mixture, window.position, window.stats["log_density"])
        return tuning.changed(kernel=with_parameters(tuning.kernel, tried))

    def tried(
        self, rng: Generator, view: View, mixture: FittedMixture, position: Array, levels: Array
    ) -> FittedMixture:
        """The moves tuned from the last of some steps, with log densities `(chains, steps)`."""
        if mixture.fixed_step:
            return mixture
        chains, steps = levels.shape
        recent = min(steps, -(-self.trial_points // chains))
        view = view.select(np.repeat(np.arange(chains), recent))
        x, here = position[:, -recent:].reshape(chains * recent, -1), levels[:, -recent:].ravel()

        def chances(shares: Shares, step: float) -> Array:
            pure = attrs.evolve(mixture, shares=shares, step=step, overrelaxation=0.0, jitter=0.0)
            y, hastings = pure.propose(rng, x)
            log_ratios = np.fmax(view.log_density(y) - here + hastings, -np.inf)
            return np.asarray(np.exp(np.minimum(log_ratios, 0)))

        step, misses_tail = mixture.step, mixture.misses_tail
        with view.probing():
            rate = float(chances(INDEPENDENT_ALONE, step).mean())
            for _ in range(_STEP_TRIALS if rate < CLOSE else 0):
                factor = walk_factor(chances(PCN_ALONE, step), self.local_acceptance)
                step = float(np.clip(step * factor, np.finfo(float).eps, self.longest_step))
                if 1 / self.tolerance < factor < self.tolerance or step == self.longest_step:
                    break
            # The tails of a first guess are not worth a look.
            if rate > FAIR and mixture.is_plain and steps > 1:
                misses_tail = misses_a_tail(rng, view, mixture.fit, x, here)
        shares = self._shares(rate, plain=mixture.is_plain and not misses_tail)
        return attrs.evolve(
            mixture,
            step=step,
            shares=shares,
            overrelaxation=self._overrelaxation(shares.independent * rate) if rate > POOR else 0.0,
            jitter=1.0 if rate > POOR else 2.0,
            rate=rate,
            misses_tail=misses_tail,
        )

    def _shares(self, rate: float, *, plain: bool) -> Shares:
        local = self.least_share if plain else self.tail_share
        independent = float(np.clip(np.sqrt(rate), self.least_share, 1 - local))
        walk = (1 - independent) * max(rate, 3 * self.least_share)
        return Shares(independent, 1 - independent - walk, walk)

    def _overrelaxation(self, moving: float) -> float:
        """The ρ that cancels the autocorrelation of chains that move independently this often.

        That is 1 - moving - ρ·moving at lag 1. Rejections come in runs, so ρ is half as much again.
        """
        return min(self.most_overrelaxation, 1.5 * (1 - moving) / max(moving, self.least_share))
