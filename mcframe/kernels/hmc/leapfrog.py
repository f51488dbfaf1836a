"""Hamiltonian dynamics: what HMC, NUTS and MALA share."""

import attrs
import numpy as np

from mcframe.core.state import State
from mcframe.core.types import Array
from mcframe.transforms.linear import Linear

DIVERGENCE = 1000.0  # the error in energy at which a trajectory has left the dynamics
# Steps that are exact for a standard normal could be of any length, and chains would then stick in
# the few places where the target is steeper. This one is stable up to eight times the curvature.
_LONGEST_STANDARD_STEP = 0.7


@attrs.frozen(eq=False)
class GradientState(State):
    """A state with the gradient at its position."""

    gradient: Array = attrs.field(kw_only=True)


def _above_zero(step_size: float) -> float:
    """On an improper target no step is short enough, and tuning would shorten it to nothing."""
    return max(step_size, 1e-300)


@attrs.frozen(eq=False)
class Dynamics:
    """All that burn-in tunes about a trajectory.

    Attributes:
        step_size: Of a leapfrog step, in the coordinates that `mass` whitens.
        mass: Momenta are standard normal in the working coordinates of this map.
        length: The time that a trajectory should last, on average.
        most_steps: A limit on its leapfrog steps, which only burn-in sets.
        fall: The energy that chains far from the mass may fairly gain on their way to it.
        jitter: Whether the step size may vary at random, which it may not if the user chose it.
        retries: Whether a divergent trajectory is tried again, which early in burn-in is a waste.
        standard: Whether the coordinates were fitted to make the target a standard normal.
    """

    step_size: float = attrs.field(converter=_above_zero)
    mass: Linear
    length: float = 1.5
    most_steps: int | None = None
    fall: float = 0.0
    jitter: bool = True
    retries: bool = False
    standard: bool = False

    def resized(self, factor: float) -> "Dynamics":
        """With steps longer by `factor`, as far as they may be."""
        longest = _LONGEST_STANDARD_STEP if self.standard else np.inf
        return attrs.evolve(self, step_size=min(self.step_size * factor, longest))

    def squeeze(self, sizes: Array) -> Array | float:
        """The factor by which a trajectory multiplies its first momentum, and divides its last.

        On a standard normal, leapfrog steps of size h conserve p² + (1 - h²/4) x². With this factor
        they conserve the energy itself, so only the target's departure from that normal limits h,
        and not its dimension. On any target the move is still reversible, and preserves volume.
        """
        return np.sqrt(1 - sizes**2 / 4) if self.standard else 1.0

    @property
    def speed_limit(self) -> float:
        """The squared momentum at which a trajectory is stopped, before it reaches absurd points.

        The test reads the same backward, as detailed balance requires.
        """
        return 2 * (DIVERGENCE + self.fall) + 20 * len(self.mass.scales)
