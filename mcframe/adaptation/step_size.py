"""The size of a step, from how often it is accepted."""

import numpy as np
from scipy.special import ndtri

from mcframe.core.types import Array


def walk_factor(accepted: Array, goal: float, least: float = 0.03, most: float = 10) -> float:
    """The factor on a random walk's step that should bring its acceptance rate to `goal`.

    On a Gaussian the rate is 2Φ(-c·step) (Roberts, Gelman and Gilks 1997). Far too long a step
    does better than that formula says, so a rate near 0 calls for a deeper cut.
    """
    rate = (np.sum(accepted) + goal) / (np.size(accepted) + 1)
    factor = ndtri(goal / 2) / ndtri(rate / 2) * min(1.0, 5 * rate / goal) ** 0.5
    return float(np.clip(factor, least, most))


def leapfrog_factor(chances: Array, goal: float, least: float = 0.2, most: float = 3) -> float:
    """The same for leapfrog steps, from trajectories' chances of acceptance `(chains, steps)`.

    The rate is about 2Φ(-c·step²) (Beskos, Pillai, Roberts, Sanz-Serna and Stuart 2013). That
    fails at the limit of stability, so a step grows by only half of what it says.
    """
    # A harmonic mean gives a say to the chains in trouble, as far as their steps can show it.
    doubt = max(0.05, 2 / chances.shape[1])
    rate = 1 / np.mean(1 / (chances.mean(axis=1) + doubt)) - doubt
    if not rate > 0.05 * goal:
        return least
    factor = np.sqrt(ndtri(goal / 2) / ndtri(min(rate, 1 - 1e-9) / 2))
    return float(np.clip(min(factor, np.sqrt(factor)), least, most))


def cautious_goal(goal: float, highest: float = 0.985) -> float:
    """The next acceptance rate to aim for, where trajectories diverge at this one."""
    return max(goal, min(highest, (1 + goal) / 2))
