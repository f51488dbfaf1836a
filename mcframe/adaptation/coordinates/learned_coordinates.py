"""The rule that learns a map in which the target is nearly a standard normal."""

from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation import equilibrium
from mcframe.adaptation.adapter import Adapter, Tuning
from mcframe.adaptation.coordinates.layers import (
    Sample,
    effects_in,
    is_exact,
    scales_in,
    scales_of,
    without_funnels,
    without_skew,
)
from mcframe.adaptation.gradients import differentiable, draws_with_gradients, spent_in
from mcframe.adaptation.inner_kernels import window_within
from mcframe.adaptation.mass_matrix import fisher_divergence, fit_diagonal, fit_linear
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core import points
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.diagnostics.ess import USUAL_GOAL
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.inputs.validation import positive
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Composed

_MOST_NUMBERS = 2**21  # in the draws to which a marginal layer is fitted
_MIXED = 4  # effective draws of each chain; with fewer, chains look steady because they are slow


@attrs.frozen(kw_only=True)
class LearnedCoordinates(Adapter):
    """Learns the map in which a kernel runs. It comes first, and suits any continuous kernel.

    The map removes funnels, then skew, then correlations. It is learned from the gradient, or from
    finite differences if there is none, and a layer is kept only if it lowers the Fisher divergence
    from a standard normal. It begins as the curvature at the heaviest mode, if there was a search.
    The last window changes nothing, so that the kernel which is kept has been run in the map.

    Looking for funnels is costly. It is done only when the steps since the last look have cost more
    than that look did, and the stage has doubled in length since a look at settled chains.

    Args:
        every_window: Whether the map follows each window, which suits a gradient kernel, as its
            step size is soon tuned again. Otherwise it changes only for a gain of half of
            `restart_gain`. By default, whether the window's steps used gradients.
        gain: The factor by which the divergence must still be falling to prolong burn-in.
        restart_gain: A new map that lowers the divergence by this factor makes what the kernel has
            learned useless, so its tuning begins again.
        thrift: The gradients spent on steps, for each that is spent on looking for funnels.
    """

    every_window: bool | None = None
    gain: float = attrs.field(default=1.3, validator=positive)
    restart_gain: float = attrs.field(default=4.0, validator=positive)
    thrift: float = attrs.field(default=1.5, validator=positive)

    changes_map = True

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        if not tuning.search or tuning.transform.layers:
            return tuning
        mode = tuning.search.modes[0]
        return tuning.changed(transform=Composed((Linear.of(mode.centre, mode.root),)))

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        eager = window.gradients > 0 if self.every_window is None else self.every_window
        next_look = tuning.memory.get("funnels", _NextLook())
        next_look = next_look._replace(gradients=next_look.gradients - spent_in(window, view))
        steps = window.elapsed - tuning.began
        wanting = [each for each in tuning.marginals or () if each.needs_map]
        held = tuning.search.scales if tuning.search else ()
        needed = [*(each.column for each in wanting), *held]
        served = {(each.column, each.standardised) for each in wanting}
        urged = not served <= tuning.memory.get("marginals", set())
        looks = urged or (next_look.gradients <= 0 and steps >= next_look.step)
        tuning = tuning.remembering(funnels=next_look)
        if window.final or not (eager or looks):
            return tuning
        chains = kept_chains(window, rescue=tuning.rescue)
        plain = Sample(*draws_with_gradients(view, window, chains))
        if fit_diagonal(plain.x, plain.gradients) is None:
            return tuning
        sample = plain.through(*filter(scales_of, tuning.transform.layers))
        if looks:
            working = window_within(window, Mapped(view, tuning.transform))
            efficiency = equilibrium.efficiency(working.position).min()
            settled = equilibrium.has_settled(working) and efficiency * window.elapsed > _MIXED
            # A better map could save most of what a usual run would cost in this one.
            draws = efficiency * window.position[..., 0].size
            budget = np.inf if urged else spent_in(window, view) / draws * USUAL_GOAL
            sloped = differentiable(view, window.position)
            found, cost = without_funnels(
                rng, sloped, plain, needed, settled=settled or urged, budget=budget
            )
            sample = min(
                found, sample, key=lambda each: (_lacking(each, needed), each.divergence())
            )
            next_look = _NextLook(2 * steps * settled, int(self.thrift * (cost + len(plain.x))))
            tuning = tuning.remembering(funnels=next_look)
        effects = effects_in(Composed(sample.layers))
        missed = [each for each in wanting if each.can_be_mapped and each.column not in effects]
        sample = sample.through(*(layer for each in missed for layer in each.layers()))
        sample = _without_skew(sample, window.position[chains], lighten=eager)
        if (linear := fit_linear(sample.x, sample.gradients)) is None:
            return tuning
        # The dimension is added so that the noise in a divergence near 0 does not pass for a gain.
        before, after = (
            view.space.dimension + fisher_divergence(each.x, each.gradients)
            for each in (plain.through(*tuning.transform.layers), sample.through(linear))
        )
        falling = tuning.memory.get("divergence", np.inf) > self.gain * before
        transform = Composed((*sample.layers, linear))
        gains = before > self.restart_gain * after / (1 if eager else 2)
        has_more = len(scales_in(transform)) > len(scales_in(tuning.transform))
        is_new = has_more or (urged and bool(missed))
        tuning = tuning.remembering(marginals=served)
        if gains or (is_new and not eager):
            tuning = tuning.restarted(window.elapsed)
        elif not eager:
            return tuning
        return tuning.remembering(funnels=next_look, divergence=before, marginals=served).changed(
            transform=transform,
            unsettled=is_new or falling or before > self.restart_gain * after,
        )


class _NextLook(NamedTuple):
    """The step of the stage, and the gradients still to be spent, before funnels are looked for."""

    step: int = 0
    gradients: int = 0


def _lacking(sample: Sample, needed: list[int]) -> int:
    exact = Composed(tuple(filter(is_exact, sample.layers)))
    return len(np.setdiff1d(needed, scales_in(exact)))


def _without_skew(sample: Sample, position: Array, *, lighten: bool) -> Sample:
    draws = equilibrium.spread_out(position, _MOST_NUMBERS // max(1024, position.shape[2]))
    effective = len(draws) * (1 + equilibrium.efficiency(draws).mean() * (draws.shape[1] - 1))
    return without_skew(sample, points.merge_chains(draws), float(effective), lighten=lighten)
