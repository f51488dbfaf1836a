"""How the steps are shared among the moves, by how often the independence proposal is accepted."""

from typing import NamedTuple

import numpy as np

# Acceptance rates of the independence proposal.
CLOSE = 0.8  # the fit needs no more work
FAIR = 0.6  # it is right in the bulk, so what is left to mend is in the tails
POOR = 0.25  # it cannot be relied on

_LEAST = 0.05  # share of any move, which bounds the harm of a rate that misleads
_FOR_TAILS = 0.25  # share that is kept for local moves, where the fit may be far too low
_MOST_OVERRELAXATION = 0.4  # squares are correlated by ρ², which would then begin to show


class Shares(NamedTuple):
    """The chance of each move. They sum to 1."""

    independent: float
    crank_nicolson: float
    walk: float = 0.0


def shares_for(rate: float, *, plain: bool) -> Shares:
    """The shares for a fit with this rate, of a `plain` target or one with skew or heavy tails.

    One accepted independent draw is worth many local steps, so their share is well above the rate.
    As the rate rises pCN adds less to them, and local steps are left only to free a chain from a
    tail that the fit misses, which takes a walk.
    """
    independent = float(np.clip(np.sqrt(rate), _LEAST, 1 - (_LEAST if plain else _FOR_TAILS)))
    walk = (1 - independent) * max(rate, 3 * _LEAST)
    return Shares(independent, 1 - independent - walk, walk)


def overrelaxation_for(moving: float) -> float:
    """The ρ that cancels the autocorrelation of chains that make an independent move this often.

    That is 1 - moving - ρ·moving at lag 1. Rejections come in runs, so ρ is half as much again.
    """
    return min(_MOST_OVERRELAXATION, 1.5 * (1 - moving) / max(moving, _LEAST))
