import numpy as np
import pytest

import mcframe as mc

jax = pytest.importorskip("jax")
jnp = jax.numpy

CENTRE = np.array([1 + 1e-12, -2.0])  # single precision cannot hold the first


def quadratic(x):
    return -0.5 * jnp.sum((x - CENTRE) ** 2)


def test_it_works_in_double_precision_and_leaves_jax_in_single():
    quadratic(jnp.ones(2))  # the same constants, seen in single precision first
    target = mc.JaxDensity(quadratic, mc.Real(2))
    x = np.array([[1.0, -2.0], [0.1, 0.2]])
    np.testing.assert_allclose(target.log_density(x), -0.5 * ((x - CENTRE) ** 2).sum(1), 1e-14)
    np.testing.assert_array_equal(target.gradient(x), CENTRE - x)
    assert not jax.config.jax_enable_x64
    assert quadratic(jnp.ones(2)).dtype == np.float32


def test_batches_of_any_size_share_a_few_compilations():
    traced = []
    target = mc.JaxDensity(lambda x: traced.append(x) or 3 * x, mc.Real())
    for n in [*range(70), 255, 256, 257, 2000]:
        np.testing.assert_array_equal(target.log_density(np.arange(n)), 3.0 * np.arange(n))
    assert len(traced) <= 5


def test_the_gradient_is_laid_out_like_a_named_point():
    space = mc.Named(w=mc.Real((2, 2)), k=mc.Integer(0, 1), a=mc.Positive())
    target = mc.JaxDensity(lambda p: p["a"] * p["w"][p["k"]].sum(), space)
    x = {"w": np.arange(8.0).reshape(2, 2, 2), "k": np.array([0, 1]), "a": np.array([2.0, 3.0])}
    gradient = target.gradient(x)
    assert list(gradient) == ["w", "k", "a"]
    assert gradient["w"].tolist() == [[[2, 2], [0, 0]], [[0, 0], [3, 3]]]
    assert gradient["k"].tolist() == [0, 0]
    assert gradient["a"].tolist() == [1, 13]


def test_a_sampler_gets_the_right_answer():
    gamma = mc.JaxDensity(lambda p: 2 * jnp.log(p["r"]) - p["r"], mc.Named(r=mc.Positive()))
    mean = mc.Mean("r").estimate(mc.Sampler(gamma).run(300, rng=0))
    assert abs(mean.value - 3) < 4 * mean.error < 0.4


def test_it_pickles_after_compiling():
    cloudpickle = pytest.importorskip("cloudpickle")
    target, x = mc.JaxDensity(lambda x: -(x**4), mc.Real()), np.arange(3.0)
    before = cloudpickle.dumps(target.log_density)
    expected = target.log_density(x)
    after = cloudpickle.dumps(target.log_density)
    assert len(after) == len(before)
    np.testing.assert_array_equal(cloudpickle.loads(after)(x), expected)


def test_a_function_with_no_derivative_is_sampled_without_one():
    def log_density(x):
        return -jax.lax.while_loop(lambda y: y > 1e3, lambda y: y - 1e3 + 999, x**2 / 2)

    target = mc.JaxDensity(log_density, mc.Interval(-9, 9))
    trace = mc.Sampler(target, mc.MetropolisHastings(mc.RandomWalk(0.5))).burn_in(0).run(5, rng=0)
    assert "gradients" not in trace.info


@pytest.mark.parametrize(
    ("fn", "advice"),
    [
        (lambda x: np.exp(x).sum(), "jax.numpy"),
        (lambda x: 0.0 if x[0] > 0 else -1.0, "jnp.where"),
        (lambda x: -(x**2), r"shape \(2,\).*Sum"),
        (lambda x: None, "return statement"),
    ],
)
def test_a_function_that_will_not_do_is_refused(fn, advice):
    with pytest.raises(mc.InputError, match=advice):
        mc.Sampler(mc.JaxDensity(fn, mc.Real(2))).run(10, rng=0)
