"""The lines above and below a concave log density, from its values at some nodes."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array

_OTHERWISE = "Use InverseCdf(log_density=...), which takes any shape, or Rejection."


def _slack(h: Array) -> Array:
    result: Array = 1e-7 + 1e-12 * np.abs(h)
    return result


def require_concave(x: Array, h: Array, slopes: Array | None = None) -> None:
    """Refuse sorted points of which one is below a chord, or above a tangent."""
    chord = h[:-2] + (h[2:] - h[:-2]) * ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
    sag = np.where(h[1:-1] == -np.inf, np.inf, chord - h[1:-1] - _slack(h[1:-1]))
    if (sag > 0).any():
        i = int(np.argmax(np.where(sag > 0, np.maximum(h[:-2], h[2:]), -np.inf)))
        raise SamplingError(
            f"The density is not log-concave: at x = {x[i]:.6g}, {x[i + 1]:.6g} and {x[i + 2]:.6g} "
            f"its log is {h[i]:.6g}, {h[i + 1]:.6g} and {h[i + 2]:.6g}, so the middle point is "
            f"below the chord. {_OTHERWISE}"
        )
    if slopes is not None:
        rise, width = np.diff(h), np.diff(x)
        over = np.maximum(rise - slopes[:-1] * width, slopes[1:] * width - rise) - _slack(h[1:])
        if not (over <= 0).all():
            i = int(np.argmax(over))
            raise SamplingError(
                f"The density is not log-concave, or its gradient is wrong: from x = {x[i]:.6g} "
                f"to {x[i + 1]:.6g} its log has a mean slope of {rise[i] / width[i]:.6g}, which is "
                f"not between the gradients {slopes[i]:.6g} and {slopes[i + 1]:.6g}. {_OTHERWISE}"
            )


@attrs.frozen(eq=False)
class Hull:
    """A piecewise exponential envelope, and the squeeze of chords beneath the density.

    Each piece is measured by the distance t from its higher end, so that nothing overflows.

    Attributes:
        top: Where each piece's higher end is.
        reach: The change in x, as the log envelope falls by 1 from there.
        height: The log envelope there.
        fall: How far the log envelope falls over the piece.
        gap: The log of squeeze over envelope at the higher end; `-inf` beyond the nodes.
        gap_slope: Its change as the log envelope falls by 1.
        masses: The share of the envelope's area in each piece.
    """

    top: Array
    reach: Array
    height: Array
    fall: Array
    gap: Array
    gap_slope: Array
    masses: Array

    @classmethod
    def over(cls, x: Array, h: Array, slopes: Array | None, low: float, high: float) -> "Hull":
        """The envelope from tangents (Gilks and Wild 1992), or else secants (Gilks 1992)."""
        require_concave(x, h, slopes)
        width = np.diff(x)
        chords = np.diff(h) / width
        # The slopes of lines through each node that lie above the density to its right and left.
        onward = np.append(chords[0], chords) if slopes is None else slopes
        backward = np.append(chords, chords[-1]) if slopes is None else slopes
        share = (chords - backward[1:]) / (onward[:-1] - backward[1:])
        share = np.clip(np.nan_to_num(share, nan=0.5), 0, 1)
        if slopes is None:
            share[0], share[-1] = 0, 1
        # Two pieces leave each node: first all those to the right, then those to the left.
        length = np.concatenate([share * width, [high - x[-1], x[0] - low], (1 - share) * width])
        direction = np.repeat([1.0, -1.0], len(x))
        climb = np.concatenate([onward, -backward])
        squeeze = np.concatenate([chords, [0, 0], -chords])
        if (endless := np.isinf(length) & (climb >= 0)).any():
            raise SamplingError(
                f"The density does not fall beyond x = {np.tile(x, 2)[np.argmax(endless)]:.6g}, so "
                "it has no finite integral. Give the bounds in the target's space."
            )
        rising = climb > 0
        run = np.where(rising, length, 0)
        rate = np.maximum(np.abs(climb), 1e-12 / np.maximum(length, 1e-300))
        away = np.where(rising, -1, 1)
        gap = (squeeze - climb) * run
        gap[len(x) - 1 : len(x) + 1] = -np.inf
        height = np.tile(h, 2) + climb * run
        log_masses = height + np.log(-np.expm1(-rate * length) / rate)
        masses = np.exp(log_masses - log_masses.max())
        return cls(
            top=np.tile(x, 2) + direction * run,
            reach=direction * away / rate,
            height=height,
            fall=rate * length,
            gap=gap,
            gap_slope=(squeeze - climb) * away / rate,
            masses=masses / masses.sum(),
        )

    def propose(self, rng: Generator, n: int) -> tuple[Array, Array, Array]:
        """Draws from the envelope, its log at each, and the log ratio of the squeeze to it."""
        # Counts and a shuffle cost less than a search for each draw's piece.
        piece = np.repeat(np.arange(len(self.top)), rng.multinomial(n, self.masses))
        rng.shuffle(piece)
        t = -np.log1p(rng.random(n) * np.expm1(-self.fall)[piece])
        x = self.top[piece] + self.reach[piece] * t
        return x, self.height[piece] - t, self.gap[piece] + self.gap_slope[piece] * t

    def loose(self) -> tuple[Array, Array]:
        """Each piece's median, and about how much of the envelope is above its squeeze."""
        t = -np.log1p(0.5 * np.expm1(-self.fall))
        waste = self.masses * -np.expm1(np.minimum(self.gap + self.gap_slope * t, 0))
        return self.top + self.reach * t, np.nan_to_num(waste)
