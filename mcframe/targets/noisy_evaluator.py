"""Calling a `NoisyPosterior`'s likelihood, with random numbers that come from the run's.

A batch is cut into groups in a way that depends only on its size, and each group gets a seed. The
estimates are an ordinary function of the groups and their seeds. So they do not depend on which
worker took a group, and a store can recompute them to recognise the likelihood.
"""

import functools
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.capabilities import Capabilities
from mcframe.core.types import Array, Points
from mcframe.evaluation.batching import InBatches
from mcframe.evaluation.calling import Functions
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator, Spread
from mcframe.evaluation.return_values import Derived, at_rows, concatenated
from mcframe.evaluation.tally import Tally
from mcframe.targets.noisy_posterior import NoisyPosterior
from mcframe.targets.one_point import batched_density

# Larger groups share more of the cost of a call, and more groups keep more workers busy.
_SMALLEST_GROUP, _MOST_GROUPS = 16, 32


class NoisyEvaluator(Evaluator):
    """Gives a fresh, independent estimate of the density each time that it is asked."""

    is_noisy = True

    def __init__(self, target: NoisyPosterior, tally: Tally, spread: Spread) -> None:
        super().__init__(target, tally)
        self._estimates = _SeededEstimates(target)
        self._on_workers = InBatches(spread(self._estimates))
        self._values = InBatches(self._in_groups)
        self._rng: Generator | None = None

    def draw_from(self, rng: Generator) -> None:
        self._rng = rng

    def ignores_generator(self, x: Points) -> bool:
        """Whether the likelihood leaves its generator untouched at points that are possible."""
        rng, fresh = np.random.default_rng(0), np.random.default_rng(0)
        self.tally.spend(points.count(x))
        self._estimates.likelihood(rng).log_density(x, np.full(points.count(x), True))
        spawned = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
        return not spawned and rng.bit_generator.state == fresh.bit_generator.state

    def _in_groups(self, x: Points, probe: Array | None = None) -> tuple[Array, Derived]:
        assert self._rng is not None
        n, vectorized = points.count(x), self._estimates.target.vectorized
        count = min(max(1, n // _SMALLEST_GROUP), _MOST_GROUPS) if vectorized else n
        # The groups are made equal by repeating the last point, which is not estimated again.
        rows = np.arange(count * -(-n // count)).reshape(count, -1)
        parts, derived = self._on_workers(
            points.take(x, np.minimum(rows, n - 1)),
            self._rng.integers(2**63, size=count),
            rows < n,
            *(() if probe is None else (probe[:count],)),
        )
        in_order = functools.partial(points.take, rows=rows < n)
        return in_order(parts), in_order(derived)


@attrs.frozen(eq=False)
class _SeededEstimates:
    """The function that workers are sent."""

    # A group's results do not depend on the other groups, so any batch of them may be cut.
    independent_rows: ClassVar[bool] = True

    target: NoisyPosterior

    def __call__(
        self, groups: Points, seeds: Array, wanted: Array, probe: Array | None = None
    ) -> tuple[Array, Derived]:
        """The log prior and the log estimate `(groups, m, 2)` at points `(groups, m, ...)`.

        Only the points that `wanted` marks, `(groups, m)`, are estimated. The derived values
        follow. For `probe`, see `Functions`.
        """
        prior, x = self.target.prior, points.merge_chains(groups)
        log_prior = Functions(prior, capabilities_of(prior)).log_density(x, probe)[0]
        possible = wanted & (log_prior > -np.inf).reshape(wanted.shape)
        log_likelihood, derived = np.full(wanted.size, -np.inf), Derived()
        if found := [
            InBatches(functools.partial(self.likelihood(seeds[group]).log_density, probe=probe))(
                points.take(groups, (group, possible[group]))
            )
            for group in np.flatnonzero(possible.any(axis=1))
        ]:
            log_likelihood[possible.ravel()], derived = concatenated(found)
            derived = at_rows(derived, possible.ravel())
        return np.stack([log_prior, log_likelihood], axis=1).reshape(*wanted.shape, 2), {
            name: each.reshape(*wanted.shape, *each.shape[1:]) for name, each in derived.items()
        }

    def likelihood(self, seed: Generator | int) -> Functions:
        """The estimate of the log likelihood alone, from a generator with this seed."""
        given = functools.partial(self.target.log_likelihood, np.random.default_rng(seed))
        batched = given if self.target.vectorized else batched_density(given)
        return Functions(self.target, Capabilities(log_density=batched))
