"""Testing a user's `Transform` against its own finite differences."""

import numpy as np

from mcframe.core.types import Array
from mcframe.transforms.transform import Transform

_STEPS = 1e-5, 1e-7, 1e-3, 1e-9  # as shares of a coordinate's size; one that agrees is enough
_TOLERANCE = 1e-3
DETERMINANT_UP_TO = 500  # dimensions


def transform_fault(
    transform: Transform, x: Array, *, gradients: bool = True
) -> tuple[str, str] | None:
    """The property that `transform` lacks at the points `x`, and a message; None if it is sound.

    Without `gradients`, a `pull_back` of None is allowed.
    """
    name, z = type(transform).__name__, transform.inverse(x)
    if fault := preimage_fault(transform, x) or image_fault(transform, z, gradients=gradients):
        return fault
    back = transform.forward(z)[0]
    if not np.allclose(back, x, rtol=1e-6, atol=1e-9 * np.abs(x).max(axis=0)):
        return "inverse", f"{name}.forward does not undo its inverse: it takes {x} to {back}."
    if x.shape[1] > DETERMINANT_UP_TO:
        return None
    return next(filter(None, (_slope_fault(transform, point) for point in z)), None)


def preimage_fault(transform: Transform, x: Array) -> tuple[str, str] | None:
    """The fault in the form of what `inverse` returns at `x`, as `transform_fault` gives one."""
    z = transform.inverse(x.copy())
    if np.shape(z) == x.shape and np.isfinite(z).all():
        return None
    return "inverse", (
        f"{type(transform).__name__}.inverse must give finite numbers of shape {x.shape} at {x}, "
        f"not {z!r:.200}. The map must reach every point of the unconstrained coordinates."
    )


def image_fault(
    transform: Transform, z: Array, *, gradients: bool = True
) -> tuple[str, str] | None:
    """The fault in the form of what `forward` returns at `z`, as `transform_fault` gives one."""
    image = transform.forward(z)
    if (
        isinstance(image, tuple)
        and len(image) == 3
        and np.shape(image[0]) == z.shape
        and np.shape(image[1]) in ((), (len(z),))
        and (callable(image[2]) or not gradients)
    ):
        return None
    return "interface", (
        f"{type(transform).__name__}.forward must return (x, log_jacobian, pull_back): an array "
        f"like z, a number for each point, and a function. It gave {image!r:.200}."
    )


def _slope_fault(transform: Transform, z: Array) -> tuple[str, str] | None:
    """The fault at one point `(d,)` in the log Jacobian, or else in the pull-back."""
    name, (_, claimed, pull_back) = type(transform).__name__, transform.forward(z[None])
    claimed, found = float(np.ravel(claimed)[0]), []
    for share in _STEPS:
        steps = share * np.maximum(np.abs(z), 0.01)
        above, below = (transform.forward(z + sign * np.diag(steps)) for sign in (1, -1))
        jacobian = (above[0] - below[0]) / (2 * steps[:, None])
        found.append((jacobian, (above[1] - below[1]) / (2 * steps)))
    measured = [float(np.linalg.slogdet(jacobian)[1]) for jacobian, _ in found]
    if not any(abs(each - claimed) < _TOLERANCE * len(z) for each in measured):
        return "log Jacobian", (
            f"{name}.forward gives a log Jacobian of {claimed:.6g} at z = {z}, and finite "
            f"differences give {measured[0]:.6g}. It must be log |dx/dz|, summed over coordinates."
        )
    if pull_back is None:
        return None
    # A gradient in x of the size that makes its term as large as the Jacobian's own.
    slope = np.random.default_rng(0).standard_normal(len(z)) / np.linalg.norm(found[0][0], axis=0)
    pulled, expected = pull_back(slope[None]), [matrix @ slope + own for matrix, own in found]
    if np.shape(pulled) == (1, len(z)) and any(
        np.allclose(pulled[0], each, _TOLERANCE, _TOLERANCE) for each in expected
    ):
        return None
    return "pull-back", (
        f"The pull_back of {name} takes the gradient {slope} to {pulled} at z = {z}, and finite "
        f"differences give {expected[0]}. It must add the gradient of the log Jacobian."
    )
