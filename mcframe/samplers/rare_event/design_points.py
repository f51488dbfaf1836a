"""The search for every design point of a rare event.

Each way to fail is first followed from the origin. That finds what the score shows there, which
need not be what matters. So any witness that fails beyond none of the known tangent planes starts a
search of its own.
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
from mcframe.samplers.rare_event.witnesses import Witnesses

_ROUNDS = 3  # of witnesses, each scaled to the nearest design point by then
_REACHES = 1.2, 2.4  # the distance of that point, in standard deviations of a witness
_BLIND_WIDTHS = 1.5, 4.0  # those standard deviations, in a first round that has no design point
_NARROW_WIDTHS = 0.3, 0.9  # and where the origin itself fails
# A witness is explained if a plane's Gaussian weighs it at most e to this times a point on it.
_EXPLAINED = 1.5
_MATTERS = 0.02  # the share of the probability from which a design point does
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
        followed: The rows of the `witnesses` from which a search has started.
        history: For each of those, the new design point that it gave, if any.
    """

    feet: Array
    witnesses: Witnesses
    points: tuple[DesignPoint, ...] = ()
    origin: tuple[Array, Array] | None = None
    queue: tuple[int, ...] = ()
    rounds: int = 0
    followed: tuple[int, ...] = ()
    history: tuple[DesignPoint | None, ...] = ()
    fruitless: int = 0
    is_done: bool = False

    @classmethod
    def fresh(cls, dimension: int, ways: int) -> "DesignSearch":
        """Before any work."""
        return cls(np.empty((0, dimension)), Witnesses.none(dimension, ways))

    @property
    def reachable(self) -> Array:
        """The ways from which the origin is safe. The others have no design point.

        Such an event can still be rare, as in many dimensions nearly all mass is far from there.
        """
        return np.zeros(1, bool) if self.origin is None else self.origin[0] < 0

    def unexplained(self) -> Array:
        """The rows of the witnesses that are still to be followed."""
        is_open = np.asarray((self.witnesses.fails & self.reachable).any(axis=1))
        is_open[list(self.followed)] = False
        return np.flatnonzero(is_open & (_shortfalls(self.witnesses.z, self.feet) > _EXPLAINED))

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
    if now.fruitless < PATIENCE and spare > 2 * inputs.dimension + 10 and len(now.unexplained()):
        with contextlib.suppress(OutOfEvaluations), tally.within(spare):
            return _follow_witness(rng, now, inputs, score)
        return attrs.evolve(now, fruitless=PATIENCE)
    if now.rounds < _ROUNDS and in_a_round:
        with contextlib.suppress(OutOfEvaluations):
            return _with_witnesses(rng, now, inputs, score, in_a_round)
    return attrs.evolve(now, is_done=True)


def _from_origin(now: DesignSearch, inputs: Coordinates, score: ScoreFunction) -> DesignSearch:
    excess, slopes = slopes_at(score, inputs, np.zeros(inputs.dimension))
    distances = -excess / np.linalg.norm(slopes, axis=1)
    queue = tuple(int(way) for way in np.argsort(distances) if 0 < distances[way] < np.inf)
    return attrs.evolve(now, origin=(excess, slopes), queue=queue)


def _follow_slopes(
    rng: Generator, now: DesignSearch, inputs: Coordinates, score: ScoreFunction
) -> DesignSearch:
    """Search from the origin. The linear guess stands in where the evaluations do not last."""
    assert now.origin is not None
    way = now.queue[0]
    excess, slopes = (each[way] for each in now.origin)
    now = attrs.evolve(now, queue=now.queue[1:])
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
    witnesses = now.witnesses
    if not now.rounds and not now.reachable.all():
        least, most = _NARROW_WIDTHS
    elif now.has_settled:
        nearest = min(length(each.z) for each in now.points if each.is_settled)
        least, most = np.maximum(1, nearest / np.array(_REACHES))
        if now.rounds == 1 and inputs.dimension > 2:
            spare = int(np.clip(score.tally.left - 2 * n, 0, 1.5 * n))
            witnesses = witnesses.with_axes(inputs, score, nearest, spare)
    else:
        least, most = np.multiply(_BLIND_WIDTHS, 1 if now.history else 1.5**now.rounds)
    witnesses = witnesses.with_draws(rng, inputs, score, np.geomspace(least, most, n))
    return attrs.evolve(
        now,
        witnesses=witnesses,
        rounds=now.rounds + 1,
        fruitless=0,
        is_done=not now.reachable.any(),
    )


def _shortfalls(z: Array, feet: Array) -> Array:
    """The log of the least weight that the planes' Gaussians give z, against a point on them."""
    return np.asarray((np.vecdot(feet, feet) - z @ feet.T).min(axis=1, initial=np.inf))


def _follow_witness(
    rng: Generator, now: DesignSearch, inputs: Coordinates, score: ScoreFunction
) -> DesignSearch:
    """Search from the nearest witness or, every other time, from the least explained."""
    candidates = now.witnesses.z[rows := now.unexplained()]
    ranks = np.vecdot(candidates, candidates)
    if len(now.history) % 2 and len(now.feet):
        ranks = -_shortfalls(candidates, now.feet)
    row = int(rows[np.argmin(ranks)])
    z, way = now.witnesses.z[row], int(np.argmax(now.witnesses.fails[row] & now.reachable))
    surface = LimitSurface(rng, score, inputs, way)
    found = surface.descend(surface.crossing(0 * z, z), lambda y: _twin(now, y) is not None)
    after = _with(attrs.evolve(now, followed=(*now.followed, row)), found, way)
    new = after.points[-1] if len(after.points) > len(now.points) else None
    matters = new is not None and new.log_probability > now.log_probability + np.log(_MATTERS)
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
