"""Whether the chains have reached equilibrium, by a window or its log densities `(chains, steps)`.

At equilibrium the log density of a near-Gaussian target in d dimensions has an sd of √(d/2).
"""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
)
from mcframe.adaptation.stuck_chains import kept_chains, stragglers
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import positive

_FEWEST_CHAINS = 4  # that have a spread


@attrs.frozen(kw_only=True)
class Equilibrium(Adapter):
    """Prolongs burn-in while the chains still climb, spread or move, or some lag far behind.

    It suits any kernel in unconstrained coordinates.

    Args:
        coordinates: Whether each coordinate's centre and spread must be steady, and not just the
            log density. That is needless beside a rule which itself follows the spread.
        autocorrelation_times: The start is taken to be forgotten only after this many, of the
            slowest coordinate.
        longest_time: The most steps that one autocorrelation time is taken to be.
        rescue_after: From this step on, a chain that lags is taken to be lost, and is moved.
    """

    coordinates: bool = True
    autocorrelation_times: float = 0
    longest_time: float = attrs.field(default=20, validator=positive)
    rescue_after: float = np.inf

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        age, apart = tuning.age(window), bool(tuning.search and len(tuning.search.modes) > 1)
        lagging = not apart and not kept_chains(window, rescue=True).all()
        slowest = efficiency(window.position[kept_chains(window, rescue=tuning.rescue)]).min()
        early = age * max(slowest, 1 / self.longest_time) < self.autocorrelation_times
        climbing = is_climbing(window.stats["log_density"], window.position.shape[2])
        moving = not has_settled(window) if self.coordinates else climbing
        return tuning.changed(
            unsettled=early or lagging or moving,
            rescue=tuning.rescue or age >= self.rescue_after,
        )


@attrs.frozen
class Arrival(Adapter):
    """Prolongs burn-in while most chains still climb or move. It does not wait for stragglers."""

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        return tuning.changed(unsettled=not has_settled(window))


# The start is forgotten to within e⁻²⁰ after this many autocorrelation times.
FORGETTING = Equilibrium(autocorrelation_times=20)


def is_climbing(log_density: Array, dimension: int) -> bool:
    """Whether the typical chain ends higher than it began, by more than chance allows."""
    half = log_density.shape[1] // 2
    if not half:
        return False
    gain = np.median(log_density[:, half:].mean(axis=1) - log_density[:, :half].mean(axis=1))
    return bool(gain > 3 * np.sqrt(dimension / (2 * len(log_density))))


def is_unsettled(log_density: Array, dimension: int, *, apart: bool = False) -> bool:
    """Whether the chains are climbing or, unless they may be in modes `apart`, have stragglers."""
    return is_climbing(log_density, dimension) or (
        not apart and bool(stragglers(log_density, dimension).any())
    )


def has_settled(window: Window) -> bool:
    """Whether a window of flat points ends with the centre, spread and density it began with."""
    chains, _, dimension = window.position.shape
    if is_climbing(window.stats["log_density"], dimension):
        return False
    if chains < _FEWEST_CHAINS:
        return True
    low, centre, high = np.quantile(window.position[:, [0, -1]], [0.2, 0.5, 0.8], axis=0)
    # The largest of d errors grows as √(2 log d).
    width, noise = high - low, (4 + np.sqrt(2 * np.log(dimension))) / np.sqrt(chains)
    moved = np.abs(centre[1] - centre[0]) > noise * width.mean(axis=0)
    resized = width.max(axis=0) > np.exp(noise) * width.min(axis=0)
    return not (moved | resized).any()


def efficiency(position: Array) -> Array:
    """A quick estimate of the effective draws per step, for each coordinate.

    It is (1 - ρ) / (1 + ρ), with ρ the lag-1 autocorrelation of positions `(chains, steps, d)`,
    about the mean of all chains. Far draws are pulled in, so that heavy tails do not decide it.
    """
    if position.shape[1] < 2:
        return np.zeros(position.shape[2])
    offsets = position - position.mean(axis=(0, 1))
    z = np.tanh(offsets / (3 * np.abs(offsets).mean(axis=(0, 1)) + 1e-300))
    jump = (np.diff(z, axis=1) ** 2).mean(axis=(0, 1)) / (2 * z.var(axis=(0, 1)) + 1e-300)
    jump = np.minimum(jump, 1)
    result: Array = jump / (2 - jump)
    return result


def spread_out(position: Array, most: int) -> Array:
    """About `most` points: evenly spaced steps of `(chains, steps, d)`, ending with the last."""
    stride = -(-position.shape[0] * position.shape[1] // most)
    return position[:, ::-stride][:, ::-1]
