"""How long a Hamiltonian trajectory should be."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.adapter import (
    Adapter,
    Tuning,
    current_parameters,
    with_parameters,
)
from mcframe.adaptation.equilibrium import spread_out
from mcframe.adaptation.stuck_chains import kept_chains
from mcframe.core.state import Window
from mcframe.core.types import Array
from mcframe.evaluation.views import View
from mcframe.inputs.validation import counting_from, positive
from mcframe.kernels.hmc.leapfrog import Dynamics


@attrs.frozen(kw_only=True)
class TrajectoryLength(Adapter):
    """Tunes how long the trajectories of `Hamiltonian` last. It comes after `StepSize`.

    About a quarter of a period makes a Gaussian's next draw independent (Neal 2011); more would
    help means and harm variances. Along a curved ridge the way is longer than any direction is
    wide, so the length is also raised while longer trajectories jump further for each gradient.

    Early trajectories serve only to find the mass and its shape. So during burn-in, and only then,
    those of any gradient kernel are cut at twice as many leapfrog steps as it has taken steps.

    Args:
        turn: The radians by which the widest direction should turn.
        first_steps: The most leapfrog steps in the first trajectories.
        fewest_steps: The shortest window in which long and short trajectories can be compared.
        slow: 1 minus the autocorrelation, below which a coordinate may need longer ones.
        most_growth: The largest factor by which that comparison raises the length.
        tolerance: A length that grows by more than this factor prolongs burn-in.
    """

    turn: float = attrs.field(default=1.5, validator=positive)
    first_steps: int = attrs.field(default=16, validator=counting_from(2))
    fewest_steps: int = 12
    slow: float = 0.5
    most_growth: float = 1.8
    tolerance: float = 1.5

    def begin(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        return self._cut_short(
            tuning, current_parameters(self, tuning, view.space.dimension, Dynamics), 0
        )

    def adapt(self, rng: Generator, view: View, tuning: Tuning, window: Window) -> Tuning:
        dynamics = current_parameters(self, tuning, view.space.dimension, Dynamics)
        kept = kept_chains(window, rescue=tuning.rescue)
        white = dynamics.mass.inverse(window.position[kept])
        times = tuning.memory.get("step_size", dynamics.step_size) * window.stats["n_steps"][kept]
        length = max(_quarter_period(white, self.turn), self._best_for_slowest(white, times))
        grew = length > self.tolerance * max(dynamics.length, dynamics.step_size)
        if 0 < length < np.inf:
            dynamics = attrs.evolve(dynamics, length=length)
        tuning = tuning.changed(kernel=with_parameters(tuning.kernel, dynamics), unsettled=grew)
        return tuning if window.final else self._cut_short(tuning, dynamics, tuning.age(window))

    def _cut_short(self, tuning: Tuning, dynamics: Dynamics, age: int) -> Tuning:
        short = attrs.evolve(dynamics, most_steps=max(self.first_steps, 2 * age))
        provisional = with_parameters(tuning.kernel, short)
        return tuning.remembering(step_size=dynamics.step_size).changed(provisional=provisional)

    def _best_for_slowest(self, white: Array, times: Array) -> float:
        """A time nearer that at which the slowest coordinate jumps furthest for each gradient.

        `white` holds whitened draws `(chains, steps, d)`, and `times` how long the trajectory to
        each lasted. Compare the squared jump of Pasarica and Gelman (2010).
        """
        times = times[:, 1:]
        long = times > times.mean()
        if white.shape[1] < self.fewest_steps or not 0 < long.mean() < 1:
            return 0.0
        jumps = np.diff(white, axis=1) ** 2
        speeds = np.nan_to_num(jumps.mean(axis=(0, 1)) / (2 * white.var(axis=(0, 1))), nan=1.0)
        own = jumps[..., speeds.argmin()]
        gain = own[long].sum() * times[~long].sum() / (own[~long].sum() * times[long].sum())
        most = self.most_growth if speeds.min() < self.slow else 0.9
        return float(times.mean() * np.clip(np.nan_to_num(gain), 1 / 2, most))


def _quarter_period(white: Array, turn: float, most: int = 2048) -> float:
    """The time in which the widest direction turns `turn` radians.

    The direction is found on half of the chains and measured on the others. Otherwise, in many
    dimensions, noise alone would make it look wide.
    """
    white = spread_out(white, most)
    flat = (white - white.mean(axis=(0, 1))).reshape(-1, white.shape[2])
    first, second = flat[: len(flat) // 2], flat[len(flat) // 2 :]
    direction = variances = first.var(axis=0)
    for _ in range(8):
        direction = (first @ direction) @ first
        direction /= np.linalg.norm(direction) or 1
    widest = second[:, variances.argmax()]
    return turn * float(np.sqrt(max(np.mean((second @ direction) ** 2), np.mean(widest**2))))
