"""The test that a prior's draws follow its density.

A modelling library writes the two apart, and nothing else would show that they disagree. If they
agree, a Metropolis move from a draw x to y leaves (x, y) as likely as (y, x). So for any feature g,
each change g(y) - g(x) has a random sign, and by Hoeffding's inequality their sum exceeds t times
the root of their sum of squares with a probability below 2 exp(-t² / 2).
"""

import numpy as np

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution
from mcframe.core.types import Array
from mcframe.samplers.prior_coordinates import has_flat_coordinates, scaled_by_quartiles
from mcframe.spaces.variables import variables_of

_DRAWS = 4000
_LIMIT = 6.0  # t, at which one feature in 30 million fails by chance
_MOST_MOVES = 64  # With more coordinates than this, a move changes several.
_FEWEST_POSSIBLE = 0.1  # the share of the draws that must have a density above 0


def require_matching_draws(prior: Distribution) -> None:
    """Raise an `InputError` that names a variable whose draws do not follow the density."""
    if not has_flat_coordinates(prior.space):
        return
    # A generator of its own leaves the run's draws the same with and without this test.
    rng, coordinates = np.random.default_rng(1), scaled_by_quartiles(prior)
    z = coordinates.draw(rng, _DRAWS)
    log_density = coordinates.log_density(z)
    if (possible := log_density > -np.inf).mean() < _FEWEST_POSSIBLE:
        x = prior.draw(rng, 1)
        raise InputError(
            f"The prior's density is 0 at {1 - possible.mean():.0%} of its own draws, which are "
            f"like {points.describe(x, 0)}, so the evidence cannot be computed. Choose priors that "
            "keep to their variables' constraints, and are not so wide that they overflow."
        )
    z, log_density, scores = z[possible], log_density[possible], np.zeros(z.shape[1])
    for first in range(min(len(scores), _MOST_MOVES)):
        columns, y = slice(first, None, _MOST_MOVES), z.copy()
        y[:, columns] += rng.standard_normal(y[:, columns].shape)
        rise = coordinates.log_density(y) - log_density
        accepted = rise > -rng.standard_exponential(len(z))
        change = _changes(z[accepted, columns], y[accepted, columns], rise[accepted])
        spread = np.sqrt((change**2).sum(axis=1))
        scores[columns] = (np.abs(change.sum(axis=1)) / np.where(spread, spread, 1)).max(axis=0)
    if scores.max() > _LIMIT:
        names = [name for name, p in variables_of(prior.space).items() for _ in range(p.dimension)]
        raise InputError(
            f"The prior's draws of {names[scores.argmax()]!r} do not follow its density, so the "
            "evidence cannot be computed. That density may be flat or improper, or its sampler "
            "wrong. Give the variable another prior."
        )


def _changes(z: Array, y: Array, rise: Array) -> Array:
    """How moves from z to y change three features, `(3, moves, coordinates)`, within bounds.

    The first two show a wrong centre or width. The third is the log density, which also shows a
    wrong dependence on other coordinates.
    """
    of_density = np.broadcast_to(np.tanh(rise / 2)[:, None], z.shape)
    return np.array([np.tanh(y) - np.tanh(z), np.exp(-(y**2)) - np.exp(-(z**2)), of_density])
