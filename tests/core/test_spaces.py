import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import mcframe as mc
from mcframe.core import points
from mcframe.spaces.periodic import Turned
from mcframe.spaces.variables import variables_of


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
    "above": mc.Ordered(3, low=-2),
    "about-zero": mc.Interval([-1, -9, 1], [1, -2, 3]),
    "periodic": mc.Periodic([0, -1], [2 * np.pi, 23]),
    "turned": Turned(0, 360, 2, centre=np.array([350.1, 20.1])),
    "covariance": mc.Covariance(3),
    "correlation": mc.Correlation(4),
    "boxes": mc.Named(
        a=mc.Positive(), b=mc.Real((1, 2)), c=mc.Positive(1), d=mc.Interval(0, [1, 2])
    ),
    "held": mc.Named(a=mc.Real(), k=mc.Fixed([1, 2]), r=mc.Correlation(2), b=mc.Positive(2)),
    "user": Cubes(),
    "named": mc.Named(a=mc.Real(), b=mc.Simplex(3), c=mc.Interval(0, 1), d=mc.Ordered(2)),
}
every_space = pytest.mark.parametrize("space", CONTINUOUS.values(), ids=CONTINUOUS)
coordinates = given(values=st.lists(st.floats(-2.5, 2.5), min_size=6, max_size=6))


def free_entries(space, x):
    """The entries that a density is taken with respect to."""
    columns = []
    for name, part in variables_of(space).items():
        array = points.by_name(x)[name]
        if isinstance(part, mc.Covariance | mc.Correlation):
            array = array[:, *np.tril_indices(part.size, -isinstance(part, mc.Correlation))]
        columns.append(points.rows(array)[:, : part.dimension])
    return np.hstack(columns)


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
    np.testing.assert_allclose(space.unconstrain(x), u, atol=1e-8)
    # Differences across an angle's ends would see the jump of its label.
    assume(not isinstance(space, Turned) or np.all(np.abs(x - 180) < 179.9))

    jacobian = slopes(lambda v: free_entries(space, space.constrain(v)[0]), u)
    assert log_jacobian[0] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)

    def log_density(v):
        x, log_jacobian = space.constrain(v)
        terms = points.by_name(x).values()
        return (
            sum(points.sum_per_point(uneven(each) * np.arctan(each)) for each in terms)
            + log_jacobian
        )

    def uneven(array):
        """A factor for each entry, so that a matrix's gradient is not symmetric."""
        return 1 + np.arange(array[0].size).reshape(array.shape[1:])

    pulled = space.pull_back(u, points.map_points(lambda each: uneven(each) / (1 + each**2), x))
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
        (mc.Ordered(2, low=0), [[1e-300, 2]], [[0, 1], [-1, 1], [np.nan, 1]]),
        (mc.Periodic(0, 24), [0, 24], [-1e-9, 25, np.nan]),
        (mc.Fixed(2.0), [2], [2.1, np.nan]),
        (
            mc.Covariance(2),
            [[[1e-200, 0.9], [0.9, 1e200]]],
            [[[1, 1], [1, 1]], [[1, 0.5], [0.4, 1]], [[-1, 0], [0, -1]], [[1, 0], [0, np.nan]]],
        ),
        (mc.Correlation(2), [[[1, -0.9], [-0.9, 1]]], [[[2, 0], [0, 1]], [[1, 2], [2, 1]]]),
    ],
)
def test_contains(space, inside, outside):
    assert space.contains(np.array(inside)).all()
    assert not space.contains(np.array(outside)).any()


def test_a_named_space_finds_the_one_point_that_is_outside():
    space = CONTINUOUS["boxes"]
    x = points.map_points(np.array, space.initial(np.random.default_rng(0), 5))
    x["a"][0], x["b"][1, 0, 1], x["d"][3, 0] = 0, np.nan, 1.5
    assert space.contains(x).tolist() == [False, False, True, False, True]


@pytest.mark.parametrize("size", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(
    "make",
    [
        lambda s: mc.Interval(-1e30 * s, 1e30 * s, 2),
        lambda s: mc.Interval([0, -1e-3 * s], 1e30 * s),
        lambda s: mc.Ordered(2, low=0),
        lambda s: mc.Periodic(-1e30 * s, 1e30 * s, 2),
    ],
)
def test_a_point_keeps_its_digits_at_any_scale_and_between_wide_bounds(make, size):
    space, x = make(size), size * np.array([[1.234567, 2.345678]])
    np.testing.assert_allclose(space.constrain(space.unconstrain(x))[0], x, rtol=1e-12)


def test_a_change_of_units_only_shifts_a_covariances_coordinates():
    space, units = mc.Covariance(3), np.array([1e-100, 1, 1e100])
    x = space.initial(np.random.default_rng(0), 4)
    shift = space.unconstrain(x * np.outer(units, units)) - space.unconstrain(x)
    np.testing.assert_allclose(shift, [[*np.log(units), 0, 0, 0]] * 4, atol=1e-9)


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
        (lambda: mc.Periodic(0, np.inf), "finite ends"),
        (lambda: mc.Ordered(2, low=np.nan), "not nan"),
        (lambda: mc.Correlation(1), "2 or more"),
        (lambda: mc.Fixed("two"), "not 'two'"),
        (lambda: mc.Named(a=2.0), "mc.Fixed"),
        (lambda: mc.Named(), "at least one"),
        (lambda: mc.Named(a=mc.Real), "'a' must be a space"),
        (lambda: mc.Named(a=mc.Named(b=mc.Real())), "itself Named"),
        (lambda: mc.Integer(0, 1).unconstrain(np.zeros(1)), "not continuous"),
    ],
)
def test_a_bad_space_is_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        make()
