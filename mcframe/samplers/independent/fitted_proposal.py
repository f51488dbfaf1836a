"""A heavy-tailed importance proposal, fitted to the target.

It starts as a Student t at each mode, in unconstrained coordinates, and is refitted to its own
weighted draws, as in Cappé, Douc, Guillin, Marin and Robert (2008). Those draws are not kept.
"""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.angle_cuts import scanned
from mcframe.adaptation.first_scales import scales_of_starts
from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.target_checks import probe_target
from mcframe.evaluation.views import TargetView, View
from mcframe.mode_search import Search, revise, search_modes
from mcframe.samplers.independent.stream import batch_for
from mcframe.samplers.mcmc.starts import find_starts
from mcframe.spaces import Space
from mcframe.spaces.variables import contains_all
from mcframe.statistics.mixtures.student import StudentMixture
from mcframe.statistics.mixtures.student_fit import flattened, grown, refit
from mcframe.statistics.resampling import kish, systematic

_MOST_ROUNDS, _GOOD_ENOUGH = 10, 0.7
_FIRST_FREEDOM, _MOST_FREEDOM = 6, 20
_LEAST_SHARE = 0.1  # weights are flattened until this share of the draws is effective
_EFFORT = 2.0  # of the search for modes: weights show nothing of one that it misses
_MOST_COMPONENTS, _SPLIT_UP_TO = 8, 40  # components, and dimensions
# Of max_evaluations: the share that one round may take, and that by which the fitting must end.
_ROUND_SHARE, _FITTING_SHARE = 0.125, 0.6
_FEWEST_PER_DIMENSION = 25  # draws in a round, with fewer than which a refit is mostly noise


@attrs.frozen(eq=False)
class Fitting:
    """The proposal to try next, and the best so far with its share of effective draws.

    They are in the unconstrained coordinates of `space`, whose angles are cut where the run chose.
    With `cut_short`, `max_evaluations` has allowed no further round. A noisy density has no
    `search`.
    """

    space: Space
    search: Search | None
    trial: StudentMixture
    best: StudentMixture
    efficiency: float = 0.0
    rounds: int = 0
    cut_short: bool = False

    @classmethod
    def at_modes(cls, space: Space, search: Search) -> "Fitting":
        """The state before any round, with a component at each mode."""
        fit = search.mixture(_FIRST_FREEDOM)
        return cls(space, search, fit, fit)

    @property
    def done(self) -> bool:
        """Whether `best` is final. A first round can look good by luck, so there are two."""
        is_good = self.rounds > 1 and self.efficiency > _GOOD_ENOUGH
        return is_good or self.rounds >= _MOST_ROUNDS or self.cut_short


def start_fitting(rng: Generator, evaluator: Evaluator) -> Fitting:
    """Laplace's approximation at each mode that can be found, with a t's tails."""
    starts = find_starts(rng, evaluator, evaluator.target, 64)
    probe_target(evaluator, starts)
    view = _flat(evaluator, space := scanned(TargetView(evaluator), starts))
    if evaluator.is_noisy:  # No search can climb it, so the rounds close in from the starts.
        u = view.inward(starts)
        wide = StudentMixture.of([1], [np.median(u, axis=0)], [scales_of_starts(u)], _FIRST_FREEDOM)
        return Fitting(space, None, wide, wide)
    return Fitting.at_modes(space, search_modes(rng, view, view.inward(starts), effort=_EFFORT))


def improve(rng: Generator, now: Fitting, evaluator: Evaluator) -> Fitting:
    """Weigh a batch from the trial proposal and fit the next to it, or begin again at new modes."""
    view, fit = _flat(evaluator, now.space), now.trial
    n, step = int(np.clip(400 * fit.dimension, 2000, 16_000)), batch_for(evaluator.target)
    tally = evaluator.tally
    n = 2 * int(min(n, _ROUND_SHARE * tally.limit, tally.until_share(_FITTING_SHARE)) / 2)
    if n < min(_FEWEST_PER_DIMENSION * fit.dimension, 2000):
        return attrs.evolve(now, cut_short=True)
    u = fit.draw(rng, n)
    log_p = np.concatenate([view.log_density(u[i : i + step]) for i in range(0, n, step)])
    if now.search:
        search = revise(rng, view, now.search, u, log_p)
        if search.modes is not now.search.modes:
            return Fitting.at_modes(now.space, search)
        now = attrs.evolve(now, search=search)
    log_weights = np.fmax(log_p - fit.log_density(u), -np.inf)
    if log_weights.max() == -np.inf:
        if now.rounds + 1 >= _MOST_ROUNDS and not now.efficiency:
            raise SamplingError(
                "No proposal could be fitted: the density is 0 at every draw around its mode. "
                "Declare its bounds in the space, or pass a proposal."
            )
        return attrs.evolve(now, trial=fit.widened(0.2), rounds=now.rounds + 1)
    log_weights -= log_weights.max()
    efficiency = kish(np.exp(log_weights)) / n
    weights = flattened(log_weights, _LEAST_SHARE * np.count_nonzero(log_weights > -np.inf))
    chosen, effective = u[systematic(rng, weights, n)], kish(weights)
    trial = fit
    for _ in range(2):
        trial = refit(trial, chosen, effective, _MOST_FREEDOM)
    if now.rounds and efficiency < _GOOD_ENOUGH:
        trial = grown(
            trial,
            chosen.reshape(2, n // 2, -1),  # Copies lie side by side, so the halves share no draw.
            effective,
            _MOST_FREEDOM,
            most_components=_MOST_COMPONENTS,
            most_dimensions=_SPLIT_UP_TO,
        )
    # A later fit has seen more of the tails, so it wins unless it is clearly worse.
    if efficiency > 0.8 * now.efficiency:
        now = attrs.evolve(now, best=fit, efficiency=efficiency)
    return attrs.evolve(now, trial=trial, rounds=now.rounds + 1)


def followed_up(now: Fitting, evaluator: Evaluator, x: Points, log_p: Array) -> Search:
    """The search, revised by kept draws and their log densities in the space's own coordinates."""
    assert now.search is not None
    view = _flat(evaluator, now.space)
    u = view.inward(x)
    # A generator of its own leaves the run's draws as they are.
    return revise(np.random.default_rng(0), view, now.search, u, log_p + view.outward(u)[1])


def _flat(evaluator: Evaluator, space: Space) -> View:
    return unconstrained(TargetView(evaluator), space)


def draw_fitted(rng: Generator, fit: StudentMixture, space: Space, n: int) -> tuple[Points, Array]:
    """Draws in the space's own coordinates, and the proposal's log density there."""
    u = fit.draw(rng, n)
    x, log_jacobian = space.constrain(u)
    log_density = fit.log_density(u) - log_jacobian
    if not contains_all(space, x):
        # Far draws round onto a bound. They get no weight, and a place where any function works.
        inside = space.contains(x)
        x = points.select(inside, x, space.constrain(fit.centres[:1])[0])
        log_density[~inside] = np.inf
    return x, log_density
