"""How a distribution moves with time, and how long it takes to become stationary."""

import numpy as np
from scipy import sparse

from mcframe.core.errors import InputError, SamplingError
from mcframe.core.types import Array
from mcframe.finite.matrices import SMALL, Matrix, dense
from mcframe.inputs.memory import require_memory

_MOST_WORK = 2 * 10**10  # products of a probability and an entry, taken one step at a time
_CALL = 5000  # what one step costs before any of those, in the same unit
_MOST_DOUBLINGS = 1100  # 2 to this power is beyond the inverse of the smallest double


def total_variation(laws: Array, other: Array) -> float:
    """The largest total variation distance from `other`, of one distribution or a row of `laws`."""
    return float(np.abs(laws - other).sum(axis=-1).max() / 2)


def every_start(matrix: Matrix) -> Array:
    """The distributions that start at each state, as rows."""
    n = matrix.shape[0]
    if not _can_square(matrix):
        raise InputError(
            f"Following every start of this sparse chain of {n:,} states would take a dense "
            "matrix. Pass initial, a state or a distribution to start from."
        )
    return np.eye(n)


def evolved(laws: Array, matrix: Matrix, steps: int) -> Array:
    """A distribution, or rows of distributions, times the matrix to the power `steps`."""
    n = matrix.shape[0]
    work = steps * (laws.size // n * matrix.size + _CALL)
    # A matrix product does each multiplication some ten times faster than a step does.
    if _can_square(matrix) and work > steps.bit_length() * (n**3 // 10 + _CALL):
        power = dense(matrix)
        for bit in range(steps.bit_length()):
            power = _squared(power) if bit else power
            laws = laws @ power if steps >> bit & 1 else laws
        return laws
    if work > _MOST_WORK and not _can_square(matrix):
        raise InputError(
            f"{steps:,} steps of this sparse chain are too many to take one by one: the most is "
            f"{_most_steps(matrix):,}. For the long run, use stationary()."
        )
    backward = matrix.T
    for _ in range(steps):
        laws = (backward @ laws.T).T
    return laws


def time_to_mix(laws: Array, matrix: Matrix, stationary: Array, tolerance: float) -> int:
    """The fewest steps that bring all the `laws` within `tolerance` of `stationary`."""
    if total_variation(laws, stationary) <= tolerance:
        return 0
    if not _can_square(matrix):
        return _time_by_steps(laws, matrix, stationary, tolerance)
    # The distance never grows, so the time can be found one binary digit after another.
    powers = [dense(matrix)]
    while (distance := total_variation(laws @ powers[-1], stationary)) > tolerance:
        if len(powers) > _MOST_DOUBLINGS or np.ptp(powers[-1], axis=0).sum() < 1e-15:
            raise SamplingError(
                f"Rounding error keeps the distance at {distance:.3g}, above the tolerance "
                f"{tolerance:.3g}. Raise the tolerance."
            )
        require_memory(powers[0].nbytes * len(powers), "The matrix's powers", "Merge some states.")
        powers.append(_squared(powers[-1]))
    steps = 0
    for bit in reversed(range(len(powers) - 1)):
        if total_variation(later := laws @ powers[bit], stationary) > tolerance:
            laws, steps = later, steps + 2**bit
    return steps + 1


def _time_by_steps(law: Array, matrix: Matrix, stationary: Array, tolerance: float) -> int:
    backward, most = matrix.T, _most_steps(matrix)
    for steps in range(1, most + 1):
        law = backward @ law
        if total_variation(law, stationary) <= tolerance:
            return steps
    raise SamplingError(
        f"After {most:,} steps, the most that are taken one by one, the distance is still "
        f"{total_variation(law, stationary):.3g}. 1 / spectral_gap gives the order of the time."
    )


def _most_steps(matrix: Matrix) -> int:
    return int(_MOST_WORK // (matrix.size + _CALL))


def _can_square(matrix: Matrix) -> bool:
    return not sparse.issparse(matrix) or matrix.shape[0] <= SMALL


def _squared(matrix: Array) -> Array:
    """The square, with its rows rescaled: their rounding error would otherwise double each time."""
    square: Array = matrix @ matrix
    square /= square.sum(axis=1, keepdims=True)
    return square
