"""What a search for modes found, and the one way from that to a first mixture."""

import itertools

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.statistics import covariance_factors as roots
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.transforms.between_modes import ModeMaps

_EVEN_SHARE = 0.15  # the masses are rough, so this much weight is spread evenly over the modes
_HIGHER = 1.0  # above the highest peak, and so on another
_SURPRISING = 9.0  # the log of an importance weight, against tails this heavy, that is no chance
_HEAVY = 4
_LEADS = 3
_GOOD_SHARE = 0.05
_ROUGHNESS = 5  # the factor by which a mode's estimated share may be too high


@attrs.frozen(eq=False)
class Mode:
    """A Gaussian that approximates the target near one of its modes.

    Attributes:
        centre: Its mean: the mode itself, if Laplace's approximation holds there.
        root: A root of its covariance.
        log_density: The target's, at the mode.
        log_mass: An estimate of the log of the target's integral over this mode.
        peak: The mode.
    """

    centre: Array
    root: Array
    log_density: float
    log_mass: float
    peak: Array

    @property
    def factor(self) -> Array:
        """The lower Cholesky factor of the covariance."""
        return roots.lower(self.root)


@attrs.frozen(eq=False)
class Search:
    """The outcome of `search_modes`.

    Attributes:
        modes: Those that hold mass, the heaviest first. There is at least one.
        has_top: False if the density rose without end down a neck. The modes are then those of the
            other coordinates, with the scale parameters held at moderate values.
        looked: False if it could not look for a second mode.
        settled: Whether the search ran out of new peaks before it ran out of budget.
        peaks: How many it reached, with or without mass.
        tried: The starts that it followed to a peak, or gave up.
        unseen: The Good-Turing estimate of the chance that one more would reach a new high peak.
        evaluations: Of the density or its gradient.
        ceiling: The highest log density that is accounted for; infinite if that cannot be said.
        revisions: How often `revise` has followed a lead.
        effort: That of the search, which `revise` keeps to.
        starts: Those of the search, which `revise` also keeps to.
        temperature: That of the view, for which alone the heights hold.
        scales: The coordinates that were held because they led down a neck.
        cut_short: Whether it was broken off, at its share of the run's `max_evaluations`.
        eased: Whether `effort` is less than was asked for, to fit in that share.
    """

    modes: tuple[Mode, ...]
    has_top: bool
    looked: bool
    settled: bool
    peaks: int
    tried: int
    unseen: float
    evaluations: int
    ceiling: float
    effort: float
    starts: Array
    temperature: float
    revisions: int = 0
    scales: tuple[int, ...] = ()
    cut_short: bool = False
    eased: bool = False

    def mixture(self, freedom: float | None = None) -> StudentMixture:
        """A Student t at each mode: by default, with tails a little heavier than a Gaussian's."""
        masses = np.array([mode.log_mass for mode in self.modes])
        weights = np.exp(np.nan_to_num(masses - masses.max(), nan=0.0))
        return StudentMixture.of(
            (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights),
            [mode.centre for mode in self.modes],
            [mode.root for mode in self.modes],
            freedom or max(20, 4 * len(self.modes[0].centre)),
        )

    def maps(self) -> ModeMaps:
        """Those that lay the modes over the first."""
        centres, masses = zip(*((mode.centre, mode.log_mass) for mode in self.modes), strict=True)
        return ModeMaps.of(np.array(centres), [mode.root for mode in self.modes], np.array(masses))

    def first_alone(self) -> "Search":
        """As if it had found only the heaviest mode, and were not to be revised."""
        return attrs.evolve(self, modes=self.modes[:1], settled=True, ceiling=np.inf)

    def scatter(self, rng: Generator, view: View, n: int) -> Array:
        """Starts for `n` chains. Each mode gets some, so chains that cannot cross disagree."""
        fit = self.mixture()
        homes = fit.weights.cumsum()[:-1].searchsorted((np.arange(n) + 0.5) / n)
        x = np.array([self.modes[home].peak for home in homes])
        # A point where the density is far lower than a Gaussian's would be is drawn again, closer.
        with view.probing():
            floors = view.log_density(fit.centres) - 2 * fit.dimension - 10
            waiting = np.arange(n)
            for attempt in range(20):
                y = fit.centres[homes[waiting]] + 0.7**attempt * fit.noise(rng, homes[waiting])
                good = view.log_density(y) > floors[homes[waiting]]
                x[waiting[good]], waiting = y[good], waiting[~good]
                if not len(waiting):
                    break
        return x

    def leads(self, x: Array, heights: Array) -> Array:
        """The rows of the few points that most suggest mass which the modes do not account for."""
        if self.ceiling == np.inf or not len(x):
            return np.empty(0, int)
        with np.errstate(all="ignore"):
            surprise = heights - self.mixture(_HEAVY).log_density(x) - self.modes[0].log_mass
        surprise = np.where(heights > self.ceiling + _HIGHER, np.inf, surprise)
        rows = np.lexsort((-heights, -surprise))[:_LEADS]
        return rows[surprise[rows] > _SURPRISING]

    def unvisited(self, x: Array) -> list[Mode]:
        """The modes with a good share of the mass that far too few of a run's draws are near."""
        fit, shares = self.mixture(), softmax([mode.log_mass for mode in self.modes])
        near = np.mean(fit.squares(x) < 30 + 3 * fit.dimension, axis=1)
        missed = (_ROUGHNESS * near < shares) & (shares > _GOOD_SHARE) & self.has_top
        return list(itertools.compress(self.modes, missed))

    def info(self) -> dict[str, object]:
        """Entries for `trace.info`: what was found, and how far that can be trusted."""
        verdict = "settled" if self.has_top else "no top"
        verdict = verdict if self.settled else "still finding peaks"
        verdict = verdict if self.looked else "did not look"
        return {
            "modes": len(self.modes),
            "search": "cut short" if self.cut_short else verdict,
            "search_starts": self.tried,
            "search_peaks": self.peaks,
            "search_unseen": self.unseen,
            "search_evaluations": self.evaluations,
        } | ({"search_effort": self.effort} if self.eased else {})

    def warnings(self) -> list[str]:
        """Why the modes cannot be trusted to be all."""
        if self.cut_short:
            return [
                "The search for modes was cut short to stay within max_evaluations, so the check "
                "for other modes was skipped in part, and some mass may have been missed. Raise "
                "max_evaluations."
            ]
        if self.settled:
            return []
        return [
            f"The search for modes reached {self.peaks:,} peaks from {self.tried:,} starts and was "
            "still finding more, so some mass may have been missed. Narrow the prior or bounds, "
            "or compare runs of ParallelTempering or NestedSampler with several seeds."
        ]
