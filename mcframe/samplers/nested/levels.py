"""The way from the prior to the posterior, through rising levels of the likelihood."""

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax

from mcframe.core.errors import SamplingError
from mcframe.evaluation.batching import LARGEST_BATCH
from mcframe.samplers.nested.isolated_points import IsolatedPoint, isolated_points
from mcframe.samplers.nested.markov_steps import MarkovSteps
from mcframe.samplers.nested.model import Cloud, PosteriorInCoordinates
from mcframe.samplers.nested.pool import Contour, EvaluatedPoints, evened
from mcframe.samplers.nested.proposal import Fit, cut_open
from mcframe.statistics.resampling import kish, systematic

_FIRST_BATCHES = 4  # of the prior, in units of the live points
_LIVE_SHARE = 0.25  # of Z: once the live points hold less, the bulk of the posterior is behind them
# Live points whose prior masses leave less than this share effective show that the mixtures are
# losing part of the region. The level then waits for more of them, up to a few times as many.
_EVEN, _MOST_LIVE = 0.3, 3
_GOOD_RATE = 0.3  # of live points among the draws, below which fits take more care
_LEAST_RATE = 0.03  # and below which Markov steps are cheaper
_MOVES, _MOST_STEPS = 5, 60  # that a chain should make, on average, to part from its copies
# Draws that look for a way off a plateau: if it is the likelihood's top, and if it is impossible.
_PATIENCE, _LONG_PATIENCE = 20_000, 400_000
_ISOLATED = 8  # isolated points that each stage adds
MOST_STAGES = 2000


@attrs.frozen(eq=False)
class Levels:
    """How far the ascent has come.

    Attributes:
        live: The number of live points.
        careful: Whether a curved fit is tried at every stage, and not only where it seems needed.
        level: The log likelihood that the live points of the last stage reached.
        rate: The share of that stage's draws that were as high.
        stalled: The draws since the level last rose.
        isolated: The isolated live points of all stages, near which a mode may have been lost.
        done: Whether there is no more to gain by raising it.
    """

    pool: EvaluatedPoints
    live: int
    careful: bool
    level: float = -np.inf
    stages: int = 0
    markov_stages: int = 0
    rate: float = 1.0
    stalled: int = 0
    isolated: tuple[IsolatedPoint, ...] = ()
    done: bool = False


def first_level(
    rng: Generator, model: PosteriorInCoordinates, live: int, *, careful: bool = False
) -> Levels:
    """The levels after the first draws of the prior."""
    cloud = model.at(model.coordinates.draw(rng, _FIRST_BATCHES * live))
    return Levels(
        EvaluatedPoints.empty(model.dimension).added(Contour(), cloud),
        live,
        careful,
        stalled=len(cloud),
    )


