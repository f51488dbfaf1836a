"""Points that owe nothing to the score's slopes, and so can show a way to fail that those hide.

Most are draws that are several times too wide. In any dimension, a few in a hundred of them fall
beyond a plane that is as near as the nearest known.
"""

import math

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from mcframe.core.types import Array
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.score import ScoreFunction

_ON_AXES = np.array([0.95, -0.95, 1.25, -1.25])  # times the nearest design point's distance


@attrs.frozen(eq=False)
class Witnesses:
    """Those that failed.

    Attributes:
        fails: In which ways, `(n, k)`.
        log_weights: Importance weights, by which they estimate the mass of any part of the event.
        draws: How many were drawn, failing or not.
    """

    z: Array
    fails: Array
    log_weights: Array
    draws: int = 0

    @classmethod
    def none(cls, dimension: int, ways: int) -> "Witnesses":
        """Before any have been drawn."""
        return cls(np.empty((0, dimension)), np.empty((0, ways), bool), np.empty(0))

    def with_draws(
        self, rng: Generator, inputs: Coordinates, score: ScoreFunction, widths: Array
    ) -> "Witnesses":
        """With one more draw for each of these standard deviations."""
        z = widths[:, None] * rng.standard_normal((len(widths), inputs.dimension))
        fails = score.probe(inputs.points(z)) >= 0
        z, fails = z[fails.any(axis=1)], fails[fails.any(axis=1)]
        ratios = np.outer(np.vecdot(z, z), 1 - widths**-2) / 2 - inputs.dimension * np.log(widths)
        log_weights = math.log(len(widths)) - logsumexp(ratios, axis=1)
        return self._joined(z, fails, log_weights, len(widths))

    def with_axes(
        self, inputs: Coordinates, score: ScoreFunction, distance: float, most: int
    ) -> "Witnesses":
        """With points at which one input alone is extreme.

        Wide draws miss a region that needs the other inputs to be ordinary.
        """
        lengths = distance * _ON_AXES[: most // (2 * inputs.dimension) * 2]
        if not len(lengths):
            return self
        z = np.vstack([each * np.eye(inputs.dimension) for each in lengths])
        fails = score.probe(inputs.points(z)) >= 0
        rows = fails.any(axis=1)
        return self._joined(z[rows], fails[rows], np.full(rows.sum(), -np.inf), 0)

    def log_mass(self, rows: Array) -> float:
        """A rough and cautious estimate for the part of the event that these stand for.

        The heaviest is left out, since one lucky draw can make a negligible part look large.
        """
        others = np.sort(self.log_weights[rows])[:-1]
        return float(logsumexp([-np.inf, *others])) - math.log(max(1, self.draws))

    def _joined(self, z: Array, fails: Array, log_weights: Array, draws: int) -> "Witnesses":
        pairs = (self.z, z), (self.fails, fails), (self.log_weights, log_weights)
        z, fails, log_weights = map(np.concatenate, pairs)
        return Witnesses(z, fails, log_weights, self.draws + draws)
