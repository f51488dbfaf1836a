"""The highest acceptance rate that a noisy density allows.

A chain tends to hold a lucky estimate, so even a step of no length is often rejected: with normal
noise of sd σ in the log, it is accepted at the rate 2Φ(-σ/√2). A rule that aimed for the usual rate
would shrink the steps to nothing. The best step hardly depends on the noise (Sherlock, Thiery,
Roberts and Rosenthal 2015), and is found by aiming for the usual share of this ceiling.
"""

import numpy as np

from mcframe.core.state import Window
from mcframe.evaluation.beneath import is_noisy
from mcframe.evaluation.views import View

_TRIALS = 64  # steps, which give the rate to within about 0.05
_SHORT = 1e-6  # of the chains' spread: too short to change the density


def acceptance_ceiling(view: View, window: Window) -> float:
    """The acceptance rate of very short trial steps where `window` ends; 1 for an exact density."""
    if not is_noisy(view):
        return 1.0
    chains = len(window.position)
    rows = np.arange(max(chains, _TRIALS)) % chains
    nearby = window.position[rows, -1] + _SHORT * window.position.std(axis=(0, 1))
    with view.probing():
        log_ratio = view.select(rows).log_density(nearby) - window.stats["log_density"][rows, -1]
    chances = np.exp(np.minimum(np.nan_to_num(log_ratio, nan=-np.inf), 0))
    return float((chances.sum() + 1) / (len(rows) + 1))
