"""The rule that parts the coordinates into blocks, and fits a mixture to each."""

from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import Adapter, Tuning, current_parameters, with_parameters
from mcframe.adaptation.mixture import refitting
from mcframe.adaptation.mixture.move_shares import MoveShares, is_closing
from mcframe.adaptation.mixture.tail_checks import longest_move
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped, PerChain
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from, positive
from mcframe.proposals.pcn.fitted_blocks import FittedBlocks, WhitenedBlock, axes_of, in_blocks
from mcframe.proposals.pcn.fitted_mixture import FittedMixture
from mcframe.spaces import Real
from mcframe.statistics.mixtures import student_fit
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.transforms.inversion import NO_PULL_BACK
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Image


@attrs.frozen(kw_only=True)
class BlockFit(Adapter):
    """Tunes `BlockSteps`. It whitens the draws, groups the coordinates, and fits each group.

    Coordinates that still depend on one another, as along a curved ridge, form a block of their
    own, which may get several components. The rest are taken in order, eight at a time.

    Args:
        evidence: The standard errors by which two coordinates must show their dependence.
        largest_group: The most coordinates that are kept together for depending on one another.
        most_components: In the mixture of such a group.
    """

    evidence: float = attrs.field(default=5.0, validator=positive)
    largest_group: int = attrs.field(default=12, validator=counting_from(1))
    most_components: int = attrs.field(default=4, validator=counting_from(1))

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        current_parameters(self, tuning, view.space.dimension, FittedBlocks)
        if not tuning.search or tuning.transform.layers:
            return tuning
        blocks = FittedBlocks.about(tuning.search.mixture().take([0]))
        return tuning.changed(kernel=with_parameters(tuning.kernel, blocks))

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        old = current_parameters(self, tuning, view.space.dimension, FittedBlocks)
        if is_closing(window):
            return tuning
        levels, kept = window.stats["log_density"], kept_chains(window, rescue=tuning.rescue)
        draws = refitting.WindowDraws.of(window.position[kept], levels[kept])
        whole = student_fit.refit(old.whole, draws.flat, draws.effective, np.inf)
        whitening = Linear.of(whole.centres[0], whole.roots[0])
        z = whitening.inverse(draws.flat).reshape(draws.x.shape)
        groups, loose = self._groups(z.reshape(draws.flat.shape), draws.effective)
        last, parts = window.position[:, -1], []
        for index, columns in enumerate(groups + in_blocks(loose)):
            own = draws._replace(x=z[..., columns])
            moves = self._fitted(own, self.most_components if index < len(groups) else 1)
            axes, here = axes_of(whitening, columns), whitening.inverse(last)[:, columns]
            inner = Mapped(view, _InBlock(last - here @ axes, axes), Real(len(columns)))
            moves = MoveShares().tried(rng, inner, moves, here[:, None], levels[:, -1:])
            parts.append(WhitenedBlock(columns, axes, moves))
        blocks = FittedBlocks(whole, whitening, tuple(parts))
        return tuning.changed(kernel=with_parameters(tuning.kernel, blocks))

    def _groups(self, z: Array, effective: float) -> tuple[list[Array], Array]:
        """The groups of columns that depend on one another, and the columns that are in none.

        Dependence shows as a correlation between two columns' values or their sizes. The strongest
        links are taken first.
        """
        d, bounded = z.shape[1], np.tanh((z - np.median(z, axis=0)) / 2)
        correlations = np.nan_to_num(np.corrcoef(np.hstack([bounded, np.abs(bounded)]).T))
        links = np.triu(np.abs(correlations).reshape(2, d, 2, d).max(axis=(0, 2)), 1)
        pairs, group = np.argwhere(links > self.evidence / np.sqrt(effective)), np.arange(d)
        for i, j in pairs[np.argsort(-links[tuple(pairs.T)])]:
            both = (group == group[i]) | (group == group[j])
            if both.sum() <= self.largest_group:
                group[both] = group[i]
        sizes = np.bincount(group, minlength=d)
        groups = [np.flatnonzero(group == each) for each in np.flatnonzero(sizes > 1)]
        return groups, np.flatnonzero(sizes[group] == 1)

    def _fitted(self, draws: refitting.WindowDraws, components: int) -> FittedMixture:
        size, freedom = draws.x.shape[2], refitting.lightest_tails(0, draws.x.shape[2], mapped=True)
        fit = StudentMixture.of([1], np.zeros((1, size)), [np.ones(size)], freedom)
        marginal = refitting.marginal_for(fit, draws) if components == 1 else None
        position, draws = draws.x, draws.through(marginal)
        for _ in range(2):
            fit = student_fit.refit(fit, draws.flat, draws.effective, freedom)
        fit = student_fit.grown(
            fit, draws.x, draws.effective, freedom, most_components=components, rounds=2
        )
        reach, untuned = longest_move(position, fit), FittedMixture.untuned(size)
        return attrs.evolve(untuned, fit=fit, marginal=marginal, reach=reach, lockstep=True)


@attrs.frozen(eq=False)
class _InBlock(PerChain):
    """From a block's coordinates to each chain's whole point."""

    origins: Array
    axes: Array

    def forward(self, z: Array) -> Image:
        return self.origins + z @ self.axes, 0.0, NO_PULL_BACK

    def inverse(self, x: Array) -> Array:
        return np.asarray((x - self.origins) @ np.linalg.pinv(self.axes))

    def select(self, rows: Any) -> "_InBlock":
        return _InBlock(self.origins[rows], self.axes)
