import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import mcframe as mc
from mcframe.evaluation.mapped_view import unconstrained
from mcframe.evaluation.views import as_view

jax = pytest.importorskip("jax")
jnp = jax.numpy
batches = pytest.importorskip("mcframe.targets.jax.batches")
compiling = pytest.importorskip("mcframe.targets.jax.compiling")
snapshot = pytest.importorskip("mcframe.targets.jax.snapshot")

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


def test_batches_of_any_size_share_one_compilation():
    traced = []
    target = mc.JaxDensity(lambda x: traced.append(x) or 3 * x, mc.Real())
    for n in [*range(70), 255, 256, 257, 2000]:
        np.testing.assert_array_equal(target.log_density(np.arange(n)), 3.0 * np.arange(n))
    assert len(traced) == 1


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


EVERY_MAP = {
    "r": mc.Real(2),
    "p": mc.Positive(),
    "f": mc.Fixed(3),
    "i": mc.Interval([0, -1, -5], [1, 1, -1e-3]),
    "h": mc.Interval([2, -np.inf], [np.inf, 2]),
}


def ripples(p):
    return sum(jnp.sin((k + 1) * each).sum() for k, each in enumerate(p.values()))


@pytest.mark.parametrize("more", [{}, {"s": mc.Simplex(3)}])
def test_one_call_gives_what_the_spaces_own_maps_give(more):
    target = mc.JaxDensity(ripples, mc.Named(**EVERY_MAP, **more))
    view = unconstrained(as_view(target))
    u = np.random.default_rng(0).normal(0, 2, (11, target.space.dimension))
    u[0] = 0
    x, log_jacobian = target.space.constrain(u)
    values, gradient = view.log_density_and_gradient(u)
    assert view.inner.evaluator.tally.gradients == len(u)
    np.testing.assert_allclose(values, target.log_density(x) + log_jacobian, atol=1e-9)
    np.testing.assert_allclose(gradient, target.space.pull_back(u, target.gradient(x)), atol=1e-8)
    np.testing.assert_array_equal(view.gradient(u), gradient)
    if not more:
        hot = view.powered(np.linspace(0, 1, len(u)))
        values, gradient = hot.log_density_and_gradient(u)
        np.testing.assert_allclose(values, hot.log_density(u), atol=1e-9)
        np.testing.assert_allclose(gradient, hot.gradient(u), atol=1e-9)
        u[1:5, 2:4] = [[800, 0], [-800, 0], [0, 37], [np.nan, 0]]
        values, gradient = view.log_density_and_gradient(u)
        assert (values[1:5] == -np.inf).all()
        assert np.isnan(gradient[1:5]).all()
        assert np.isfinite(values[5:]).all()


def test_a_point_has_the_same_bits_in_any_batch_and_on_any_thread(monkeypatch):
    design = np.random.default_rng(0).normal(size=(300, 7))
    target = mc.JaxDensity(lambda b: -jnp.logaddexp(0, design @ b).sum(), mc.Real(7))
    x = np.random.default_rng(1).normal(size=(700, 7))
    whole = target.gradient(x)
    monkeypatch.setattr("mcframe.targets.jax.threads._WORTH_A_THREAD", 1e-12)
    for rows in (slice(3, 4), slice(5, 18), slice(1, 700)):
        np.testing.assert_array_equal(target.gradient(x[rows]), whole[rows])


def test_each_run_sees_the_current_data_and_compiles_only_if_they_changed(monkeypatch):
    data, compiled = {"y": np.ones(4), "shift": 0.0}, []
    monkeypatch.setattr(
        compiling,
        "compiled",
        lambda *a, real=compiling.compiled, **k: compiled.append(a) or real(*a, **k),
    )
    inner = mc.JaxDensity(lambda m: -jnp.sum((data["y"] + data["shift"] - m) ** 2), mc.Real())
    wrapped = mc.Density(inner.log_density, inner.space, vectorized=True)

    def centre(target):
        sampler = mc.Sampler(target, mc.MetropolisHastings(mc.RandomWalk(1.0))).burn_in(100)
        return round(sampler.run(50, rng=1)["x"].mean())

    assert centre(inner) == centre(inner) == 1
    before = len(compiled)
    data["y"] = np.ones(4)
    assert centre(inner) == 1
    assert len(compiled) == before
    data["y"] += 3
    assert centre(inner) == 4
    data["shift"] = 2.0
    assert centre(wrapped) == 6


def test_derived_values_belong_to_the_draws():
    def log_density(p):
        return jnp.log(p["r"]) - p["r"], {"powers": p["r"] ** jnp.arange(3), "big": p["r"] > 1}

    target = mc.JaxDensity(log_density, mc.Named(r=mc.Positive()))
    trace = mc.Sampler(target, mc.Hamiltonian(step_size=0.5, steps=3)).burn_in(2).run(9, rng=0)
    np.testing.assert_allclose(trace.derived["powers"], trace["r"][..., None] ** np.arange(3))
    np.testing.assert_array_equal(trace.derived["big"], trace["r"] > 1)


def test_a_store_and_workers_change_no_bit(tmp_path):
    pytest.importorskip("zarr")
    target = mc.JaxDensity(lambda r: jnp.log(r).sum() - r.sum(), mc.Positive(2))
    sampler = mc.Sampler(target, mc.Hamiltonian(step_size=0.5, steps=3)).burn_in(2)
    plain = sampler.run(9, rng=0)["x"]
    sampler.run(4, rng=0, store=tmp_path / "run")
    np.testing.assert_array_equal(sampler.run(9, rng=0, store=tmp_path / "run")["x"], plain)
    with ThreadPoolExecutor(3) as threads:
        np.testing.assert_array_equal(sampler.run(9, rng=0, executor=threads)["x"], plain)


