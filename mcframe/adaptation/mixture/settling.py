"""When the fitting of a mixture may stop."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    with_parameters,
)
from mcframe.adaptation.mixture import refitting
from mcframe.adaptation.mixture.move_shares import CLOSE, FAIR, POOR
from mcframe.core.state import Window
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from
from mcframe.proposals.pcn.fitted_mixture import FittedMixture


@attrs.frozen(kw_only=True)
class MixtureSettling(Adapter):
    """Prolongs burn-in until more fitting of the mixture would be wasted. It follows `MoveShares`.

    Each chain must have had some effective draws: a few if a plain fit is close, and otherwise
    enough to reach into the tails. Nor may the chains still be spreading, or mixing faster.

    Until then, the chains explore about a wider mixture with heavier tails. They seldom go where a
    fit is too low, so one that is refitted to its own draws would confirm itself, and might never
    reach the end of a curved ridge.

    Args:
        if_close: The effective draws of each chain that a plain, close fit needs.
        if_fair: Those that a plain, fair one needs.
        otherwise: Those that any other needs.
        chains: The number of chains that these suit. Fewer need more each.
        gain: The factor in efficiency, from one window to the next, which shows that fitting pays.
    """

    if_close: float = 3
    if_fair: float = 8
    otherwise: float = 24
    chains: int = attrs.field(default=32, validator=counting_from(1))
    gain: float = 1.2

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        mixture = current_parameters(self, tuning, view.space.dimension, FittedMixture)
        return tuning.remembering(first_components=mixture.fit.size)

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        if window.final or window.temperature != 1:
            return tuning.changed(unsettled=True)
        mixture, x = (
            current_parameters(self, tuning, view.space.dimension, FittedMixture),
            window.position,
        )
        efficiency = float(equilibrium.efficiency(x).min())
        spread = np.abs(x - x.mean(axis=(0, 1))).mean(axis=(0, 1))
        experience = efficiency * tuning.age(window) / -(-self.chains // len(x))
        # A new component is a sign of a curve, along which the fit may yet have to grow.
        unsplit = mixture.fit.size == tuning.memory.get("first_components", 1)
        if mixture.is_plain and unsplit and mixture.rate >= FAIR:
            done = experience >= (self.if_close if mixture.rate >= CLOSE else self.if_fair)
        else:
            # Chains that are still finding a tail spread by more than three standard errors.
            noise = np.sqrt(2 / (1 + efficiency * window.stats["log_density"].size))
            spreading = np.any(spread > (1 + 3 * noise) * tuning.memory.get("spread", 0.0))
            faster = efficiency > self.gain * tuning.memory.get("efficiency", 0.0)
            improving = faster and mixture.rate < FAIR
            done = experience >= self.otherwise and not spreading and not improving
        tuning = tuning.remembering(efficiency=efficiency, spread=spread).changed(
            unsettled=not done
        )
        # A poor fit has no draws to spare.
        if tuning.unsettled and mixture.rate > POOR and x.shape[2] <= refitting.LOW_DIMENSIONS:
            return tuning.changed(provisional=with_parameters(tuning.kernel, _widened(mixture)))
        return tuning


def _widened(mixture: FittedMixture) -> FittedMixture:
    """Each of the two changes adds about as much to the radius as its own spread does."""
    fit = mixture.fit
    heavier = fit.changed(freedom=np.minimum(fit.freedom[: fit.size], max(3, fit.dimension)))
    return attrs.evolve(mixture, fit=heavier.widened(1 + 0.5 / np.sqrt(fit.dimension)))
