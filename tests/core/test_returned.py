"""What people's functions return: masks, units, tensors, and numbers that stand for -inf."""

import decimal
import warnings

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.evaluation.evaluator import Evaluator
from tests.chains import assert_near, batched, normal, walk

X = np.array([1.0, 2.0, 3.0])


def values_of(fn, *, vectorized, kind="density"):
    target = mc.Density(fn, mc.Real(), vectorized=vectorized)
    if kind == "likelihood":
        flat = batched(np.zeros_like, mc.Real())
        target = mc.Posterior(flat, fn, vectorized=vectorized)
    return Evaluator(target).log_density(X).tolist()


class Tensor:
    """As torch's: one that tracks its gradient refuses to become an array."""

    def __init__(self, value, requires_grad=True):
        self.value, self.requires_grad = np.asarray(value, np.float32), requires_grad

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return self.value

    def detach(self):
        return Tensor(self.value, requires_grad=False)


def with_units(x):
    units = pytest.importorskip("astropy.units")
    return -x / 1000 * units.km / units.m


def series(x):
    return pytest.importorskip("pandas").Series(np.atleast_1d(-x), dtype="Float64")


@pytest.mark.parametrize("kind", ["density", "likelihood"])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "fn", [lambda x: Tensor(-x), with_units, series, lambda x: np.ma.array(-x)]
)
def test_a_number_in_any_wrapping_is_that_number(fn, vectorized, kind):
    assert values_of(fn, vectorized=vectorized, kind=kind) == pytest.approx(-X)


@pytest.mark.parametrize("wrap", [np.atleast_1d, np.atleast_2d, decimal.Decimal, lambda v: [v]])
def test_one_number_in_any_form_may_stand_beside_a_bare_minus_infinity(wrap):
    values = values_of(lambda x: wrap(-x) if x < 3 else -np.inf, vectorized=False)
    assert values == [-1, -2, -np.inf]


@pytest.mark.parametrize("kind", ["density", "likelihood"])
@pytest.mark.parametrize(
    ("fn", "vectorized"),
    [
        (lambda x: np.ma.masked_where(x == 2, -x), True),
        (lambda x: [np.ma.masked if each == 2 else -each for each in x], True),
        (lambda x: series(x).where(x != 2), True),
        (lambda x: np.ma.masked_equal([-x], -2).sum(), False),
        (lambda x: series(x).where([x != 2]).iloc[0], False),
    ],
)
def test_what_is_masked_is_nan(fn, vectorized, kind):
    assert values_of(fn, vectorized=vectorized, kind=kind) == [-1, -np.inf, -3]


def test_a_batch_may_be_a_list_of_such_numbers():
    values = values_of(lambda x: [np.array([-v]) if v < 3 else -np.inf for v in x], vectorized=True)
    assert values == [-1, -2, -np.inf]


def test_a_unit_that_does_not_cancel_is_named():
    units = pytest.importorskip("astropy.units")
    with pytest.raises(mc.InputError, match="units of km2"):
        walk(mc.Density(lambda x: -((x * units.km) ** 2), mc.Real())).run(5, rng=1)


def test_gradients_and_estimators_keep_a_units_scale():
    target = mc.Density(lambda x: -(x**2) / 2, mc.Real(), gradient=with_units)
    assert Evaluator(target).gradient(X) == pytest.approx(-X)
    assert mc.Trace(X[None]).evaluate(with_units)[0] == pytest.approx(-X)


def test_a_function_of_one_point_may_change_its_argument_and_reuse_its_result():
    result = np.empty(1)

    def log_prob(p):
        p["z"] *= 2
        result[:] = -p.pop("z").sum()
        return result

    x = {"z": np.ones((3, 2)) * X[:, None]}
    values = Evaluator(mc.Density(log_prob, mc.Named(z=mc.Real(2)))).log_density(x)
    assert (values.tolist(), x["z"][:, 0].tolist()) == ([-4, -8, -12], [1, 2, 3])


def walled(impossible, centre=70.0):
    def log_density(x):
        return np.where(np.abs(x - centre) < 20, -((x - centre) ** 2) / 8, impossible)

    return log_density


STAND_INS = [-99999, -1e10, -1e30, -0.5e100, -1e300, np.nan_to_num(-np.inf), np.float32(-1e38)]


@pytest.mark.parametrize("impossible", STAND_INS)
def test_chains_start_and_stay_clear_of_a_number_that_stands_for_impossible(impossible):
    trace = walk(batched(walled(float(impossible)), mc.Real()), 4.0).burn_in(100).run(300, rng=1)
    assert_near(mc.Mean().estimate(trace), 70)


def test_such_a_number_is_named_where_nothing_else_is_found():
    target = batched(walled(-1e100, 7e7), mc.Real())
    with pytest.raises(mc.SamplingError, match=r"-1e\+100 at every point.*init="):
        walk(target).run(5, rng=1)
    with pytest.raises(mc.InputError, match=r"chain 0.*-1e\+100"):
        walk(target).run(5, rng=1, init=np.arange(8.0))
    with pytest.warns(mc.ConvergenceWarning, match=r"-1e\+100 at every point"):
        walk(target, 1.0).burn_in(0).run(5, rng=1, init=0.0)


def test_such_a_number_leaves_the_evidence_as_it_is():
    def run(impossible):
        posterior = mc.Posterior(stats.uniform(0, 200), walled(impossible), vectorized=True)
        return mc.SmcSampler(posterior).run(4000, rng=1).estimates["log_evidence"].value

    assert run(-1e100) == run(-np.inf)


@pytest.mark.parametrize(
    ("constant", "dtype", "words"),
    [(-1.2345e8, "f4", "float32"), (3e7, "f4", "float32"), (-1.2345e17, "f8", "double precision")],
)
@pytest.mark.parametrize("in_posterior", [False, True])
def test_rounding_that_hides_the_shape_is_named(constant, dtype, words, in_posterior):
    def fn(x):
        return (constant + 20 * normal(x)).astype(dtype)

    prior = stats.norm(np.zeros(2))
    target = mc.Posterior(prior, fn, vectorized=True) if in_posterior else batched(fn)
    with pytest.warns(mc.ConvergenceWarning, match=words):
        walk(target, 1.0).burn_in(0).run(20, rng=1)


@pytest.mark.parametrize("seed", range(5))
def test_such_rounding_is_found_under_a_prior_in_double_precision(seed):
    target = batched(lambda x: (20 * normal(x) - 1.2345e8).astype("f4") + normal(x))
    with pytest.warns(mc.ConvergenceWarning, match=r"float32.*steps of 8"):
        walk(target, 0.3).burn_in(100).run(5, rng=seed)


@pytest.mark.parametrize(
    "target",
    [
        batched(lambda x: (normal(x) - 1e5).astype("f4")),
        batched(lambda x: normal(x) - 1e12),
        batched(lambda x: 20 * normal(x) - 1.2345e8),
        batched(lambda x: np.full(len(x), -1e7), mc.Interval(0, 1)),
        batched(lambda x: -1e8 * np.abs(x), mc.Integer(-3, 3)),
    ],
)
def test_rounding_that_does_no_harm_is_not_spoken_of(target):
    with warnings.catch_warnings(action="error"):
        mc.Sampler(target, chains=4).burn_in(0).run(20, rng=1)
