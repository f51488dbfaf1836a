"""The batch-last evaluation of a JAX function equals `jax.vmap`'s."""

import numpy as np
import pytest

import mcframe as mc

jax = pytest.importorskip("jax")
jnp, lax = jax.numpy, jax.lax
special = pytest.importorskip("jax.scipy.special")
batches = pytest.importorskip("mcframe.targets.jax.batches")
lanes = pytest.importorskip("mcframe.targets.jax.batch_last")

RNG = np.random.default_rng(0)
# Many lengths equal the number of lanes, so that a misplaced axis raises no error.
MATRIX, GROUPS = RNG.normal(size=(8, 8)), RNG.integers(8, size=(8, 3))


@jax.custom_vjp
def cubed(x):
    return x**3


cubed.defvjp(lambda x: (x**3, x), lambda x, slope: (3 * x**2 * slope,))


def indexing(x):
    square = x.reshape(8, 8)
    return [
        square[GROUPS],
        square[:, GROUPS[:, 0]],
        square[GROUPS, GROUPS[::-1]],
        jnp.take_along_axis(square, GROUPS, 1),
        jnp.asarray(MATRIX)[jnp.argmax(square[0])] * x[jnp.argmin(x)],
        jax.ops.segment_sum(square, GROUPS[:, 1], 8),
        square.at[GROUPS[:, 0], 2].add(1.0).at[3].set(x[:8]),
        jnp.concatenate([MATRIX, square.T[::-2], jnp.pad(square[:, :6], 1)]),
        lax.reshape(square, (4, 16), (1, 0)),
        jnp.stack(jnp.split(x, 8))[:, None, 2:3].squeeze(1),
        jnp.sort(square, 0).cumsum(1),
    ]


def algebra_and_control(x):
    square = x.reshape(8, 8)
    root = jnp.linalg.cholesky(square @ square.T + np.eye(8))
    return [
        MATRIX @ square @ x[:8] + x[:8, None] * MATRIX[0] / x[9],
        jax.scipy.linalg.solve_triangular(root, MATRIX, lower=True),
        lax.scan(lambda h, row: (jnp.tanh(h * x[0] + row), h.sum()), x[:8], square)[1],
        lax.cond(x[0] > 0, jnp.sin, jnp.cos, square),
        jnp.where(x[1] > 0, square, 2.0) * jnp.where(MATRIX > 0, x[2], square),
        special.logsumexp(square, 0) + special.gammaln(1 + x[:8] ** 2) + jnp.logaddexp(0, square),
        jnp.clip(square, -(x[3] ** 2), 1) + jnp.abs(x[:8]) ** x[4] + jax.checkpoint(cubed)(square),
        x[:8] * jax.random.normal(jax.random.key(0), (8,)),
    ]


@pytest.mark.parametrize("parts", [indexing, algebra_and_control])
def test_values_and_gradients_are_those_of_jax(parts):
    def log_density(x):
        return sum(jnp.sin(each.ravel() + np.arange(each.size)).sum() for each in parts(x))

    def both(x):
        return jnp.hstack(jax.value_and_grad(log_density)(x))

    def compare(x):
        return lanes.across_lanes(jax.make_jaxpr(both)(x[:, 0]), x), jax.vmap(both, 1, 1)(x)

    with jax.enable_x64(True):
        quickly_compiled = jax.jit(compare, compiler_options={"xla_backend_optimization_level": 0})
        found, expected = quickly_compiled(np.random.default_rng(1).normal(size=(64, 8)))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_logarithms_are_exact_to_rounding():
    sizes = 10 ** np.concatenate([RNG.uniform(-300, 300, 2000), RNG.uniform(-17, 1, 6000)])
    edges = [0, 1, -1, 2, np.inf, -np.inf, np.nan, 0.5**0.5, 2**0.5, np.finfo(float).max]
    x = np.concatenate([sizes, -sizes, 1 + sizes, np.tile(edges, 10)]).reshape(-1, 100)
    found = batches.Batched(lambda x: jnp.concatenate([jnp.log(x), jnp.log1p(x)]), 100)(x)
    with np.errstate(all="ignore"):
        expected = np.hstack([np.log(x), np.log1p(x)])
    np.testing.assert_allclose(found, expected, 3 * np.finfo(float).eps)


def test_costly_functions_in_loops_of_their_own_are_right():
    def log_density(x, xp):
        eta = MATRIX * x[:, None]
        return (xp.logaddexp(0, eta) + xp.tanh(eta) * xp.expm1(eta) + xp.log(1 + eta**2)).sum()

    x, step = np.random.default_rng(2).normal(size=(21, 8)), 1e-6 * np.eye(8)
    target = mc.JaxDensity(lambda x: log_density(x, jnp), mc.Real(8))
    slopes = [[log_density(y + h, np) - log_density(y - h, np) for h in step] for y in x]
    np.testing.assert_allclose(target.log_density(x), [log_density(y, np) for y in x], 1e-13)
    np.testing.assert_allclose(target.gradient(x), np.divide(slopes, 2e-6), 1e-5, 1e-5)
