"""Particles in equal, independent groups: drawing them, weighing them and moving them."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.kernel import Kernel
from mcframe.core.spaces.variables import as_batch, cast
from mcframe.core.state import State
from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.core.views import View
from mcframe.kernels.composite.subkernels import enter
from mcframe.samplers.mcmc.tuning import checked
from mcframe.samplers.smc.moves import FittedMoves, Parted
from mcframe.statistics.resampling import systematic

BATCH = 4096  # particles that are evaluated together, unless one group has more
_RAREST = 1e-4  # the least share of the prior on which the likelihood must be above 0
_PATIENCE = 200_000  # draws from the prior before that is judged


@attrs.frozen(eq=False)
class Population:
    """Equally weighted particles at one power, group after group.

    Attributes:
        position: In the kernel's coordinates.
        prior: The log prior there, with the Jacobian.
        likelihood: The log likelihood, not raised to the power.
        log_evidence: Each group's estimate of log ∫ prior × likelihood^power.
    """

    position: Points
    prior: Array
    likelihood: Array
    log_evidence: Array
    power: float = 0.0

    def raised(self, rng: Generator, power: float) -> "Population":
        """The particles weighed for a higher power, and resampled within each group."""
        log_weights = (power - self.power) * self.likelihood.reshape(len(self.log_evidence), -1)
        top, size = log_weights.max(axis=1), log_weights.shape[1]
        weights = np.exp(log_weights - top[:, None])
        rows = np.concatenate(
            [group * size + systematic(rng, each, size) for group, each in enumerate(weights)]
        )
        return Population(
            points.take(self.position, rows),
            self.prior[rows],
            self.likelihood[rows],
            self.log_evidence + top + np.log(weights.mean(axis=1)),
            power,
        )

    def started(self, rng: Generator, kernel: Kernel, view: View) -> State:
        """The state from which `kernel` moves them. `view` is the untempered posterior."""
        likelihood = self.power * self.likelihood
        if isinstance(kernel, FittedMoves):
            return kernel.known(self.position, self.prior, likelihood)
        state = enter(rng, kernel, view.powered(self.power), self.position, self.prior + likelihood)
        return checked(state, self.position, kernel, "start")

    def moved(self, state: State, kernel: Kernel, view: View) -> "Population":
        """The particles where `kernel` left them."""
        if isinstance(state, Parted):
            prior, likelihood = state.parts[:, 0], state.parts[:, 1] / self.power
        else:
            prior, likelihood = view.log_parts(state.position)
        if not (possible := prior + likelihood > -np.inf).all():
            where = points.describe(view.outward(state.position)[0], int(possible.argmin()))
            raise SamplingError(
                f"{type(kernel).__name__} moved a particle to {where}, where the posterior is 0. "
                "A kernel must reject such a move: test it with mcframe.testing.check_kernel."
            )
        return Population(state.position, prior, likelihood, self.log_evidence, self.power)


@attrs.frozen(eq=False)
class Gathering:
    """Draws from the prior, until every group is full of ones that the data do not rule out.

    If a group of n took t draws, (n - 1) / (t - 1) is an unbiased estimate of the prior
    probability that the likelihood is above 0 (Haldane 1945), and no group ever dies out.

    Attributes:
        found: For each batch: the points kept, their two log terms, and each one's serial number.
        outside: The draws at which the prior's own density was 0.
    """

    groups: int
    size: int
    found: tuple[tuple[Points, Array, Array, Array], ...] = ()
    kept: int = 0
    drawn: int = 0
    outside: int = 0

    @property
    def missing(self) -> int:
        """The particles that are still to be found."""
        return max(0, self.groups * self.size - self.kept)

    def extended(self, rng: Generator, prior: Distribution, view: View) -> "Gathering":
        """With one more batch."""
        if self.drawn >= _PATIENCE and self.kept < _RAREST * self.drawn:
            raise SamplingError(
                f"The likelihood is above 0 at only {self.kept:,} of {self.drawn:,} draws from the "
                f"prior, and SmcSampler needs 1 in {1 / _RAREST:,.0f}. Check it for NaN and -inf, "
                "or narrow the prior to where the data are possible."
            )
        n = min(BATCH, -(-self.missing * (self.drawn + 1) // (self.kept + 1)))
        position = view.inward(draw_from(rng, prior, n))
        log_prior, likelihood = view.log_parts(position)
        rows = np.flatnonzero(log_prior + likelihood > -np.inf)
        batch = points.take(position, rows), log_prior[rows], likelihood[rows], self.drawn + rows
        return attrs.evolve(
            self,
            found=(*self.found, batch) if len(rows) else self.found,
            kept=self.kept + len(rows),
            drawn=self.drawn + n,
            outside=self.outside + int(np.count_nonzero(log_prior == -np.inf)),
        )

    def population(self) -> Population:
        """The particles, once none is missing."""
        position, prior, likelihood, serial = (
            points.take(points.concatenate(each), slice(self.groups * self.size))
            for each in zip(*self.found, strict=True)
        )
        taken = np.diff(serial[self.size - 1 :: self.size], prepend=-1)
        return Population(position, prior, likelihood, np.log((self.size - 1) / (taken - 1)))


def draw_from(rng: Generator, prior: Distribution, n: int) -> Points:
    """`n` draws, checked for their layout."""
    source = f"{type(prior).__name__}.draw"
    return cast(prior.space, as_batch(prior.space, prior.draw(rng, n), n, source))
