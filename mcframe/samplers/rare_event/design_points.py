"""The search for every design point of a rare event.

Each way to fail is first followed from the origin. That finds what the score shows there, which
need not be what matters. So draws that are several times too wide serve as witnesses. In any
dimension, a few in a hundred of them fall beyond a plane that is as near as the nearest known. One
that fails beyond none of the known tangent planes starts a search of its own.
"""

import contextlib

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, logsumexp

from mcframe.core.types import Array
from mcframe.evaluation.tally import OutOfEvaluations
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.limit_surface import SAME, Descent, LimitSurface, length, slopes_at
from mcframe.samplers.rare_event.score import ScoreFunction

_ROUNDS = 3  # of witnesses, each scaled to the nearest design point by then
_REACHES = 1.2, 2.4  # the distance of that point, in standard deviations of a witness
_BLIND_WIDTHS = 1.5, 4.0  # those standard deviations, in a first round that has no design point
# A witness is explained if a plane's Gaussian weighs it at most e to this times a point on it.
_EXPLAINED = 2.5
MATTERS = 0.02  # the share of the probability from which a design point does
PATIENCE = 4  # searches in a row that find nothing that matters, which end a round
_NEARLY = 0.5  # standard deviations
_NEGLIGIBLE = 1e-6  # the share below which the slopes at the origin are not followed up


@attrs.frozen(eq=False)
class DesignPoint:
    """The nearest failing point of one region.

    Attributes:
        way: The column of the score.
        bound: How near the region may come, if the search did not converge.
    """

    z: Array
    way: int
    bound: Array

    @property
    def is_settled(self) -> bool:
        """Whether the search converged, or nearly."""
        return length(self.z) - length(self.bound) < _NEARLY

    @property
    def log_probability(self) -> float:
        """That of the half-space beyond it."""
        return float(log_ndtr(-length(self.z)))


@attrs.frozen(eq=False)
class DesignSearch:
    """How far the search has come.

    Attributes:
        feet: The nearest points `(m, d)` of all the tangent planes.
        origin: Each way's excess and slopes there, and `queue` those still to be followed.
        witnesses: Those that fail and are unexplained, with the way of each in `failing`.
        wide_draws: How many there have been, in `rounds`.
        history: For each search from a witness, the new design point that it gave, if any.
    """

    feet: Array
    witnesses: Array
    failing: Array
    points: tuple[DesignPoint, ...] = ()
    origin: tuple[Array, Array] | None = None
    queue: tuple[int, ...] = ()
    rounds: int = 0
    wide_draws: int = 0
    history: tuple[DesignPoint | None, ...] = ()
    fruitless: int = 0
    is_done: bool = False

    @classmethod
    def fresh(cls, dimension: int) -> "DesignSearch":
        """Before any work."""
        return cls(np.empty((0, dimension)), np.empty((0, dimension)), np.empty(0, int))

    @property
    def has_settled(self) -> bool:
        """Whether any search has converged."""
        return any(each.is_settled for each in self.points)

    @property
    def log_probability(self) -> float:
        """The sum over the half-spaces, which is the first-order estimate."""
        return float(logsumexp([-np.inf, *(each.log_probability for each in self.points)]))


def explore(
    rng: Generator, now: DesignSearch, inputs: Coordinates, score: ScoreFunction, witnesses: int
) -> DesignSearch:
    """One step, within the tally's limit, of which enough is kept back for so many `witnesses`."""
    tally, in_a_round = score.tally, witnesses // _ROUNDS
    spare = tally.left - in_a_round * (_ROUNDS - now.rounds)
    if now.origin is None:
        with contextlib.suppress(OutOfEvaluations), tally.within(spare):
            return _from_origin(now, inputs, score)
        return attrs.evolve(now, is_done=True)
    if now.queue:
        with tally.within(spare):
            return _follow_slopes(rng, now, inputs, score)
    if len(now.witnesses) and now.fruitless < PATIENCE and spare > 2 * inputs.dimension + 10:
        with contextlib.suppress(OutOfEvaluations), tally.within(spare):
            return _follow_witness(rng, now, inputs, score)
        return attrs.evolve(now, fruitless=PATIENCE)
    if now.rounds < _ROUNDS and in_a_round:
        with contextlib.suppress(OutOfEvaluations):
            return _with_witnesses(rng, now, inputs, score, in_a_round)
    return attrs.evolve(now, is_done=True)


def _from_origin(now: DesignSearch, inputs: Coordinates, score: ScoreFunction) -> DesignSearch:
    excess, slopes = slopes_at(score, inputs, np.zeros(inputs.dimension))
    if (excess >= 0).any():  # Most of the mass lies far from the origin, and so may the surface.
        return attrs.evolve(now, is_done=True)
    distances = -excess / np.linalg.norm(slopes, axis=1)
    queue = tuple(int(way) for way in np.argsort(distances) if distances[way] < np.inf)
    return attrs.evolve(now, origin=(excess, slopes), queue=queue)


