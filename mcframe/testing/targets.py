"""The check of a target and of its space."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from mcframe.core import points
from mcframe.core.errors import InputError
from mcframe.core.target import Target
from mcframe.core.types import Points, Seed
from mcframe.evaluation.evaluator import Evaluator
from mcframe.evaluation.target_checks import gradient_fault, probe_rows
from mcframe.inputs.validation import as_generator
from mcframe.plugins.registry import resolve
from mcframe.spaces import Space
from mcframe.spaces.variables import as_batch, variables_of
from mcframe.targets.conversion import as_target
from mcframe.testing.methods.features import flatten
from mcframe.testing.report import Failure, Report, name_of, run_check

_POINTS = 64
_BATCHES = 32  # tried in the search for points of positive density
_GRADIENTS = 8  # the points at which the gradient is compared with differences


def check_target(target: Any, *, rng: Seed | None = None) -> Report:
    """Test a target's shapes, that it treats the rows of a batch apart, and its gradient.

    It also fails a density that gives NaN at starting points, and tests the map and the Jacobian
    of a space of your own. None of these tests is statistical.

    Args:
        target: A `Target`, a SciPy distribution, a dict of them, or a registered name.
        rng: A seed or a generator.
    """
    resolved = as_target(resolve("target", target) if isinstance(target, str) else target)
    generator = as_generator(rng)
    return run_check(name_of(resolved), lambda: examine(generator, resolved))


@contextlib.contextmanager
def _failing(failed: str) -> Iterator[None]:
    """Turn the core's refusal into the failure of a property."""
    try:
        yield
    except InputError as error:
        raise Failure(failed, str(error)) from error


def examine(rng: Generator, target: Target) -> str:
    """Raise a `Failure` for the first fault of `target`, or say what holds."""
    evaluator = Evaluator(target)
    for part in variables_of(target.space).values():
        if not type(part).__module__.startswith("mcframe.spaces."):
            _examine_space(rng, part)
    with _failing("shape"):
        x = possible_points(rng, evaluator)
        # A batch as long as a point hides a sum over the wrong axis, so lengths vary.
        for n in (1, 2, 3, target.space.dimension):
            evaluator.log_density(points.take(x, np.arange(n) % _POINTS))
    with _failing("row independence"):
        probe_rows(evaluator, x)
        probe_rows(evaluator, points.take(x, slice(None, None, -3)))
    if evaluator.tally.nans:
        raise Failure(
            "NaN",
            f"The log density is NaN at {evaluator.tally.first_nan}. If that point is impossible, "
            "say so with the space, or return -inf.",
        )
    held = "The shapes are right, and the rows independent."
    if not (evaluator.has_gradient and target.space.continuous):
        return held
    with _failing("gradient"):
        _require_rows_apart(evaluator, x)
        for row in range(0, _GRADIENTS, 2):
            if fault := gradient_fault(evaluator, points.take(x, slice(row, row + 2))):
                raise InputError(fault)
    return f"{held} The gradient agrees with the density."


def _initial(rng: Generator, owner: Target | Space, space: Space) -> Points:
    source = f"{type(owner).__name__}.initial"
    x = as_batch(space, owner.initial(rng, _POINTS), _POINTS, source)
    inside = np.asarray(space.contains(x))
    if inside.shape != (_POINTS,) or inside.dtype != bool:
        raise Failure(
            "space",
            f"{type(space).__name__}.contains gave {inside.dtype} of shape {inside.shape} for "
            f"{_POINTS} points. It must give one boolean for each.",
        )
    if not inside.all():
        raise Failure(
            "space",
            f"{source} gave {points.describe(x, int(np.argmin(inside)))}, outside {space!r}.",
        )
    return x


def possible_points(rng: Generator, evaluator: Evaluator) -> Points:
    """A batch of starting points at which the density is positive."""
    found = []
    for _ in range(_BATCHES):
        x = _initial(rng, evaluator.target, evaluator.space)
        found.append(points.take(x, evaluator.log_density(x) > -np.inf))
        if (n := sum(map(points.count, found))) >= _POINTS:
            break
    if not n:
        cause = "NaN" if evaluator.tally.nans else "-inf"
        raise Failure(
            "support",
            f"The log density is {cause} at all of {_BATCHES * _POINTS:,} starting points. Narrow "
            "the space, or define initial(rng, n).",
        )
    return points.take(points.concatenate(found), np.arange(_POINTS) % n)


def _require_rows_apart(evaluator: Evaluator, x: Points) -> None:
    whole = flatten(evaluator.gradient(x))
    for rows in ([5, 1, 0], [_POINTS - 1]):
        part = flatten(evaluator.gradient(points.take(x, rows)))
        if not np.allclose(part, whole[rows], 1e-4, 1e-6 * np.abs(part).max(), equal_nan=True):
            raise Failure(
                "row independence",
                f"The gradient at {points.describe(x, rows[0])} or at another point depends on "
                "the batch that it comes in. Sum with axis=1, and write x[:, 0] for x[0].",
            )


def _examine_space(rng: Generator, space: Space) -> None:
    with _failing("space"):
        start = _initial(rng, space, space)
    if not space.continuous:
        return
    name, u = type(space).__name__, space.unconstrain(start)
    x, log_jacobian = space.constrain(u)
    if u.shape != (_POINTS, space.dimension) or not np.allclose(x, start):
        raise Failure(
            "space",
            f"{name}.unconstrain must give shape (n, {space.dimension}), and constrain must undo "
            "it. Set dimension if there are fewer free coordinates than entries.",
        )
    if space.dimension != flatten(x).shape[1]:
        return  # the Jacobian then depends on a choice of measure
    steps = 1e-6 * np.eye(space.dimension)
    slopes = [flatten(space.constrain(u + h)[0] - space.constrain(u - h)[0]) / 2e-6 for h in steps]
    measured = np.linalg.slogdet(np.stack(slopes, axis=1))[1]
    wrong = ~np.isclose(log_jacobian, measured, rtol=1e-3, atol=1e-3)
    if wrong.mean() > 0.1:
        row = int(np.argmax(wrong))
        raise Failure(
            "space",
            f"{name}.constrain gives a log Jacobian of {log_jacobian[row]:.6g} at "
            f"{points.describe(x, row)}, and finite differences give {measured[row]:.6g}. Return "
            "log |dx/du|.",
        )
