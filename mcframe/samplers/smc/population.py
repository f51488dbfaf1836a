"""Particles in equal, independent groups: drawing them, weighing them and moving them."""

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.adaptation.inner_kernels import enter
from mcframe.core import points
from mcframe.core.errors import SamplingError
from mcframe.core.kernel import Kernel
from mcframe.core.state import State
from mcframe.core.types import Array, Points
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.return_values import Derived, joined
from mcframe.evaluation.views import View
from mcframe.samplers.from_prior import draw_from, prior_of
from mcframe.samplers.mcmc.burn_in import checked
from mcframe.samplers.smc.recording_view import RecordingView
from mcframe.spaces import Real
from mcframe.statistics.resampling import systematic

BATCH = 4096  # particles that are evaluated together, unless one group has more
_RAREST = 1e-4  # the least share of the prior on which the likelihood must be above 0
_PATIENCE = 200_000  # draws from the prior before that is judged


@attrs.frozen(eq=False)
class Particles:
    """Equally weighted particles at one power, group after group.

    Attributes:
        position: In the kernel's coordinates.
        prior: The log prior there, with the Jacobian.
        likelihood: The log likelihood, not raised to the power. Until a stage's moves are
            `settled`, both are NaN for a particle whose last move was not seen.
        log_evidence: Each group's estimate of log ∫ prior × likelihood^power.
    """

    position: Points
    prior: Array
    likelihood: Array
    log_evidence: Array
    derived: Derived
    power: float = 0.0

    def raised(self, rng: Generator, power: float) -> "Particles":
        """The particles weighed for a higher power, and resampled within each group."""
        log_weights = (power - self.power) * self.likelihood.reshape(len(self.log_evidence), -1)
        top, size = log_weights.max(axis=1), log_weights.shape[1]
        weights = np.exp(log_weights - top[:, None])
        rows = np.concatenate(
            [group * size + systematic(rng, each, size) for group, each in enumerate(weights)]
        )
        return Particles(
            points.take(self.position, rows),
            self.prior[rows],
            self.likelihood[rows],
            self.log_evidence + top + np.log(weights.mean(axis=1)),
            points.take(self.derived, rows),
            power,
        )

    def started(self, rng: Generator, kernel: Kernel, view: View) -> State:
        """The state from which `kernel` moves them. `view` is the untempered posterior."""
        log_density = self.prior + self.power * self.likelihood
        state = enter(rng, kernel, view.powered(self.power), self.position, log_density)
        return checked(state, self.position, kernel, "start")

    def stepped(
        self, rng: Generator, kernel: Kernel, view: View, state: State
    ) -> tuple["Particles", State]:
        """The particles after one step. Priors and likelihoods are read off the kernel's calls."""
        recording = RecordingView(view.powered(self.power), len(self.prior))
        state = checked(kernel.step(rng, recording, state), self.position, kernel, "step")
        moved = points.differ(state.position, self.position)
        prior, likelihood = np.where(moved, np.nan, [self.prior, self.likelihood])
        for x, first, second in recording.calls:
            rows = moved & ~points.differ(x, state.position)
            prior[rows], likelihood[rows] = first[rows], second[rows] / self.power
        position = points.map_points(np.array, state.position)
        return attrs.evolve(self, position=position, prior=prior, likelihood=likelihood), state

    def settled(self, kernel: Kernel, view: View) -> "Particles":
        """The particles with every prior and likelihood known, after `kernel` has moved them."""
        prior, likelihood = self.prior.copy(), self.likelihood.copy()
        if (rows := np.isnan(prior)).any():
            prior[rows], likelihood[rows] = view.log_parts(points.take(self.position, rows))
        if not (possible := prior + likelihood > -np.inf).all():
            where = points.describe(view.outward(self.position)[0], int(possible.argmin()))
            raise SamplingError(
                f"{type(kernel).__name__} moved a particle to {where}, where the posterior is 0. "
                "A kernel must reject such a move: test it with mcframe.testing.check_kernel."
            )
        return attrs.evolve(self, prior=prior, likelihood=likelihood)


@attrs.frozen(eq=False)
class PriorDraws:
    """Draws from the prior, until every group is full of ones that the data do not rule out.

    If a group of n took t draws, (n - 1) / (t - 1) is an unbiased estimate of the prior
    probability that the likelihood is above 0 (Haldane 1945), and no group ever dies out.

    Attributes:
        found: For each batch: the points kept, their two log terms, each one's serial number, and
            their derived values.
        outside: The draws at which the prior's own density was 0, but for those that follow.
        rounded: The log of the summed likelihood, roughly, of the draws that rounded onto a bound.
    """

    groups: int
    size: int
    found: tuple[tuple[Points, Array, Array, Array, Derived], ...] = ()
    kept: int = 0
    drawn: int = 0
    outside: int = 0
    rounded: float = -np.inf

    @property
    def missing(self) -> int:
        """The particles that are still to be found."""
        return max(0, self.groups * self.size - self.kept)

    def extended(self, rng: Generator, evaluator: Evaluator, view: View) -> "PriorDraws":
        """These draws, and one more batch."""
        if self.drawn >= _PATIENCE and self.kept < _RAREST * self.drawn:
            raise SamplingError(
                f"The likelihood is above 0 at only {self.kept:,} of {self.drawn:,} draws from the "
                f"prior, and SmcSampler needs 1 in {1 / _RAREST:,.0f}. Check it for NaN and -inf, "
                "or narrow the prior to where the data are possible."
            )
        n = min(BATCH, -(-self.missing * (self.drawn + 1) // (self.kept + 1)))
        position = view.inward(draw_from(rng, prior_of(evaluator), n))
        with evaluator.recording() as call_log:
            log_prior, likelihood = view.log_parts(position)
        rows = np.flatnonzero(log_prior + likelihood > -np.inf)
        kept = points.take(position, rows)
        derived = call_log.at(view.outward(kept)[0]) if call_log.calls and len(rows) else {}
        batch = kept, log_prior[rows], likelihood[rows], self.drawn + rows, derived
        beside = _beside_bounds(view, position, kept)
        return attrs.evolve(
            self,
            found=(*self.found, batch) if len(rows) else self.found,
            kept=self.kept + len(rows),
            drawn=self.drawn + n,
            outside=self.outside + int(np.count_nonzero(log_prior == -np.inf)) - len(beside),
            rounded=float(np.logaddexp.reduce(beside, initial=self.rounded)),
        )

    def population(self) -> Particles:
        """The particles, once none is missing."""
        *arrays, derived = zip(*self.found, strict=True)
        position, prior, likelihood, serial, derived = (
            points.take(each, slice(self.groups * self.size))
            for each in (
                *map(points.concatenate, arrays),
                joined(derived, list(map(len, arrays[1]))),
            )
        )
        taken = np.diff(serial[self.size - 1 :: self.size], prepend=-1)
        log_evidence = np.log((self.size - 1) / (taken - 1))
        return Particles(position, prior, likelihood, log_evidence, derived)


def _beside_bounds(view: View, position: Points, kept: Points) -> Array:
    """The log likelihood of draws that rounded onto a bound, taken at the nearest that did not."""
    if not (isinstance(view.space, Real) and np.isinf(position).any() and len(kept)):
        return np.empty(0)
    u = points.rows(position)
    u = u[np.isinf(u).any(axis=1) & ~np.isnan(u).any(axis=1)]
    stand_ins = np.where(np.isinf(u), np.clip(u, kept.min(axis=0), kept.max(axis=0)), u)
    with view.probing():
        return view.log_parts(stand_ins)[1]
