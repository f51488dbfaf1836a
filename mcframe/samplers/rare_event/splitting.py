"""The way into the tail by subset simulation (Au and Beck 2001).

Particles that pass a threshold are copied, and spread out above it by Markov steps. A pilot chooses
the thresholds and step sizes. With those fixed, the product of the shares that pass is unbiased
(Botev and Kroese 2012), and independent replicates give its error.
"""

import math

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.points import all_per_point
from mcframe.core.types import Array
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.cross_entropy import next_threshold
from mcframe.samplers.rare_event.score import ScoreFunction
from mcframe.statistics.resampling import systematic

REPLICATES, PARTICLES = 16, 1000
_STEPS = 4  # about one particle in this many passes, and each that does starts a chain this long
_PILOT, _MOST_LEVELS, _ACCEPTANCE = 4000, 100, 0.4


@attrs.frozen(eq=False)
class ScoredParticles:
    """Points z with their scores, in rows of equal length, and each row's log probability."""

    z: Array
    scores: Array
    log_probability: Array


@attrs.frozen(eq=False)
class SubsetPilot:
    """The thresholds, the step sizes above each, and the pilot's latest particles."""

    particles: ScoredParticles | None = None
    thresholds: tuple[float, ...] = ()
    steps: tuple[Array, ...] = ()
    size: float = 0.6
    log_probability: float = 0.0
    imprecise: bool = False
    outcome: str = "searching"


def sweep_size(pilot: SubsetPilot) -> int:
    """The draws that take a set of replicates past all the thresholds, at about a score each."""
    return (len(pilot.thresholds) + 1) * REPLICATES * PARTICLES


def first_particles(
    rng: Generator, inputs: Coordinates, score: ScoreFunction, rows: int, n: int
) -> ScoredParticles:
    """Exact draws of the distribution."""
    z = inputs.draw(rng, rows * n)
    return ScoredParticles(z, score.at(inputs, z, all_per_point(np.isfinite(z))), np.zeros(rows))


def climb(
    rng: Generator, now: SubsetPilot, inputs: Coordinates, score: ScoreFunction, level: float
) -> SubsetPilot:
    """Add one threshold, or end the pilot."""
    particles = now.particles or first_particles(rng, inputs, score, 1, _PILOT)
    last = now.thresholds[-1] if now.thresholds else -math.inf
    threshold = next_threshold(particles.scores, last, level, _PILOT // _STEPS)
    if threshold is None or threshold == level or len(now.thresholds) >= _MOST_LEVELS:
        return attrs.evolve(
            now,
            particles=particles,
            imprecise=bool(inputs.imprecise(particles.z).mean() > 0.01),
            outcome="found" if threshold == level else "failed",
        )
    spread = np.maximum(particles.z[particles.scores >= threshold].std(axis=0), 1e-12)
    # The spread of related particles is noisy, so it is used only where it is far from the usual.
    usual = np.median(spread)
    step = now.size * np.where(np.abs(np.log(spread / usual)) > 0.7, spread, usual)
    step = np.minimum(step, 1) if inputs.standard else step
    particles, accepted = regrow(rng, particles, inputs, score, threshold, step)
    return SubsetPilot(
        particles,
        (*now.thresholds, threshold),
        (*now.steps, step),
        min(now.size * float(np.clip(accepted / _ACCEPTANCE, 0.15, 1.5)), 3.0),
        float(particles.log_probability[0]),
    )


def regrow(
    rng: Generator,
    now: ScoredParticles,
    inputs: Coordinates,
    score: ScoreFunction,
    threshold: float,
    step: Array,
) -> tuple[ScoredParticles, float]:
    """A new population, grown from the particles that pass, and its moves' acceptance rate."""
    rows = len(now.log_probability)
    passed = (now.scores >= threshold).reshape(rows, -1)
    n = passed.shape[1]
    # A row in which none passes has a probability of 0, so its particles no longer matter.
    seeds = np.concatenate(
        [i * n + systematic(rng, row | ~row.any(), n // _STEPS) for i, row in enumerate(passed)]
    )
    z, scores = now.z[seeds], now.scores[seeds]
    log_p = None if inputs.standard else inputs.log_density(z)
    chains, chain_scores, accepted = [], [], 0.0
    for _ in range(_STEPS):
        noise = step * rng.standard_normal(z.shape)
        if log_p is None:
            # This step leaves the standard normal invariant, so only the threshold can refuse it.
            y, allowed = np.sqrt(1 - step**2) * z + noise, np.ones(len(z), dtype=bool)
        else:
            y = z + noise
            log_p_y = inputs.log_density(y)
            allowed = log_p_y - log_p > -rng.standard_exponential(len(z))
        new_scores = score.at(inputs, y, allowed)
        moved = allowed & (new_scores >= threshold)
        z, scores = np.where(moved[:, None], y, z), np.where(moved, new_scores, scores)
        log_p = None if log_p is None else np.where(moved, log_p_y, log_p)
        chains.append(z)
        chain_scores.append(scores)
        accepted += moved.mean() / _STEPS
    particles = ScoredParticles(
        np.stack(chains, axis=1).reshape(now.z.shape),
        np.stack(chain_scores, axis=1).ravel(),
        now.log_probability + np.log(passed.mean(axis=1)),
    )
    return particles, float(accepted)


def log_weights(particles: ScoredParticles, pilot: SubsetPilot, crossed: int) -> Array:
    """Weights `(rows, n)` by which particles past `crossed` thresholds stand for the next band.

    A band is the scores between two thresholds. Over all the bands the weights
    have a mean of 1, and stand for the whole distribution.
    """
    scores = particles.scores.reshape(len(particles.log_probability), -1)
    below = scores < pilot.thresholds[crossed] if crossed < len(pilot.thresholds) else True
    each = particles.log_probability[:, None] + math.log(len(pilot.thresholds) + 1)
    return np.where(below, np.broadcast_to(each, scores.shape), -np.inf)
