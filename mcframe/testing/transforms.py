"""The check of a change of coordinates."""

import contextlib
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from mcframe.core.errors import InputError
from mcframe.core.types import Array, Seed
from mcframe.inputs.validation import as_count, as_generator
from mcframe.testing.report import Failure, Report, name_of, run_check
from mcframe.transforms.checks import (
    DETERMINANT_UP_TO,
    image_fault,
    preimage_fault,
    transform_fault,
)
from mcframe.transforms.transform import Transform

_POINTS = 16
_DIMENSIONS = 3, 2, *range(4, 33), 1  # in the order tried; one dimension hides the most faults


def check_transform(transform: Transform, on: Any = None, *, rng: Seed | None = None) -> Report:
    """Test a `Transform`'s inverse both ways, and its log Jacobian and pull-back by differences.

    It also tests that no method writes to its argument, and that a point's results do not depend
    on the rest of its batch. None of these tests is statistical.

    Args:
        transform: The map.
        on: The dimension, in which standard normal points z are tested; or points x `(n, d)` in the
            target's coordinates. By default, dimensions up to 32 are tried, and the check passes
            if the map is right in one of them, which the report names.
        rng: A seed or a generator.
    """
    if not isinstance(transform, Transform):
        raise InputError(f"check_transform needs an mc.Transform, not {transform!r:.60}.")
    generator = as_generator(rng)

    def check(where: int | Array) -> Report:
        return run_check(name_of(transform), lambda: _examine(generator, transform, where))

    if on is not None:
        return check(_as_points(on) if np.ndim(on) else as_count(on, "The dimension on=", 1))
    first, *others = [size for size in _DIMENSIONS if _runs_in(transform, size)] or _DIMENSIONS[:1]
    if report := check(first):
        return report
    if sound := next(filter(None, map(check, others)), None):
        note = f"DO NOT USE in {first} dimensions, where it runs but is wrong: {report.reason}"
        return attrs.evolve(sound, notes=(note,))
    note = f"This was in {first} dimensions. If it is meant for more than 32, say so with on=."
    return attrs.evolve(report, notes=(note,))


def _as_points(on: Any) -> Array:
    x = np.asarray(on)
    if x.ndim != 2 or not x.size or x.dtype.kind not in "fiu" or not np.isfinite(x).all():
        raise InputError(f"on= must be a dimension or finite points (n, d), not {on!r:.80}.")
    return x.astype(float)


def _runs_in(transform: Transform, dimension: int) -> bool:
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return np.shape(transform.forward(np.full((5, dimension), 0.5))[0]) == (5, dimension)
    return False


def _examine(rng: Generator, transform: Transform, on: int | Array) -> str:
    """Raise a `Failure` for the first fault, or say what holds."""
    name = type(transform).__name__
    if not isinstance(on, int) and (fault := preimage_fault(transform, on)):
        raise Failure(*fault)
    z = rng.standard_normal((_POINTS, on)) if isinstance(on, int) else transform.inverse(on.copy())
    if fault := image_fault(transform, z.copy()):
        raise Failure(*fault)
    gradient = rng.standard_normal(z.shape)
    whole = _results(transform, z, gradient)
    for rows in ([len(z) - 1], np.arange(len(z))[::-3]):
        for what, part in _results(transform, z[rows], gradient[rows]).items():
            if not np.allclose(part, whole[what][rows], equal_nan=True):
                raise Failure(
                    "row independence",
                    f"At z = {z[rows[0]]} or another point, the {what} of {name} depends on the "
                    "batch that the point comes in. Sum with axis=1, and write z[:, 0] for z[0].",
                )
    if not np.allclose(whole["inverse"], z, 1e-6, 1e-6 * np.abs(z).max(axis=0)):
        row = int(np.argmax(np.abs(whole["inverse"] - z).max(axis=1)))
        raise Failure(
            "inverse",
            f"{name}.inverse does not undo forward: z = {z[row]} goes to x = "
            f"{whole['image'][row]}, and comes back as {whole['inverse'][row]}.",
        )
    if fault := transform_fault(transform, whole["image"] if isinstance(on, int) else on):
        raise Failure(*fault)
    slopes = "are right" if z.shape[1] <= DETERMINANT_UP_TO else "were too large to test"
    return f"For d = {z.shape[1]}, the inverse is right. The log Jacobian and pull-back {slopes}."


def _results(transform: Transform, z: Array, gradient: Array) -> dict[str, Array]:
    """All that the map computes at `z`, each with a row for each point."""
    x, log_jacobian, pull_back = _on_a_copy(transform.forward, z, "forward")
    return {
        "image": x,
        "log Jacobian": np.broadcast_to(log_jacobian, len(z)),
        "pull-back": _on_a_copy(pull_back, gradient, "pull_back"),
        "inverse": _on_a_copy(transform.inverse, x, "inverse"),
    }


def _on_a_copy(function: Callable[[Array], Any], array: Array, name: str) -> Any:
    result = function(given := np.array(array))
    if not np.array_equal(given, array, equal_nan=True):
        raise Failure(
            "input",
            f"Its {name} writes to its argument, which the caller still needs. Begin with a copy, "
            "or write x = x + 1 for x += 1.",
        )
    return result