def test_a_subclass_that_changes_the_density_is_heeded():
    class Doubled(mc.JaxDensity):
        def log_density(self, x):
            return 2 * super().log_density(x)

        def gradient(self, x):
            return 2 * super().gradient(x)

    view = unconstrained(as_view(Doubled(lambda x: -(x**2).sum(), mc.Real(1))))
    assert [each.item() for each in view.log_density_and_gradient(np.ones((1, 1)))] == [-2, -4]


def test_callbacks_and_linear_algebra_work():
    def log_density(x):
        called = jax.pure_callback(
            np.sin, jax.ShapeDtypeStruct((), np.float64), x[0], vmap_method="expand_dims"
        )
        return called + jnp.linalg.cholesky(jnp.diag(jnp.exp(x)))[1, 1]

    x = np.array([[0.3, 0.4]])
    values = mc.JaxDensity(log_density, mc.Real(2)).log_density(x)
    np.testing.assert_allclose(values, np.sin(0.3) + np.exp(0.2), 1e-14)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forking_pool_is_refused_with_the_remedy():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(mc.InputError, match="spawn"),
    ):
        mc.Sampler(mc.JaxDensity(quadratic, mc.Real(2))).run(5, executor=pool)


def test_a_bare_point_is_not_taken_for_a_batch():
    with pytest.raises(mc.InputError, match="batch"):
        mc.JaxDensity(quadratic, mc.Real(2)).log_density(np.ones(2))


def test_this_jax_takes_the_quick_paths():
    """Each has a fallback that is right but slower, so nothing else would show their loss."""
    assert snapshot._jaxprs_are_readable()
    with jax.enable_x64(True):
        jax.jit(jnp.sin).lower(np.ones(2)).compile(compiling._OPTIONS)
    if jax.default_backend() == "cpu":
        assert compiling.device() is not jax.local_devices()[0]


def test_public_functions_alone_give_the_same_values(monkeypatch):
    def gone(*arguments, **options):
        raise AttributeError("JAX has changed")

    data = np.array([1.0, 2.0])
    x = np.random.default_rng(0).normal(size=(37, 2))
    target = mc.JaxDensity(lambda x: (-jnp.cosh(x - data).sum(), {"twice": 2 * x}), mc.Real(2))
    monkeypatch.setattr(snapshot, "_data_in", gone)
    monkeypatch.setattr(snapshot, "_jaxprs_are_readable", snapshot._jaxprs_are_readable.__wrapped__)
    monkeypatch.setattr(batches, "across_lanes", gone)
    monkeypatch.setattr("jaxlib.xla_client.make_cpu_client", gone)
    monkeypatch.setattr(compiling, "device", compiling.device.__wrapped__)
    monkeypatch.setattr(compiling, "_OPTIONS", {"xla_no_such_option": ""})
    for _ in range(2):
        data += 1
        trace = (
            mc.Sampler(target, mc.MetropolisHastings(mc.RandomWalk(1.0))).burn_in(0).run(3, rng=0)
        )
        np.testing.assert_array_equal(trace["twice"], 2 * trace["x"])
        np.testing.assert_allclose(target.log_density(x), -np.cosh(x - data).sum(1), 1e-13)
        np.testing.assert_allclose(target.gradient(x), -np.sinh(x - data), 1e-13)


def hidden_nan(x):
    return -0.5 * jnp.sum(jnp.where(np.array([True, False]), x * np.array([1, np.nan]), x) ** 2)


def half_stopped(x):
    return -0.5 * jnp.sum(x * jax.lax.stop_gradient(x))


@pytest.mark.parametrize("fn", [hidden_nan, half_stopped])
def test_a_run_goes_on_without_a_gradient_that_jax_got_wrong(fn, tmp_path):
    target = mc.JaxDensity(fn, mc.Real(2))
    mc.Sampler(target).run(20, rng=0, store=tmp_path)
    trace = mc.Sampler(target).run(100, rng=0, store=tmp_path)
    np.testing.assert_array_equal(trace["x"], mc.Sampler(target).run(100, rng=0)["x"])
    square = mc.Mean(np.square).estimate(trace)
    assert np.all(abs(square.value - 1) < 4 * square.error)
    assert "jnp.where" in trace.info["gradient_dropped"]
    with pytest.raises(mc.InputError, match="JAX made that gradient"):
        mc.Sampler(target, mc.NoUTurn()).run(5, rng=0)


@pytest.mark.parametrize("space", [mc.Real(2), mc.Named(x=mc.Real(2), k=mc.Fixed(1.0))])
def test_finite_differences_fill_a_gradient_that_is_nan_in_one_tail(space):
    def nan_below_minus_one(p):
        x = p["x"] if isinstance(p, dict) else p
        return -0.5 * jnp.sum(x**2) + jnp.where(x[0] > -1, 0 * jnp.sqrt(x[0] + 1), 0)

    sampler = mc.Sampler(mc.JaxDensity(nan_below_minus_one, space), mc.Hamiltonian(), chains=16)
    start = {"x": np.ones(2), "k": 1.0} if isinstance(space, mc.Named) else np.ones(2)
    trace = sampler.run(200, rng=0, init=start)
    tail = mc.Mean().estimate(mc.Trace(1.0 * (trace["x"][..., 0] < -1)))
    assert abs(tail.value - 0.158655) < 4 * tail.error < 0.05
    assert not trace.stats["diverging"].any()