def next_level(rng: Generator, model: PosteriorInCoordinates, now: Levels) -> Levels:
    """The levels after one more stage, which fits the live points and draws more like them."""
    pool, heights, live = now.pool, now.pool.cloud.likelihood, now.live
    level = float(np.sort(heights)[-live:].min(initial=np.inf))
    plateau = np.count_nonzero(heights == level) > live // 2
    above = heights[heights > level] if plateau else heights[heights >= level]
    if len(above) < live // 4:
        # So few would lose modes. Where there are none, a rare higher region may yet show itself.
        barren = not len(heights) or level + 1 == level
        patience = _LONG_PATIENCE if barren or 0 < len(above) < live // 16 else _PATIENCE
        if now.stalled < patience and (len(above) or now.level < level or not now.stages):
            return _more_draws(rng, model, now, level)
        if not len(above):
            return _at_the_top(model, now, level, barren=barren)
    level = float(above.min())
    alive = heights >= level
    if now.stages >= MOST_STAGES or softmax(pool.log_weights)[alive].sum() < _LIVE_SHARE:
        return attrs.evolve(now, done=True)
    if uneven := kish(softmax(pool.log_masses[alive])) < _EVEN * live < len(above):
        level = min(level, max(now.level, _even_level(pool, live)))
        alive = heights >= level
    cloud, masses = pool.cloud.take(alive), evened(pool.log_masses[alive], int(_EVEN * live / 2))
    now = attrs.evolve(
        now,
        level=level,
        stages=now.stages + 1,
        stalled=0,
        isolated=isolated_points(cloud, live, _ISOLATED, now.isolated),
    )
    if len(cloud) < live // 4:
        # Too few to show a shape, so steps start from that of the whole prior, and shrink.
        z, equal = model.coordinates.draw(rng, live), np.ones(live)
        prior = Cloud(z, model.log_prior(z), *np.zeros((2, live)))
        fit = Fit.to(prior, equal, cut_open(model.angles, z, equal))
        now = attrs.evolve(now, rate=0.0)
    elif now.careful or uneven or now.rate < _GOOD_RATE:
        fit = Fit.both(rng, model, cloud, masses)[0]
    else:
        fit = Fit.to(cloud, masses, cut_open(model.angles, cloud.z, masses))
    if now.rate < _LEAST_RATE:
        contour = Contour(level, float(logsumexp(pool.log_masses[alive])))
        chains = cloud.take(systematic(rng, masses, live))
        pool = pool.added(contour, _spread(rng, model, MarkovSteps(fit), chains, contour))
        return attrs.evolve(
            now, pool=pool.pruned(level), markov_stages=now.markov_stages + 1, rate=_LEAST_RATE
        )
    new = model.at(fit.draw(rng, int(live * np.clip(_GOOD_RATE / now.rate, 1, 4))), fit.floor)
    rate = float(np.mean(new.likelihood >= level))
    return attrs.evolve(now, pool=pool.added(fit, new).pruned(level), rate=rate)


def _even_level(pool: EvaluatedPoints, live: int) -> float:
    """The highest level at which the live points are worth enough, within a few times as many."""
    rows = np.argsort(-pool.cloud.likelihood)[: _MOST_LIVE * live]
    masses = softmax(pool.log_masses[rows])
    enough = masses.cumsum() ** 2 > _EVEN * live * (masses**2).cumsum()
    return float(pool.cloud.likelihood[rows[enough.argmax() if enough.any() else -1]])


def _spread(
    rng: Generator,
    model: PosteriorInCoordinates,
    steps: MarkovSteps,
    chains: Cloud,
    target: Contour,
) -> Cloud:
    """The chains after enough steps to part the copies among them."""
    moves = 0.0
    for _ in range(_MOST_STEPS):
        chains, moved = steps.taken(rng, model, chains, target.log_density_at)
        steps, moves = steps.tuned(moved), moves + moved.mean()
        if moves > _MOVES + model.dimension / 4:
            break
    return chains


def _more_draws(rng: Generator, model: PosteriorInCoordinates, now: Levels, level: float) -> Levels:
    fit = now.pool.fits[-1] if now.pool.fits else None
    if fit is None:
        pool = now.pool.added(Contour(), model.at(model.coordinates.draw(rng, LARGEST_BATCH)))
        # Stages of the prior are all alike, and one stands for them all.
        stages = ((Contour(), sum(n for _, n in pool.stages)),)
        pool = attrs.evolve(pool, stages=stages, origins=np.zeros_like(pool.origins))
    else:
        pool = now.pool.added(fit, model.at(fit.draw(rng, LARGEST_BATCH), fit.floor))
    return attrs.evolve(now, pool=pool, stalled=now.stalled + LARGEST_BATCH)


def _at_the_top(
    model: PosteriorInCoordinates, now: Levels, level: float, *, barren: bool
) -> Levels:
    if barren:
        value = level if len(now.pool.cloud) else -np.inf
        raise SamplingError(
            f"The log likelihood is {value:g} or less at each of {now.stalled:,} draws from the "
            "prior, so there is nowhere to start. Check it for NaN, -inf and stand-ins for that, "
            "or narrow the prior to where the data are possible."
        )
    return attrs.evolve(now, done=True)
