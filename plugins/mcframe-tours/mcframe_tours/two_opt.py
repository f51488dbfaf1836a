"""The 2-opt move."""

import attrs
import numpy as np
from numpy.random import Generator

import mcframe as mc


@attrs.frozen
class TwoOpt(mc.Kernel):
    """Reverse a random stretch of the tour, and accept by the Metropolis rule.

    Reversing the same stretch again undoes the move, so it is symmetric.
    """

    reversible = True

    def step(self, rng: Generator, target: mc.Target, state: mc.State) -> mc.State:
        x = state.position
        if not isinstance(x, np.ndarray) or x.ndim != 2 or x.dtype.kind != "i":
            raise mc.InputError("TwoOpt reorders one vector of integers. Use it on Permutations.")
        n, size = x.shape
        first, last = np.sort(rng.integers(size, size=(2, n, 1)), axis=0)
        places = np.arange(size)
        order = np.where((first <= places) & (places <= last), first + last - places, places)
        y = np.take_along_axis(x, order, axis=1)
        log_density = target.log_density(y)
        accepted = rng.standard_exponential(n) > state.log_density - log_density
        return mc.State(
            np.where(accepted[:, None], y, x),
            np.where(accepted, log_density, state.log_density),
            {"accepted": accepted},
        )
