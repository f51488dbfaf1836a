"""Hypothesis strategies for spaces, points and targets. Only this module needs hypothesis."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mcframe.core.target import Distribution
from mcframe.core.types import Array, Points
from mcframe.inputs.extras import import_extra
from mcframe.inputs.validation import as_count
from mcframe.spaces import (
    Correlation,
    Covariance,
    Fixed,
    Integer,
    Interval,
    Named,
    Ordered,
    Periodic,
    Positive,
    Real,
    Simplex,
    Space,
)
from mcframe.spaces.space import as_space
from mcframe.spaces.variables import batch_of, variables_of
from mcframe.testing.fixtures.exact import Beta, Dirichlet, Gamma, Skewed, Table

if TYPE_CHECKING:
    from hypothesis import strategies as st
    from hypothesis.extra import numpy as numpy_strategies
else:
    st = import_extra("hypothesis.strategies", "testing")
    numpy_strategies = import_extra("hypothesis.extra.numpy", "testing")

__all__ = [
    "continuous_targets",
    "discrete_targets",
    "finite_targets",
    "points",
    "proposal_matrices",
    "spaces",
]


def _arrays(shape: Any, low: float, high: float) -> "st.SearchStrategy[Array]":
    return numpy_strategies.arrays(np.float64, shape, elements=st.floats(low, high))


def spaces(*, continuous: bool = False) -> "st.SearchStrategy[Space]":
    """Small spaces of every built-in kind, named or not. With `continuous`, no integers."""
    shapes = st.sampled_from([(), (1,), (2,), (3,), (2, 2)])
    lows, widths = st.integers(-5, 5), st.integers(1, 6)
    kinds: list[st.SearchStrategy[Space]] = [
        shapes.map(Real),
        shapes.map(Positive),
        st.builds(
            lambda low, width, shape: Interval(low, low + width, shape), lows, widths, shapes
        ),
        st.builds(Interval, lows, st.just(np.inf), shapes),
        st.builds(Interval, st.just(-np.inf), lows, shapes),
        st.integers(2, 5).map(Simplex),
        st.builds(Ordered, st.integers(1, 4), low=lows | st.just(-np.inf)),
        st.builds(
            lambda low, width, shape: Periodic(low, low + width, shape), lows, widths, shapes
        ),
        st.integers(1, 3).map(Covariance),
        st.integers(2, 3).map(Correlation),
    ]
    if not continuous:
        kinds.append(
            st.builds(lambda low, n, shape: Integer(low, low + n, shape), lows, widths, shapes)
        )
    single = st.one_of(kinds)
    named = st.dictionaries(st.sampled_from(["a", "b", "c"]), single, min_size=1)
    fixed = st.dictionaries(st.just("d"), shapes.flatmap(lambda s: _arrays(s, -5, 5)).map(Fixed))
    return single | st.builds(lambda parts, held: Named(**parts, **held), named, fixed)


def points(space: Space, *, n: int | None = None) -> "st.SearchStrategy[Points]":
    """Batches of `n` points of `space`; by default, of 1 to 8."""
    parts = variables_of(as_space(space, "The space of points"))
    counts = st.integers(1, 8) if n is None else st.just(as_count(n, "n", 1))

    def batches(count: int) -> "st.SearchStrategy[Points]":
        arrays = {name: _points_of(part, count) for name, part in parts.items()}
        return st.fixed_dictionaries(arrays).map(lambda each: batch_of(space, each))

    return counts.flatmap(batches)


def _points_of(space: Space, n: int) -> "st.SearchStrategy[Array]":
    if space.continuous:
        # These maps crowd their points together sooner, to where rounding cannot part them.
        reach = 3 if isinstance(space, Covariance | Correlation | Periodic) else 8
        return _arrays((n, space.dimension), -reach, reach).map(lambda u: space.constrain(u)[0])
    return st.integers(0, 2**32).map(lambda seed: space.initial(np.random.default_rng(seed), n))


def finite_targets(size: int = 5) -> "st.SearchStrategy[Array]":
    """Positive weights `(size,)`, which need not sum to 1 and may differ by a factor of 400."""
    return _arrays(as_count(size, "size", 2), -3, 3).map(np.exp)


def proposal_matrices(size: int = 5) -> "st.SearchStrategy[Array]":
    """Matrices `(size, size)` whose rows sum to 1, and by which every state reaches every other.

    They are seldom symmetric. Some moves are impossible, and some are possible one way only.
    """
    size = as_count(size, "size", 2)
    ring = np.roll(np.eye(size), 1, axis=1)

    def normalize(entries: Array) -> Array:
        weights = np.where(entries > 0.05, entries, 0) + 0.1 * (ring + ring.T)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    return _arrays((size, size), 0, 1).map(normalize)


def discrete_targets() -> "st.SearchStrategy[Distribution]":
    """Distributions with exact draws on a small `Integer` space of 1 to 3 coordinates."""
    shapes = numpy_strategies.array_shapes(max_dims=3, min_side=2, max_side=5)
    return _arrays(shapes, -1.5, 1.5).map(lambda logs: Table(np.exp(logs)))


def continuous_targets(*, max_dimension: int = 3) -> "st.SearchStrategy[Distribution]":
    """Skewed distributions with exact draws and a gradient, and scales near 1.

    They are correlated on `Real`, or else on `Positive`, on `Interval(0, 1)` or on a `Simplex`.
    """
    return st.integers(1, as_count(max_dimension, "max_dimension", 1)).flatmap(_continuous_targets)


def _continuous_targets(size: int) -> "st.SearchStrategy[Distribution]":
    def skewed(scales: Array, mixing: Array, skew: float) -> Distribution:
        return Skewed(np.diag(scales) + np.tril(mixing, -1), skew)

    shapes = _arrays(size, 1, 6)
    return st.one_of(
        st.builds(skewed, _arrays(size, 0.5, 2), _arrays((size, size), -1, 1), st.floats(1.2, 3)),
        shapes.map(Gamma),
        st.builds(Beta, shapes, shapes),
        _arrays(size + 1, 1, 6).map(Dirichlet),
    )
