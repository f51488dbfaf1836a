"""The gradients at some of a window's draws, from which maps are learned."""

import numpy as np

from mcframe.adaptation.stationarity import spread_out
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.core.views import View

_FEWEST = 256
_SHARE = 6  # the window's own gradients for each that is computed again


def draws_with_gradients(view: View, window: Window, chains: Array) -> tuple[Array, Array]:
    """Draws `(n, d)` of these chains, in order of their chains, and the finite gradients there."""
    spent = int(np.sum(window.stats.get("n_steps", 0)))
    x = spread_out(window.position[chains], max(_FEWEST, spent // _SHARE))
    rows = np.flatnonzero(chains).repeat(x.shape[1])
    x = x.reshape(-1, x.shape[2])
    gradients = view.select(rows).gradient(x)
    finite = np.isfinite(gradients).all(axis=1)
    return x[finite], gradients[finite]
