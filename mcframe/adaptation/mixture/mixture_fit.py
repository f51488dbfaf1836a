"""The rule that fits a mixture to the chains."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    parameters_of,
    with_parameters,
)
from mcframe.adaptation.first_scales import first_scales
from mcframe.adaptation.mixture import refitting
from mcframe.adaptation.mixture.move_shares import CLOSE, FAIR, is_closing
from mcframe.adaptation.mixture.tail_checks import longest_move
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.statistics.mixtures import student_fit
from mcframe.statistics.mixtures.student import StudentMixture


@attrs.frozen(kw_only=True)
class MixtureFit(Adapter):
    """Fits the Student-t mixture of `CrankNicolson` to each window, by expectation-maximisation.

    It begins with a component at each mode, if there was a search, and otherwise with each
    coordinate's order of magnitude. A fit of one component is made in coordinates from which skew
    has been taken. Components are split while the fit is not close and held-out chains gain by it.

    Args:
        most_components: The number up to which components are split.
        draws_to_split: The effective draws that a split needs, for each dimension and component.
        split_up_to: The dimension beyond which a window cannot pay for more covariances.
    """

    most_components: int = attrs.field(default=8, validator=counting_from(1))
    draws_to_split: float = 30
    split_up_to: int = refitting.LOW_DIMENSIONS

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        mixture = current_parameters(self, tuning, view.space.dimension, FittedMixture)
        if not tuning.search or tuning.transform.layers:
            return tuning
        started = starting_from(mixture, tuning.search.mixture(), window.position[:, -1:], view)
        return tuning.changed(kernel=with_parameters(tuning.kernel, started))

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        mixture = current_parameters(self, tuning, view.space.dimension, FittedMixture)
        if is_closing(window) and parameters_of(tuning.kernel):
            return tuning
        fit, levels, last = mixture.fit, window.stats["log_density"], window.position[:, -1]
        cooled = attrs.evolve(mixture, temperature=window.temperature)
        if not parameters_of(tuning.kernel) and np.any((scales := first_scales(view, last)) != 1):
            # The mixture moves only toward draws that vary, and at a wrong scale none do.
            fit = fit.changed(centres=np.median(last, axis=0, keepdims=True), scales=[scales])
            guess = attrs.evolve(cooled, fit=fit)
            return tuning.changed(kernel=with_parameters(tuning.kernel, guess), unsettled=True)
        if window.temperature != mixture.temperature:
            fit = fit.widened(np.sqrt(window.temperature / mixture.temperature))
        # Among several modes, a chain that is far below the others may be in a wide one.
        used = kept_chains(window, rescue=fit.size == 1)
        mixture = self._refitted(attrs.evolve(cooled, fit=fit), window.position[used], levels[used])
        return tuning.changed(
            kernel=with_parameters(tuning.kernel, mixture),
            unsettled=equilibrium.is_unsettled(levels, fit.dimension, apart=mixture.fit.size > 1),
        )

    def _refitted(self, mixture: FittedMixture, position: Array, levels: Array) -> FittedMixture:
        fit, rate, cold = mixture.fit, mixture.rate, mixture.temperature == 1
        draws = refitting.WindowDraws.of(position, levels)
        # Several components were fitted in the present map, and would not suit another. Where a
        # plain fit is close, any skew in a window is more likely to be chance.
        marginal = mixture.marginal if cold else None
        if cold and fit.size == 1 and not (mixture.is_plain and rate >= CLOSE):
            marginal = refitting.marginal_for(fit, draws)
        draws = draws.through(marginal)
        freedom = refitting.lightest_tails(rate, fit.dimension, mapped=marginal is not None)
        new = student_fit.refit(fit, draws.flat, draws.effective, freedom)
        # While it cools, the target changes too fast for more work to pay.
        if cold and rate < CLOSE:
            new = student_fit.refit(new, draws.flat, draws.effective, freedom)
            new = student_fit.grown(
                new,
                draws.x,
                draws.effective,
                freedom,
                most_components=self.most_components,
                draws_per_component=self.draws_to_split * fit.dimension / 2,
                most_dimensions=self.split_up_to,
            )
        if rate > FAIR and mixture.is_plain and marginal is None:
            new = refitting.most_even(fit, new, draws)
        elif rate > FAIR and cold:
            new = refitting.leaning_into_tails(new, draws)
        return attrs.evolve(mixture, fit=new, marginal=marginal, reach=longest_move(position, new))


def starting_from(
    untuned: FittedMixture, fit: StudentMixture, position: Array, view: View
) -> FittedMixture:
    """The moves about a first guess `fit`, for chains at `position`, which is `(chains, 1, d)`."""
    reach, temperature = longest_move(position, fit), float(view.temperature)
    return attrs.evolve(
        untuned, fit=fit, marginal=None, temperature=temperature, reach=reach, lockstep=True
    )
