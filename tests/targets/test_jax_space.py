import numpy as np
import pytest

import mcframe as mc
from mcframe.testing import check_target

jnp = pytest.importorskip("jax.numpy")

# The points (1, a, a) with a > 0.
SPACE = mc.JaxSpace(lambda u: (jnp.exp(u * np.array([0, 1, 1])), u[0]), lambda x: jnp.log(x[1]), 1)


def test_only_the_image_is_inside():
    x = np.array([[1, 2, 2], [1, 2, 3], [1, -1, -1], [2, 2, 2.0]])
    assert SPACE.contains(x).tolist() == [True, False, False, False]


@pytest.mark.parametrize("kernel", [None, "nuts"])
def test_a_run_has_the_jacobian_and_skips_the_constant_entry(kernel):
    target = mc.JaxDensity(lambda x: 2 * jnp.log(x[1]) - x[2], SPACE)
    trace = mc.Sampler(target, kernel).run(until=mc.Ess(1000), rng=0)
    estimate = mc.Mean("x[1]").estimate(trace)
    assert abs(estimate.value - 3) < 4 * estimate.error
    assert trace.fixed == {"x[0]"}


def test_it_serves_a_numpy_density_too():
    def gradient(x):
        return np.array([0, -1.0, 0])

    assert check_target(mc.Density(lambda x: -x[1], SPACE, gradient=gradient), rng=0)


def test_a_map_without_its_jacobian_is_refused():
    with pytest.raises(mc.InputError, match="a point and one number"):
        mc.JaxDensity(jnp.sum, mc.JaxSpace(jnp.exp, jnp.log, 2)).log_density(np.ones((1, 2)))
