import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcframe as mc
from mcframe.core import points
from mcframe.core.spaces.variables import variables_of


class Cubes(mc.Space):
    """A user's space, which leaves its gradient to finite differences."""

    shape = (2,)

    def contains(self, x):
        return np.isfinite(x).all(axis=1)

    def initial(self, rng, n):
        return rng.normal(size=(n, 2))

    def constrain(self, u):
        return np.sinh(u), np.log(np.cosh(u)).sum(axis=1)

    def unconstrain(self, x):
        return np.arcsinh(x)


CONTINUOUS = {
    "real": mc.Real((2, 3)),
    "positive": mc.Positive(2),
    "scalar": mc.Positive(),
    "interval": mc.Interval(-1, 3, 2),
    "every-side": mc.Interval([0, -np.inf, -np.inf, 2], [1, 5, np.inf, np.inf]),
    "simplex": mc.Simplex(4),
    "ordered": mc.Ordered(3),
    "user": Cubes(),
    "named": mc.Named(a=mc.Real(), b=mc.Simplex(3), c=mc.Interval(0, 1), d=mc.Ordered(2)),
}
every_space = pytest.mark.parametrize("space", CONTINUOUS.values(), ids=CONTINUOUS)
coordinates = given(values=st.lists(st.floats(-4, 4), min_size=6, max_size=6))


def free_entries(space, x):
    """The entries that a density is taken with respect to."""
    arrays = points.by_name(x)
    parts = variables_of(space).items()
    return np.hstack([points.rows(arrays[name])[:, : part.dimension] for name, part in parts])


def slopes(function, u, step=1e-5):
    shifts = step * np.eye(u.shape[1])
    return (function(u + shifts) - function(u - shifts)) / (2 * step)


@every_space
@settings(max_examples=12)
@coordinates
def test_the_map_inverts_and_its_jacobian_and_gradient_match_finite_differences(space, values):
    u = np.array([values[: space.dimension]])
    x, log_jacobian = space.constrain(u)
    assert space.contains(x).all()
    np.testing.assert_allclose(space.unconstrain(x), u, atol=1e-9)

    jacobian = slopes(lambda v: free_entries(space, space.constrain(v)[0]), u)
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)

    def log_density(v):
        x, log_jacobian = space.constrain(v)
        terms = points.by_name(x).values()
        return sum(points.sum_per_point(np.sin(each)) for each in terms) + log_jacobian

    pulled = space.pull_back(u, points.map_points(np.cos, x))
    np.testing.assert_allclose(pulled[0], slopes(log_density, u), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "space",
    [
        *CONTINUOUS.values(),
        mc.Integer(-2, 2, 3),
        mc.Integer(50, np.inf),
        mc.Integer(-np.inf, [-50, 7]),
        mc.Named(k=mc.Integer(0, 1), x=mc.Real()),
    ],
)
def test_initial_points_are_inside_and_scattered(space):
    x = pickle.loads(pickle.dumps(space)).initial(np.random.default_rng(0), 20)
    assert space.contains(x).tolist() == [True] * 20
    assert points.differ(x, points.take(x, [0] * 20)).any()


@pytest.mark.parametrize(
    ("space", "inside", "outside"),
    [
        (mc.Real(), [-1e300], [np.nan, np.inf]),
        (mc.Positive(), [1e-300], [0, -1, np.inf, np.nan]),
        (mc.Interval(0, 1), [0.5], [0, 1, np.nan]),
        (mc.Integer(0, 3), [0, 3], [-1, 4, 1.5, np.nan]),
        (mc.Integer(0, np.inf), [1e9], [np.inf]),
        (mc.Simplex(2), [[0.3, 0.7]], [[0.3, 0.6], [0, 1], [-1, 2]]),
        (mc.Ordered(2), [[-1, 2]], [[1, 1], [2, 1], [0, np.inf]]),
    ],
)
def test_contains(space, inside, outside):
    assert space.contains(np.array(inside)).all()
    assert not space.contains(np.array(outside)).any()


def test_an_interval_keeps_its_precision_beside_either_bound():
    u = np.array([[-200.0, 200.0]])
    space = mc.Interval([0, -1], [1, 0])
    np.testing.assert_allclose(space.unconstrain(space.constrain(u)[0]), u)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.Real(-1), "not -1"),
        (lambda: mc.Real(2.5), "not 2.5"),
        (lambda: mc.Interval(1, 1), "low below high"),
        (lambda: mc.Interval(0, np.nan), "nan"),
        (lambda: mc.Interval([0, 0], 1, 3), "do not fit"),
        (lambda: mc.Integer(0.5, 3), "whole bounds"),
        (lambda: mc.Integer(3, 2), "at most high"),
        (lambda: mc.Integer(0, 1e30), "np.inf"),
        (lambda: mc.Interval(-1e308, 1e308), "np.inf"),
        (lambda: mc.Simplex(1), "2 or more"),
        (lambda: mc.Named(), "at least one"),
        (lambda: mc.Named(a=mc.Real), "'a' must be a space"),
        (lambda: mc.Named(a=mc.Named(b=mc.Real())), "itself Named"),
        (lambda: mc.Integer(0, 1).unconstrain(np.zeros(1)), "not continuous"),
    ],
)
def test_a_bad_space_is_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        make()
