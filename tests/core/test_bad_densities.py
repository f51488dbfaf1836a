"""What a user's mistaken density or gradient gets."""

import math
import re

import numpy as np
import pytest

import mcframe as mc
from tests.chains import assert_near, batched, normal, walk


def run(target, chains=8, **options):
    return walk(target, 1.0, chains).burn_in(0).run(50, rng=0, **options)


@pytest.mark.parametrize("chains", [1, 2, 8])
@pytest.mark.parametrize(
    "fn",
    [
        lambda x: -0.5 * np.sum(x**2),
        lambda x: -0.5 * x**2,
        lambda x: -0.5 * (x**2).sum(axis=1, keepdims=True),
        lambda x: -0.5 * (x**2).sum(axis=0),
        lambda x: -0.5 * x[0] ** 2,
        lambda x: -0.5 * (x[:, 0] ** 2 + x[0, 1] ** 2),
        lambda x: normal(x - x.mean(axis=0)),
    ],
)
def test_a_density_of_the_wrong_shape_or_that_mixes_rows_is_refused(fn, chains):
    with pytest.raises(mc.InputError, match="vectorized"):
        run(batched(fn), chains)


@pytest.mark.parametrize("constant", [0, -1e7])
@pytest.mark.parametrize("init", [None, [0.0, 0.0], [1.0, 1.0]])
def test_mixed_rows_are_seen_from_any_start_and_under_any_constant(init, constant):
    for shared in (lambda x: x[0, 1] ** 2, lambda x: np.sum(x[:, 1] ** 2)):
        target = batched(lambda x, shared=shared: constant - 0.5 * (x[:, 0] ** 2 + shared(x)))
        with pytest.raises(mc.InputError, match="mixes the rows"):
            run(target, init=init)


def test_a_density_need_not_work_where_the_run_never_goes():
    def local(x):
        assert np.abs(x).max() < 0.1
        return normal(x)

    assert walk(batched(local), 1e-4).burn_in(0).run(5, init=[0.0, 0.0], rng=0).shape == (8, 5)


@pytest.mark.parametrize("fn", [lambda x: -x @ x, lambda x: -math.hypot(*x)])
def test_a_function_of_one_point_that_raises_on_a_batch_gets_advice(fn):
    with pytest.raises((TypeError, ValueError), match="vectorized=False"):
        run(batched(fn))


def test_a_missing_return_is_named():
    with pytest.raises(mc.InputError, match="return statement"):
        run(mc.Density(lambda x: None, mc.Real()))


def test_nan_is_rejected_and_counted_with_one_warning_at_the_users_line():
    nans = []

    def half_normal(x):
        nans.append(np.sum(x < 0))
        return np.where(x < 0, np.nan, -0.5 * x**2)

    with pytest.warns(mc.DensityWarning, match=r"The first was x=-\d") as caught:
        trace = walk(batched(half_normal, mc.Real()), 1.5, 32).run(300, rng=0, init=1.0)
    assert [each.filename for each in caught] == [__file__]
    assert f"at {sum(nans):,} of {trace.evaluations:,} points" in str(caught[0].message)
    assert_near(mc.Mean().estimate(trace), np.sqrt(2 / np.pi))


def test_plus_infinity_is_an_error_with_the_point():
    with pytest.raises(mc.SamplingError, match=r"\+inf at x=\[ ?[1-9]"):
        run(batched(lambda x: np.where(x[:, 0] > 1, np.inf, normal(x))))


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_users_own_exception_comes_through_with_the_point_in_a_note(vectorized):
    def fragile(x):
        if np.any(x > 2.2):
            raise ZeroDivisionError("mine")
        return -0.5 * x**2

    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        run(mc.Density(fragile, mc.Real(), vectorized=vectorized))
    (note,) = caught.value.__notes__
    assert float(re.search(r"x=(\d+\.\d+)", note)[1]) > 2.2


def test_a_density_cannot_write_to_a_batch():
    def vandal(x):
        x -= 1

    with pytest.raises(ValueError, match=r"x\.copy"):
        run(batched(vandal))


def test_a_density_is_never_called_outside_its_space():
    class Jump(mc.Proposal):
        def propose(self, rng, x):
            return x + 3 * rng.standard_normal(x.shape), np.zeros(len(x))

    seen = []
    target = batched(lambda x: seen.append(x.copy()) or -x, mc.Interval(0, 1))
    for proposal in (Jump(), mc.RandomWalk(1000.0)):
        mc.Sampler(target, mc.MetropolisHastings(proposal)).burn_in(0).run(50, rng=0)
    assert target.space.contains(np.concatenate(seen)).all()


def with_gradient(factor=1.0, scale=1.0, offset=0.0):
    def density(p):
        return offset + normal(p["z"] / scale) + 2 * np.log(p["tau"]) - p["tau"]

    def gradient(p):
        return {"tau": 2 / p["tau"] - 1, "z": -p["z"] / scale**2 * [1, factor, 1]}

    return batched(density, mc.Named(tau=mc.Positive(), z=mc.Real(3)), gradient=gradient)


@pytest.mark.parametrize("factor", [-1, 0, 1.05, np.nan])
def test_a_wrong_gradient_is_refused_with_its_coordinate(factor):
    with pytest.raises(mc.InputError, match=r"disagrees with its log density in z\[1\]"):
        run(with_gradient(factor))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, -1e9)])
def test_a_right_gradient_passes_at_any_scale(scale, offset):
    assert run(with_gradient(scale=scale, offset=offset)).shape == (8, 50)


def test_in_single_precision_a_right_gradient_passes_and_a_wrong_one_does_not():
    def target(constant, gradient):
        return batched(lambda x: normal(x.astype("f4")) - constant, mc.Real(20), gradient=gradient)

    for constant in (0, 1000, 100_000):
        assert run(target(constant, np.negative)).shape == (8, 50)
    with pytest.raises(mc.InputError, match="disagrees"):
        run(target(0, lambda x: -1.1 * x))


def test_a_gradient_of_the_wrong_shape_is_refused():
    with pytest.raises(mc.InputError, match=r"gradient gave shape \(\d+,\)"):
        run(batched(normal, gradient=normal))


def test_a_target_needs_a_space():
    class Spaceless(mc.Target):
        def log_density(self, x):
            return normal(x)

    with pytest.raises(mc.InputError, match=r"Spaceless\.space must be a space"):
        mc.Sampler(Spaceless())


@pytest.mark.parametrize("scale", [1e-100, 1e-12, 1e30, 1e100])
@pytest.mark.parametrize("centre", [1, 1e7])
def test_the_checks_of_a_target_are_as_sharp_at_any_scale(scale, centre):
    def check(fn, gradient=None):
        init = scale * (centre + np.array([0.3, -0.2]))
        walk(batched(fn, gradient=gradient), scale).burn_in(0).run(1, rng=0, init=init)

    def waves(x):
        return np.cos(x / scale - centre).sum(axis=1)

    check(waves, lambda x: -np.sin(x / scale - centre) / scale)
    with pytest.raises(mc.InputError, match="disagrees"):
        check(waves, lambda x: -1.1 * np.sin(x / scale - centre) / scale)
    with pytest.raises(mc.InputError, match="mixes the rows"):
        check(lambda x: waves(x) + waves(x)[0])
