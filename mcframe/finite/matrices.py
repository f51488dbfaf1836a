"""Transition matrices, dense or sparse: checking them, and building them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mcframe.core.errors import InputError
from mcframe.core.types import Array

Sparse: TypeAlias = Any  # a CSR array with sorted indices and no stored zeros
Matrix: TypeAlias = Any  # that, or a NumPy array

SMALL = 1500  # states, up to which even a sparse chain may be worked on as a dense matrix


def as_numbers(given: Any, what: str) -> Array:
    """`given` as an array of real numbers, in the precision that it came in."""
    try:
        array = np.asarray(given)
        # Fractions, for example, come as objects.
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be real numbers in rows of equal length, not {given!r:.80}."
        ) from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers, not {given!r:.80}.")
    return array


def slack(dtype: Any) -> float:
    """How far from 1 rounding may leave a sum of probabilities."""
    return 1e-5 if dtype == np.float32 else 1e-8


def as_square(given: Any, what: str) -> Matrix:
    """`given` as a square matrix of real numbers."""
    matrix = given if sparse.issparse(given) else as_numbers(given, what)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers, not {matrix.dtype}.")
    if len(matrix.shape) != 2 or not matrix.shape[0] == matrix.shape[1] > 0:
        raise InputError(
            f"{what} must be square, with a row and a column for each state, not of shape "
            f"{matrix.shape}."
        )
    return matrix


def as_stochastic(square: Matrix, what: str, label: Callable[[int], str]) -> Matrix:
    """A read-only copy with its rows rescaled to sum to 1, or an error that names a bad row."""
    if sparse.issparse(square):
        matrix = tidy(sparse.csr_array(square, dtype=float, copy=True))
        values = matrix.data
    else:
        matrix = values = np.array(square, dtype=float)
    if not ((values >= 0) & (values < np.inf)).all():
        entries = sparse.coo_array(matrix)
        first = np.argmin((entries.data >= 0) & (entries.data < np.inf))
        raise InputError(
            f"{what} has {entries.data[first]} in row {label(entries.row[first])}, column "
            f"{label(entries.col[first])}. Each entry must be a probability, from 0 to 1."
        )
    sums, allowed = matrix.sum(axis=1), slack(square.dtype)
    if len(wrong := np.flatnonzero(np.abs(sums - 1) > allowed)):
        remedy = (
            "Its columns do sum to 1, so pass its transpose: entry [i, j] is the probability of "
            "going from i to j."
            if np.abs(matrix.sum(axis=0) - 1).max() <= allowed
            else "Divide each row by its sum; a state that is never left has 1 on the diagonal."
        )
        more = f" ({len(wrong):,} rows are off in all)" if len(wrong) > 1 else ""
        raise InputError(
            f"{what}'s row {label(wrong[0])} sums to {sums[wrong[0]]:.10g}, not 1{more}. {remedy}"
        )
    values /= sums[sources(matrix)] if sparse.issparse(matrix) else sums[:, None]
    values.setflags(write=False)
    return matrix


def tidy(matrix: Matrix) -> Sparse:
    """`matrix` in the form that `Sparse` promises. A CSR array is changed in place."""
    result = sparse.csr_array(matrix)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def dense(matrix: Matrix) -> Array:
    """`matrix` as a NumPy array."""
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def sources(matrix: Sparse) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def moves_of(matrix: Matrix) -> Sparse:
    """The matrix without its diagonal, which this package calls the chain's *moves*.

    The solvers work from this alone, since 1 - P[i, i] may be nothing but rounding error.
    """
    moves = sparse.csr_array(matrix, copy=True)
    moves.data[sources(moves) == moves.indices] = 0
    return tidy(moves)


def jump_chain(moves: Sparse) -> tuple[Sparse, Array]:
    """Where each state goes when it is left, and the probability that it is left in one step."""
    jumps, leaving = moves.copy(), moves.sum(axis=1)
    jumps.data /= leaving[sources(moves)]
    return jumps, leaving


def metropolis_hastings_matrix(weights: Array, proposal: Matrix) -> Matrix:
    """P[i, j] = min(Q[i, j], Q[j, i] w[j] / w[i]), with what is rejected put on the diagonal.

    A move to a state of weight 0 is never accepted, and any other move out of one always is.
    """
    offered = sparse.csr_array(proposal)
    i, j = sources(offered), offered.indices
    with np.errstate(all="ignore"):
        limit = np.where(weights[i] > 0, offered[j, i] * weights[j] / weights[i], np.inf)
    taken = np.minimum(offered.data, np.where(weights[j] > 0, limit, 0))
    stays = np.bincount(i, offered.data - taken, len(weights))
    matrix = sparse.csr_array((taken, (i, j)), offered.shape) + sparse.diags_array(stays)
    return matrix if sparse.issparse(proposal) else dense(matrix)
