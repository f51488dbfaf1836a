"""What the design points tell a user, and whether any may have been missed."""

import math
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from mcframe.core import points
from mcframe.core.types import Array
from mcframe.samplers.importance_proposals import DefensiveMixture
from mcframe.samplers.prior_coordinates import Coordinates
from mcframe.samplers.rare_event.design_points import PATIENCE, DesignSearch
from mcframe.samplers.rare_event.design_proposal import DesignProposal
from mcframe.samplers.rare_event.limit_surface import length
from mcframe.spaces import Space
from mcframe.spaces.flat_tables import as_columns, from_columns

_REPORTED = 1e-3  # the least share of the probability
_FEWEST_WITNESSES = 75  # which miss a second region as likely as the first one time in fifty
_UNSEEN = 0.005  # the share of the probability that may seem to lie where the proposal does not
_HUGE_WEIGHT = 100  # times the probability, for a point in a region that counts as missed
_WIDTH = 0.5  # of the central differences of the map to the inputs, some of which may be integers


def report(design: DesignProposal, inputs: Coordinates, space: Space) -> dict[str, Any]:
    """The entries of a trace's info, for the design points that matter, the weightiest first."""
    order = np.argsort(-design.masses, kind="stable")
    rows = [i for i in order if design.masses[i] >= _REPORTED and design.anchors[i].is_settled]
    if not rows:
        return {}
    z, masses = np.array([design.anchors[i].z for i in rows]), design.masses[rows]
    shares = masses @ [_input_shares(each, inputs, space) for each in z] / masses.sum()
    return {
        "design_points": inputs.points(z),
        "design_distances": np.linalg.norm(z, axis=1),
        "design_shares": masses,
        "design_ways": np.array([design.anchors[i].way for i in rows]),
        "input_shares": points.take(from_columns(space, shares[None]), 0),
    }


def _input_shares(z: Array, inputs: Coordinates, space: Space) -> Array:
    """The squares of the importance vector (Der Kiureghian 2005), which allows for dependence."""
    steps = _WIDTH * np.eye(len(z))
    above, below = (as_columns(space, inputs.points(z + sign * steps)) for sign in (1, -1))
    # Far steps show which coordinates an integer follows, and near ones how the others mix.
    near = [as_columns(space, inputs.points(z + sign * 1e-3 * steps)) for sign in (1, -1)]
    rates = np.where((near[0] != near[1]).any(axis=0), near[0] - near[1], above - below + 0.0)
    rates = np.nan_to_num(rates / np.abs(rates).max(axis=0))
    directions = rates / np.maximum(np.linalg.norm(rates, axis=0), 1)
    squares = np.linalg.lstsq(directions, z)[0] ** 2
    return np.asarray(squares / (squares.sum() or 1))


def doubts(
    search: DesignSearch,
    proposal: DefensiveMixture,
    broad: DefensiveMixture | None,
    log_probability: float,
    inputs: Coordinates,
) -> list[str]:
    """Why a region may have been missed.

    Args:
        search: The finished search.
        proposal: That of the last stage.
        broad: The parts of it that owe nothing to any one design point; None if it does not rest
            on design points.
        log_probability: A rough estimate.
        inputs: The coordinates.
    """

    def misses(mixture: DefensiveMixture, foot: Array) -> bool:
        """Whether the half-space beyond `foot` matters, and the mixture would seldom draw there."""
        if log_ndtr(-length(foot)) < log_probability + math.log(_UNSEEN):
            return False
        return _log_weight(foot, mixture, inputs) > log_probability + math.log(_HUGE_WEIGHT)

    witnesses, latest = search.witnesses, search.history[-PATIENCE:]
    log_weights = proposal.log_weights(witnesses.z, inputs.log_density(witnesses.z))
    unseen = witnesses.log_mass(log_weights > log_probability + math.log(_HUGE_WEIGHT))
    are_left = len(search.unexplained()) > 0
    if unseen > log_probability + math.log(_UNSEEN):
        cause = "Some inputs were seen to fail where the proposal seldom draws"
    elif broad is None:
        return []
    elif witnesses.draws < _FEWEST_WITNESSES or (are_left and not latest):
        cause = "The check for other ways to fail was skipped or cut short"
    elif are_left and any(each and misses(broad, each.z) for each in latest):
        cause = "New ways to fail were still being found when the search ended"
    elif any(misses(proposal, each.bound) for each in search.points if not each.is_settled):
        cause = "Another way to fail was seen, and could not be followed to its likeliest inputs"
    else:
        return []
    return [
        f"{cause}, so the probability may be too low. Raise max_evaluations, or have the score "
        "return a smooth column for each way to fail."
    ]


def _log_weight(foot: Array, proposal: DefensiveMixture, inputs: Coordinates) -> float:
    """The log of the mean weight that a proposal gives the half-space beyond `foot`."""
    rng, distance = np.random.default_rng(0), length(foot)
    z, normal = inputs.draw(rng, 64), foot / distance
    along = -ndtri_exp(log_ndtr(-distance) - rng.standard_exponential(len(z)))
    z += (along - z @ normal)[:, None] * normal
    return float(logsumexp(proposal.log_weights(z, inputs.log_density(z)))) - math.log(len(z))
