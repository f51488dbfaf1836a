"""Which kernels are right for a noisy density.

A chain's state holds the estimate with which it reached its point. A kernel is right if it only
compares fresh estimates with that one, as Metropolis-Hastings does, and replaces it only by
accepting a move (Andrieu and Roberts 2009). One that estimates the density again at a chain's
point is biased, and gradients, slices and searches take the noise for features of the density.
"""

import contextlib
import copy
from collections.abc import Iterator

import numpy as np

from mcframe.adaptation import adaptive
from mcframe.adaptation.staged import Staged
from mcframe.core.copying import replaced
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.types import Points
from mcframe.evaluation.views import View
from mcframe.kernels.composite.combination import Combination
from mcframe.kernels.composite.in_coordinates import InCoordinates
from mcframe.kernels.ensemble.ensemble import Ensemble
from mcframe.kernels.gibbs.gibbs import Gibbs
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.kernels.pseudo_marginal.fitted_moves import PseudoMarginalMoves

_LUCK = 1e9  # added to a log estimate, so that no fresh one can compete with it
_TRIAL_STEPS = 16  # in which a kernel that chooses among a few moves is likely to make each


def objection_to(kernel: Kernel) -> str:
    """Why a built-in part of `kernel` is not right for a noisy density, or "" if all are."""
    for part in _parts_of(kernel):
        if not isinstance(part, Kernel):
            return "an exact Gibbs block discards the estimate that a chain must keep"
        if isinstance(part, Staged):
            return "the search for modes needs an exact density"
        is_right = isinstance(part, MetropolisHastings | Ensemble | PseudoMarginalMoves)
        if not (is_right or _is_users(part)):
            return f"{type(part).__name__} needs an exact density"
    return ""


def has_users_part(kernel: Kernel) -> bool:
    """Whether some of `kernel` is not built in, so that only `objection_by_trial` can judge it."""
    return any(map(_is_users, _parts_of(kernel)))


def objection_by_trial(kernel: Kernel, view: View, position: Points) -> str:
    """Why a kernel is not right, if chains with an unbeatable estimate lose it in a few steps."""
    rng, trial = np.random.default_rng(0), kernel
    with contextlib.suppress(Exception):  # A user's kernel may change as it steps.
        trial = copy.deepcopy(kernel)
    with view.probing():
        state = trial.start(rng, view, position)
        luck = np.full(len(state.log_density), state.log_density.max(initial=0) + _LUCK)
        if _is_users(trial):  # Its state may be of its own class.
            lucky = replaced(state, log_density=luck)
        else:
            lucky = adaptive.restarted(rng, trial, view, State(position, luck), state)
        for _ in range(_TRIAL_STEPS):
            lucky = trial.step(rng, view, lucky)
            if np.any(lucky.log_density < luck - _LUCK / 2):
                return f"{type(kernel).__name__} discards the estimate that a chain must keep"
    return ""


def _parts_of(kernel: object) -> Iterator[object]:
    """The kernels and exact conditionals that take the steps, and any search for modes."""
    if _is_users(kernel):
        yield kernel
    elif isinstance(kernel, Staged) and not kernel.search:
        for stage in kernel.stages:
            yield from _parts_of(stage.kernel)
    elif isinstance(kernel, Gibbs | Combination):
        for each in kernel.blocks.values() if isinstance(kernel, Gibbs) else kernel.kernels:
            yield from _parts_of(each)
    elif isinstance(kernel, InCoordinates):
        yield from _parts_of(kernel.kernel)
    else:
        yield kernel


def _is_users(part: object) -> bool:
    """Whether its steps are a user's code, and not those of a built-in class that it inherits."""
    return isinstance(part, Kernel) and not type(part).step.__module__.startswith("mcframe.")
