"""The marginal density of one coordinate, measured far beyond where any chain has been.

Particles share one value of the coordinate, which is moved a step at a time. The mean ratio of
their new densities to their old is the ratio of the marginal densities, as in sequential Monte
Carlo (Del Moral, Doucet and Jasra 2006). That holds whatever has been fitted to the chains: a poor
map only makes the weights uneven, and the steps short. At a fixed scale there is no funnel, so
ordinary moves can refresh the particles.
"""

from typing import NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from mcframe.adaptation.step_size import leapfrog_factor, walk_factor
from mcframe.core.types import Array
from mcframe.evaluation.mapped_view import Mapped
from mcframe.evaluation.views import View
from mcframe.kernels.hmc.hamiltonian import Hamiltonian
from mcframe.kernels.metropolis_hastings import MetropolisHastings
from mcframe.proposals.pcn.crank_nicolson import CrankNicolson
from mcframe.statistics.resampling import kish, systematic
from mcframe.transforms.linear import Linear
from mcframe.transforms.transform import Image, Transform

_MOST_LEVELS = 30  # on each side
_SHORTEST = 1 / 8  # step, in sds of the coordinate
_STEEPEST = 4  # change of the log density in one step
_TRAJECTORIES, _LONGEST = 3, 16  # in one refreshment, and the leapfrog steps in each
_MOST_MOVES = 16  # pCN steps in the place of one trajectory


class Side(NamedTuple):
    """The log marginal density on one side of the start, where it is 0.

    Attributes:
        levels: The values of the coordinate, from the start outward.
        log_density: The estimates there.
        means: The particles' mean at each level, `(levels, d)`.
        complete: Whether it was followed as far as was asked, or at least to half of the depth.
    """

    levels: Array
    log_density: Array
    means: Array
    complete: bool


@attrs.frozen(eq=False)
class _Held(Transform):
    """Standard coordinates about `centre`, in which `column` stays as it is there.

    The direction `axis` would change it. That is ignored, and given a standard normal of its own.
    """

    linear: Linear
    column: int
    axis: Array
    centre: Array

    def forward(self, z: Array) -> Image:
        along = z @ self.axis
        x = self.centre + self.linear.stretch(z - along[:, None] * self.axis)
        x[:, self.column] = self.centre[self.column]

        def pull_back(gradient: Array) -> Array:
            pulled = self.linear.pull(gradient)
            return np.asarray(pulled - (pulled @ self.axis + along)[:, None] * self.axis)

        return x, -(along**2) / 2, pull_back

    def inverse(self, x: Array) -> Array:
        return self.linear.inverse(x - self.centre + self.linear.centre)


class Descent:
    """Follows one coordinate of a flat view outward. `linear` roughly whitens the target."""

    def __init__(self, rng: Generator, view: View, linear: Linear, column: int) -> None:
        self.rng, self.view, self.linear, self.column = rng, view, linear, column
        self.alone = (np.arange(len(linear.scales)) == column).astype(float)
        row = linear.pull(self.alone[None])[0]
        self.sd = float(np.linalg.norm(row))
        self.axis = row / self.sd
        self.regression = linear.stretch(self.axis[None])[0] / self.sd
        self.step_size = 1 / np.sqrt(np.sqrt(len(row)))

    def side(self, x: Array, sign: int, depth: float, distance: float, refreshments: int) -> Side:
        """From draws `(n, d)` of about one level, until the density has fallen by `depth`.

        It goes the way of `sign`, and no further than `distance`. It gives up rather than refresh
        the particles more than so many times.
        """
        levels, found, slope = [float(np.median(x[:, self.column]))], [0.0], 0.0
        x = x + (levels[0] - x[:, [self.column]]) * self.regression
        heights, step, means = self.view.log_density(x), self.sd / 2, [x.mean(axis=0)]
        log_weights = np.where(heights > -np.inf, 0, -np.inf)
        while len(levels) <= _MOST_LEVELS and log_weights.max() > -np.inf:
            y, there = self._shifted(x, sign * step)
            after = np.fmax(log_weights + there - heights, -np.inf)
            rise = float(np.logaddexp.reduce(after) - np.logaddexp.reduce(log_weights))
            even = kish(softmax(after)) / kish(softmax(log_weights))
            if not (even > 1 / 2 and abs(rise) < _STEEPEST) and step > _SHORTEST * self.sd:
                step /= 2
                continue
            levels.append(levels[-1] + sign * step)
            means.append(softmax(after) @ y)
            found.append(max(found[-1] + rise, max(found) - depth - 1))
            if found[-1] < max(found) - depth or abs(levels[-1] - levels[0]) > distance:
                return Side(np.array(levels), np.array(found), np.array(means), True)
            # Over the next step, the curve or the log weights' variance should be 1/2.
            roughness = max(abs(rise - slope * step), -np.log(even), 1 / 8)
            x, heights, log_weights, slope = y, there, after, rise / step
            step = max(step / np.sqrt(2 * min(roughness, 2)), _SHORTEST * self.sd)
            if kish(weights := softmax(log_weights)) < len(x) / 2:
                if (refreshments := refreshments - 1) < 0:
                    break
                x, heights = self._refreshed(x[systematic(self.rng, weights, len(x))])
                log_weights = np.zeros(len(x))
        complete = found[-1] < max(found) - depth / 2
        return Side(np.array(levels), np.array(found), np.array(means), complete)

    def _shifted(self, x: Array, step: float) -> tuple[Array, Array]:
        """The particles one step on. The other coordinates follow if that keeps them higher."""
        both = x + step * np.array([self.alone, self.regression])[:, None]
        heights = self.view.log_density(both.reshape(-1, x.shape[1])).reshape(2, -1)
        better = np.argmax(np.median(heights, axis=1))
        return both[better], heights[better]

    def _refreshed(self, x: Array) -> tuple[Array, Array]:
        """The particles and their heights, after HMC or else pCN steps in the other coordinates."""
        held = Mapped(self.view, _Held(self.linear, self.column, self.axis, x.mean(axis=0)))
        z = held.inward(x) + self.rng.standard_normal((len(x), 1)) * self.axis
        state = None
        for _ in range(_TRAJECTORIES):
            size = self.step_size = min(self.step_size, 1)
            kernel: Hamiltonian | MetropolisHastings
            if self.view.has_gradient:
                kernel, moves = Hamiltonian(step_size=size, steps=min(round(1 / size), _LONGEST)), 1
            else:
                kernel = MetropolisHastings(CrankNicolson(size, scale=1))
                moves = round(min(2 / size**2, _MOST_MOVES, x.shape[1]))
            state = state or kernel.start(self.rng, held, z)
            for _ in range(moves):
                state = kernel.step(self.rng, held, state)
            accepted = state.stats["accepted"][:, None]
            factor = leapfrog_factor if self.view.has_gradient else walk_factor
            self.step_size *= factor(accepted, 3 / 4 if self.view.has_gradient else 1 / 3)
        assert state is not None
        x, log_jacobian = held.outward(state.position)
        return x, state.log_density - log_jacobian
