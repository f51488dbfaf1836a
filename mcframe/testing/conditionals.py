"""The check of an exact conditional against the joint density."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Distribution, Target
from mcframe.core.types import Array, Points, Seed
from mcframe.evaluation.capabilities import capabilities_of
from mcframe.evaluation.evaluator import Evaluator
from mcframe.inputs.validation import as_generator
from mcframe.kernels.gibbs.blocks import Block, Key, as_key
from mcframe.kernels.gibbs.exact_conditionals import with_draws
from mcframe.spaces import Space
from mcframe.spaces.variables import batch_of
from mcframe.targets.conversion import as_target
from mcframe.testing.distributions import against_density, default_draws, explain
from mcframe.testing.fixtures.exact_draws import exact_draws
from mcframe.testing.methods import goodness_of_fit as agreement
from mcframe.testing.methods.evidence import FALSE_ALARMS, convict
from mcframe.testing.methods.features import Features
from mcframe.testing.report import Failure, Report, failure_report
from mcframe.testing.targets import possible_points

_SETTINGS = 6  # the values of the other variables at which the conditional is tested


def check_conditional(
    block: Key,
    fn: Callable[[Generator, Points], Any],
    target: Any,
    *,
    rng: Seed | None = None,
    draws: int | None = None,
) -> Report:
    """Test a Gibbs block's exact conditional against the joint density.

    No draws of the target are needed. With the other variables held at a starting point, the joint
    density is the conditional's up to a constant, so the draws can be tested against it. That is
    done at six such points. A right conditional fails with a chance of at most 1e-5.

    Args:
        block: A name, a slice such as `"z[0:4]"`, or a tuple of those, as in `Gibbs`.
        fn: The conditional `fn(rng, p)`, as in `Gibbs`.
        target: The joint density. Its `initial` gives the values of the other variables.
        rng: A seed or a generator.
        draws: The draws to test in all. By default a million in one dimension, and fewer in more.
    """
    joint, generator = as_target(target), as_generator(rng)
    if not callable(fn) or not capabilities_of(joint).has_density:
        raise InputError(
            "check_conditional needs a function fn(rng, p) and a target with a density, not "
            f"{fn!r:.60} and {joint!r:.60}. For a block that a kernel moves, use check_kernel."
        )
    parsed, n = Block.parse(as_key(block), joint.space), default_draws(joint.space, draws)
    title, where, varied = f"The conditional of {block!r}", "", False
    try:
        with np.errstate(all="ignore"):
            starts = possible_points(generator, Evaluator(joint))
            for row in range(_SETTINGS):
                where = f"From {points.describe(starts, row)}: "
                varied |= _examine(
                    generator, _Conditional(joint, parsed, fn, starts, row), n // _SETTINGS
                )
    except Exception as error:
        return failure_report(title, error, where=where)
    if not varied:
        reason = "It gives the same value every time. Return a draw, and not a mean or a mode."
        return Report(title, reason, "movement")
    return Report(title, f"It agrees with the joint density at {_SETTINGS} values of the rest.")


@attrs.frozen(eq=False)
class _Conditional(Distribution):
    """The target with all but one block held as they are in `starts` at `row`."""

    joint: Target
    block: Block
    fn: Callable[[Generator, Points], Any]
    starts: Points
    row: int

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.joint.space

    def draw(self, rng: Generator, n: int) -> Points:
        # Other points at both ends of the batch expose a conditional that mixes the rows.
        others = rng.integers(points.count(self.starts), size=(2, 1 + n // 16))
        rows = np.concatenate([others[0], np.full(n, self.row), others[1]])
        x = points.read_only(points.take(self.starts, rows))
        arrays = with_draws(self.block, points.by_name(x), self.fn(rng, x))
        return points.take(batch_of(self.space, arrays), slice(len(others[0]), len(others[0]) + n))

    def log_density(self, x: Points) -> Array:
        return self.joint.log_density(x)


def _examine(rng: Generator, given: _Conditional, draws: int) -> bool:
    """Raise a `Failure`, or say whether the draws vary at all."""
    features = Features(rng, exact_draws(rng, given, 1024))
    if not features.coordinates:
        first, second = (exact_draws(rng, given, 4) for _ in range(2))
        if points.differ(first, second).all():
            raise Failure(
                agreement.INDEPENDENCE,
                "All chains get the same draw. Draw one for each: pass size=, or parameters with a "
                "row for each chain.",
            )
        return False
    experiments = against_density(rng, given, draws, mapped=False)
    experiments.append(agreement.independence(rng, given, features))
    if proven := convict(experiments, FALSE_ALARMS / _SETTINGS):
        raise explain(proven)
    return True
