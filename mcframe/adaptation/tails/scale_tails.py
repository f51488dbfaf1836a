"""The rule that follows each scale parameter into its tails."""

import itertools

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import Adapter, Tuning
from mcframe.adaptation.coordinates.layers import Sample, effects_in, scales_in, scales_of
from mcframe.adaptation.equilibrium import spread_out
from mcframe.adaptation.gradients import draws_with_gradients
from mcframe.adaptation.mass_matrix import fit_linear, sd_of
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.adaptation.tails.descent import Descent, Side
from mcframe.adaptation.tails.marginal import ScaleMarginal
from mcframe.core import points
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.beneath import tally_of
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from, positive
from mcframe.kernels.default.across_modes import ToModes
from mcframe.mode_search.curvature import widths_at
from mcframe.mode_search.landscape import Landscape
from mcframe.mode_search.scales import likely_scales, slopes_in, standing_out
from mcframe.spaces import Space
from mcframe.spaces.variables import variables_of
from mcframe.transforms.conditional import Conditional
from mcframe.transforms.following import Following
from mcframe.transforms.hierarchical import Hierarchical
from mcframe.transforms.linear import Linear
from mcframe.transforms.space_map import SpaceMap
from mcframe.transforms.transform import Composed, Transform

_DRAWS = 2048
_SHARE = 0.9  # of what max_evaluations leaves for tuning, after which the check is given up
_BY_DIFFERENCES = 0.6  # the share of the distance over which a layer found without gradients holds
_RIDGE = 3  # a coordinate's sd over its sd given the others