def _follow_slopes(
    rng: Generator, now: DesignSearch, inputs: Coordinates, score: ScoreFunction
) -> DesignSearch:
    """Search from the origin. The linear guess stands in where the evaluations do not last."""
    assert now.origin is not None
    way, now = now.queue[0], attrs.evolve(now, queue=now.queue[1:])
    excess, slopes = (each[way] for each in now.origin)
    surface, guess = LimitSurface(rng, score, inputs, way), -excess * slopes / (slopes @ slopes)
    if log_ndtr(-length(guess) / 2) < now.log_probability + np.log(_NEGLIGIBLE):
        return now
    # Half of what is left is the witnesses', unless this is the first search.
    with (
        contextlib.suppress(OutOfEvaluations),
        score.tally.within(score.tally.left / (2 if now.points else 1) - _kept_back(now, inputs)),
    ):
        if (start := surface.climb(excess, slopes)) is None:
            return now
        found = surface.descend(start, lambda z: False)
        if len(found.feet):
            return _with(now, found, way)
        guess = start
    return _with(now, Descent(guess, guess[None], guess), way)


def _kept_back(now: DesignSearch, inputs: Coordinates) -> int:
    return 4 * inputs.dimension * bool(now.points)


def _with_witnesses(
    rng: Generator, now: DesignSearch, inputs: Coordinates, score: ScoreFunction, n: int
) -> DesignSearch:
    if now.has_settled:
        nearest = min(length(each.z) for each in now.points if each.is_settled)
        least, most = np.maximum(1, nearest / np.array(_REACHES))
    else:
        least, most = np.multiply(_BLIND_WIDTHS, 1 if now.history else 1.5**now.rounds)
    z = np.geomspace(least, most, n)[:, None] * rng.standard_normal((n, inputs.dimension))
    rows, ways = np.nonzero(score.probe(inputs.points(z)) >= 0)
    after = attrs.evolve(
        now,
        witnesses=np.vstack([now.witnesses, z[rows]]),
        failing=np.append(now.failing, ways),
        rounds=now.rounds + 1,
        wide_draws=now.wide_draws + n,
        fruitless=0,
    )
    return _without_explained(after)


def _shortfalls(z: Array, feet: Array) -> Array:
    """The log of the least weight that the planes' Gaussians give z, against a point on them."""
    return np.asarray((np.vecdot(feet, feet) - z @ feet.T).min(axis=1, initial=np.inf))


def _without_explained(now: DesignSearch) -> DesignSearch:
    left = _shortfalls(now.witnesses, now.feet) > _EXPLAINED
    return attrs.evolve(now, witnesses=now.witnesses[left], failing=now.failing[left])


def _follow_witness(
    rng: Generator, now: DesignSearch, inputs: Coordinates, score: ScoreFunction
) -> DesignSearch:
    """Search from the nearest witness or, every other time, from the least explained."""
    ranks = np.vecdot(now.witnesses, now.witnesses)
    if len(now.history) % 2 and len(now.feet):
        ranks = -_shortfalls(now.witnesses, now.feet)
    row = int(np.argmin(ranks))
    z, way = now.witnesses[row], int(now.failing[row])
    surface = LimitSurface(rng, score, inputs, way)
    found = surface.descend(surface.crossing(0 * z, z), lambda y: _twin(now, y) is not None)
    others = (now.witnesses != z).any(axis=1)
    after = attrs.evolve(now, witnesses=now.witnesses[others], failing=now.failing[others])
    after = _without_explained(_with(after, found, way))
    new = after.points[-1] if len(after.points) > len(now.points) else None
    matters = new is not None and new.log_probability > now.log_probability + np.log(MATTERS)
    # A score of steps, too many to follow by signs, is better left to the cross-entropy method.
    is_done = not (after.has_settled or (now.origin is not None and now.origin[1].any()))
    fruitless = 0 if matters else now.fruitless + 1
    return attrs.evolve(after, history=(*now.history, new), fruitless=fruitless, is_done=is_done)


def _twin(now: DesignSearch, z: Array) -> DesignPoint | None:
    return next((each for each in now.points if length(each.z - z) < SAME), None)


def _with(now: DesignSearch, found: Descent, way: int) -> DesignSearch:
    """The search with the planes of a descent, and with its end unless that is known."""
    new = () if _twin(now, found.z) else (DesignPoint(found.z, way, found.bound),)
    return attrs.evolve(now, points=now.points + new, feet=np.vstack([now.feet, found.feet]))
