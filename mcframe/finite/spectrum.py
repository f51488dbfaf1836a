"""Eigenvalues. They are found as μ = 1 - λ, so that one very near 1 keeps its precision."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mcframe.core.errors import SamplingError
from mcframe.core.types import Array
from mcframe.finite.dissection import dissect
from mcframe.finite.matrices import Sparse, dense
from mcframe.finite.solvers import NARROW
from mcframe.inputs.memory import require_memory

_RESTARTS = 150
_SHIFT = 1e-12  # how far outside the spectrum the inverse is taken


def gaps(mu: Array) -> Array:
    """1 - |1 - μ|, with no loss of precision for a small μ."""
    result: Array = (2 * mu.real - np.abs(mu) ** 2) / (1 + np.abs(1 - mu))
    return result


def all_decay_rates(moves: Sparse, *, symmetric: bool) -> Array:
    """Every μ, slowest first. `symmetric` says that the chain is reversible, and none transient."""
    n = moves.shape[0]
    require_memory(32 * n**2, f"All {n:,} eigenvalues", "Ask for a few, as in eigenvalues(6).")
    matrix = dense(_laplacian(moves, symmetric))
    return _slowest_first(np.linalg.eigvalsh(matrix) if symmetric else np.linalg.eigvals(matrix))


def slowest_decay_rates(moves: Sparse, k: int, *, symmetric: bool) -> Array:
    """The `k` slowest μ of a large sparse chain."""
    n, laplacian = moves.shape[0], _laplacian(moves, symmetric)
    identity, start = sparse.eye_array(n), np.random.default_rng(0).random(n)
    options = {"v0": start, "maxiter": _RESTARTS, "return_eigenvectors": False, "tol": 1e-10}
    try:
        if symmetric and dissect(moves, NARROW) is not None:
            return _slowest_first(_both_ends(laplacian, k, options))[:k]
        solve = linalg.eigsh if symmetric else linalg.eigs
        found = solve(identity - laplacian, k, ncv=min(n, max(40, 3 * k)), **options)
    except linalg.ArpackError as error:
        raise SamplingError(
            f"The {k} leading eigenvalues of these {n:,} states lie too close to the others to be "
            f"found in {_RESTARTS} restarts of Arnoldi's method. Follow the convergence with "
            "distance(steps, initial), or pass a dense matrix if that fits in memory."
        ) from error
    return _slowest_first(1 - found)


def _both_ends(laplacian: Sparse, k: int, options: dict[str, object]) -> Array:
    """The μ nearest 0 and 2 by shift-invert, since a slow chain's are too close for Lanczos."""
    low = linalg.eigsh(laplacian, k, sigma=-_SHIFT, **options)
    # By Gershgorin's theorem no μ is larger than this, so a lazy chain needs no second search.
    top = 2 * laplacian.diagonal().max()
    if 2 - top >= low.max():
        return np.asarray(low)
    # With every μ below 2 - low.max(), elimination meets only positive pivots (Sylvester).
    shifted = sparse.csc_array((2 - low.max()) * sparse.eye_array(laplacian.shape[0]) - laplacian)
    factors = linalg.splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    if not (beyond := np.count_nonzero(factors.U.diagonal() < 0)):
        return np.asarray(low)
    high = linalg.eigsh(laplacian, min(k, beyond), sigma=top + _SHIFT, **options)
    return np.concatenate([low, high])


def _laplacian(moves: Sparse, symmetric: bool) -> Sparse:
    """I - P, or for a reversible chain the symmetric matrix with the same eigenvalues."""
    between = moves.sqrt().multiply(moves.sqrt().T) if symmetric else moves
    return sparse.csr_array(sparse.diags_array(moves.sum(axis=1)) - between)


def _slowest_first(mu: Array) -> Array:
    # Among those on the unit circle, 1 itself comes first.
    result: Array = mu[np.lexsort((mu.imag, mu.real, np.round(gaps(mu), 12)))]
    return result