@attrs.frozen(kw_only=True)
class ScaleTails(Adapter):
    """Measures each scale parameter's marginal density, without relying on the chains or the fit.

    Chains that share a fit miss the neck of a funnel together, and R-hat then passes. So once the
    other rules have settled, each coordinate that sets the widths of others is followed outward,
    by particles of its own. If that finds mass which the chains would miss, `LearnedCoordinates`
    standardises the scale's effects and makes the measured density a normal one. The run warns if
    a tail has no end, or if its draws still miss one. This rule comes last, and needs a search.

    Args:
        particles: How many follow a scale.
        depth: The fall in log density at which a tail is left. Below it, even a long plateau would
            add only a few percent to the variance.
        distance: The furthest that a tail is followed, in the log of the effects' widths. Rounding
            spoils the effects soon after.
        refreshments: The most times that the particles are resampled and moved, on each side.
        kurtosis: Above this, much of the variance is in a tail that chains cross too slowly.
        wider: A variance that is this many times the chains' shows that they miss a tail.
        patience: The steps after which it no longer waits for the other rules.
    """

    particles: int = attrs.field(default=32, validator=counting_from(2))
    depth: float = attrs.field(default=14, validator=positive)
    distance: float = attrs.field(default=25, validator=positive)
    refreshments: int = attrs.field(default=20, validator=counting_from(0))
    kurtosis: float = 12
    wider: float = 1.5
    patience: int = 50

    changes_map = True

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        waits = tuning.unsettled and window.elapsed - tuning.began < self.patience
        if not tuning.search or window.temperature != 1 or (waits and not window.final):
            return tuning
        if tuning.memory.get("tails_skipped"):
            return tuning
        try:
            with (tally := tally_of(view)).within(_SHARE * tally.left):
                return self._measured(rng, view, tuning, window)
        except OutOfEvaluations:
            return tuning.remembering(tails_skipped=True)

    def _measured(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        """The tuning with the marginal of each scale that is new, or now better mapped."""
        assert tuning.search is not None
        # What looked like a scale, such as the tip of a banana, may have proved to be an effect.
        effects = effects_in(tuning.transform)
        known = {each.column: each for each in tuning.marginals or () if each.column not in effects}
        mapped, chains = scales_in(tuning.transform), kept_chains(window, rescue=tuning.rescue)
        x = points.merge_chains(spread_out(window.position[chains], _DRAWS))
        # A view that differs from chain to chain is followed as the first chain sees it.
        first = view.select(np.zeros(1, int))
        # A poor map biases a measurement, so it is made again once more effects are standardised.
        counts = {int(each): _effects_of(each, tuning.transform) for each in mapped}
        columns = {
            key for key, n in counts.items() if key not in known or n > known[key].standardised
        }
        if tuning.marginals is None:
            # A coordinate that tells modes apart has one marginal in each, and not one long tail.
            apart = tuning.search.maps().columns if len(tuning.search.modes) > 1 else np.empty(0)
            columns.update(set(_suspects(rng, first, x)).difference(effects, apart))
        sloped = (
            Sample(*draws_with_gradients(view, window, chains))
            if columns and view.has_gradient
            else None
        )
        for column in sorted(map(int, columns)):
            layers = _keeping(column, tuning.transform)
            z = layers.inverse(x)
            linear = fit_linear(*sloped.through(layers)[:2]) if sloped else _by_covariance(z)
            if linear is None:
                return tuning
            descent = Descent(rng, Mapped(first, layers), linear, column)
            start = z[np.argsort(np.abs(z[:, column] - np.median(z[:, column])))[: self.particles]]
            # Without an exact layer, a long way would cost more than to look for one.
            unit = _unit(column, layers)
            distance = self.distance * (unit or 2 * descent.sd)
            most = self.refreshments // (1 if unit else 4)
            with view.probing():
                sides = [descent.side(start, sign, self.depth, distance, most) for sign in (-1, 1)]
            # Only an exact layer shows that a tail has no end.
            sure = distance * (1 if view.has_gradient else _BY_DIFFERENCES) if unit else np.inf
            known[column] = self._marginal(
                view, column, sides, sure, x[:, column], counts.get(column, 0)
            )
            following = _following(column, sides, sd_of(start), [*columns, *mapped])
            known[column] = attrs.evolve(known[column], following=following)
        found = any(known[each].needs_map for each in columns)
        return tuning.changed(marginals=tuple(known.values()), unsettled=found)

    def _marginal(
        self,
        view: View,
        column: int,
        sides: list[Side],
        distance: float,
        draws: Array,
        standardised: int,
    ) -> ScaleMarginal:
        (low, below, *_), (high, above, *_) = sides
        endless = [
            sign
            for sign, side in zip((-1, 1), sides, strict=True)
            if self._is_level(side, distance)
        ]
        found = ScaleMarginal(
            column,
            np.append(low[:0:-1], high),
            np.append(below[:0:-1], above),
            *_located(view, column),
            complete=all(side.complete for side in sides),
            endless=next(iter(endless), 0),
            standardised=standardised,
        )
        if endless or len(found.levels) < 2:
            return found
        variance = found.moment(2)
        heavy = found.moment(4) > self.kurtosis * variance**2
        return attrs.evolve(found, missed=bool(heavy or variance > self.wider * draws.var()))

    def _is_level(self, side: Side, distance: float) -> bool:
        """Whether the density fell by less than 1 over the second half of the `distance`."""
        way, heights = np.abs(side.levels - side.levels[0]), side.log_density
        if not way[-1] > distance:
            return False
        halfway, there = np.interp([distance / 2, distance], way, heights)
        return bool(there > max(halfway - 1, heights.max() - self.depth))


def _suspects(rng: Generator, view: View, x: Array) -> list[int]:
    """The coordinates that set the widths of others, by the density at the centre of the draws."""
    land, centre, spread = Landscape(view), np.median(x, axis=0), sd_of(x)
    with view.probing():
        widths = np.minimum(widths_at(land, centre[None], spread)[0], spread)
        # On a ridge, one coordinate alone never moves by its whole spread.
        spread = np.minimum(spread, _RIDGE * widths)
        return list(
            standing_out(likely_scales(rng, slopes_in(land, widths), centre, widths, spread))
        )


def _following(column: int, sides: list[Side], sds: Array, scales: list[int]) -> Following | None:
    """The layer for the coordinates, but for `scales`, whose means moved by over two sds."""
    low, high = sides
    levels, means = (
        np.append(low.levels[:0:-1], high.levels),
        np.vstack([low.means[:0:-1], high.means]),
    )
    shifts = means - high.means[0]
    followers = np.setdiff1d(np.flatnonzero(np.abs(shifts).max(axis=0) > 2 * sds), scales)
    sound = len(followers) and np.isfinite(shifts).all()
    return Following(column, followers, levels, shifts[:, followers]) if sound else None


def _effects_of(column: int, transform: Composed) -> int:
    """How many coordinates the layers for this scale change."""
    layers = _for_scales(transform)
    return len({int(j) for each in layers if column in scales_of(each) for j in each.effects})


def _keeping(column: int, transform: Composed) -> Composed:
    """The layers for scales, up to the first that takes this coordinate for an effect."""
    layers = _for_scales(transform)
    kept = list(itertools.takewhile(lambda each: column not in each.effects, layers))
    return Composed(tuple(kept))


def _for_scales(transform: Composed) -> list[Hierarchical | Conditional]:
    return [each for each in transform.layers if isinstance(each, Hierarchical | Conditional)]


def _unit(column: int, layers: Composed) -> float | None:
    """The change of a scale that changes its effects' widths by e, if an exact layer tells it."""
    for layer in layers.layers:
        if isinstance(layer, Hierarchical) and layer.scale.column == column and layer.scale.exact:
            return 2 / abs(layer.scale.exponent)
    return None


def _by_covariance(z: Array) -> Linear | None:
    """The map that whitens draws `(n, d)`, or None if they do not vary."""
    if not np.all((sd := sd_of(z)) > 0):
        return None
    # One made-up draw along each axis keeps the covariance of few draws from being singular.
    offsets = np.vstack([z - z.mean(axis=0), np.diag(sd)]) / np.sqrt(len(z))
    return Linear.of(z.mean(axis=0), np.asarray(np.linalg.qr(offsets, mode="r")).T)


def _located(view: View, column: int) -> tuple[str, tuple[str, Space, int] | None]:
    """A coordinate's label, and its variable if no map on the way to the space changes it."""
    space = view.space
    while isinstance(view, Mapped):
        if isinstance(view.transform, SpaceMap):
            space = view.transform.space
        elif not _leaves(view.transform, column):
            return f"coordinate {column}", None
        view = view.inner
    for name, part in variables_of(space).items():
        if column < part.dimension:
            return points.labels(name, part.shape)[column], (name, part, column)
        column -= part.dimension
    raise AssertionError


def _leaves(transform: Transform, column: int) -> bool:
    if isinstance(transform, ToModes):
        return column not in transform.maps.columns
    return isinstance(transform, Composed) and not transform.layers
