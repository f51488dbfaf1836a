"""Square roots R of covariances, Σ = RRᵀ: a matrix `(d, d)`, or a vector `(d,)` for a diagonal.

Roots are multiplied and never squared, so scales that differ by 10⁸ keep their precision.
"""

import numpy as np

from mcframe.core.types import Array
from mcframe.inputs.memory import require_memory


def stretch(root: Array, z: Array) -> Array:
    """Rz for each row z."""
    result: Array = z * root if root.ndim == 1 else z @ root.T
    return result


def pull(root: Array, gradient: Array) -> Array:
    """Rᵀg for each row g: a gradient in the coordinates that R whitens."""
    result: Array = gradient * root if root.ndim == 1 else gradient @ root
    return result


def invert(root: Array) -> Array:
    """The inverse of R."""
    if root.ndim == 1:
        return 1 / root
    sd = marginal_sd(root)
    result: Array = np.linalg.inv(root / sd[:, None]) / sd
    return result


def compose(root: Array, inner: Array) -> Array:
    """The product of R and `inner`, a root that is given in the coordinates that R whitens."""
    if inner.ndim == 1:
        return root * inner
    result: Array = root[:, None] * inner if root.ndim == 1 else root @ inner
    return result


def dense(root: Array) -> Array:
    """R as a matrix."""
    if root.ndim == 1:
        what = f"A matrix in {len(root):,} dimensions"
        require_memory(32 * len(root) ** 2, what, "Choose a kernel that needs none, as NoUTurn().")
    return np.diag(root) if root.ndim == 1 else root


def lower(root: Array) -> Array:
    """The lower triangular root of the same covariance."""
    if root.ndim == 1:
        return np.diag(root)
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    result: Array = upper.T * np.sign(np.diag(upper))
    return result


def marginal_sd(root: Array) -> Array:
    """The standard deviation of each coordinate."""
    result: Array = root if root.ndim == 1 else np.sqrt(np.einsum("ij,ij->i", root, root))
    return result


def log_det(root: Array) -> float:
    """log |det R|."""
    return float(np.log(root).sum() if root.ndim == 1 else np.linalg.slogdet(root)[1])


def is_sound(root: Array) -> bool:
    """Whether R is finite and, whatever the scales of its coordinates, far from singular."""
    sd = marginal_sd(root)
    if not np.all((sd > 0) & (sd < np.inf)):
        return False
    return root.ndim == 1 or bool(np.linalg.cond(root / sd[:, None], 1) < 1e12)
