"""Models with many integers: summed out, updated in parallel, or swept beside gradient steps."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcframe as mc
from mcframe.kernels.default.exchange import Exchange
from mcframe.kernels.default.locally_scaled import LocallyScaled
from mcframe.kernels.default.parallel_sweep import ParallelSweep, sets_for
from mcframe.targets.integer_terms import terms_of
from mcframe.targets.summed_out import summed_out
from tests import latents
from tests.chains import assert_near

pytestmark = pytest.mark.filterwarnings("error::mcframe.ConvergenceWarning")


def compiled(name):
    log_density, space, answers = latents.ALL[name](jnp)
    return mc.JaxDensity(log_density, space), answers


@pytest.fixture(scope="module")
def outliers():
    return compiled("outliers")[0]


@pytest.mark.parametrize(
    ("name", "summed"),
    [
        ("outliers", ("wild",)),
        ("change_point", ("change",)),
        ("hidden_chain", None),
        ("unseen_counts", None),
        ("sparse_regression", None),
    ],
)
def test_the_default_is_right_and_takes_gradient_steps(name, summed):
    target, answers = compiled(name)
    trace = mc.Sampler(target).run(rng=0)
    assert trace.info.get("summed_out") == summed
    assert trace.info["gradients"] > 0
    assert not mc.summary(trace).warnings
    for variable, truth in answers.items():
        assert_near(mc.Mean(variable).estimate(trace), truth)


def test_a_numpy_model_with_many_reals_gets_a_recorded_gradient():
    log_density, space, answers = latents.sparse_regression(np)
    trace = mc.Sampler(mc.Density(log_density, space)).run(until=mc.Ess(1000), rng=0)
    assert trace.info["gradients"] > 0
    assert_near(mc.Mean("used").estimate(trace), answers["used"])


def test_a_chain_of_states_falls_into_two_independent_sets():
    terms = terms_of(compiled("hidden_chain")[0])
    assert [each.tolist() for each in sets_for(terms)] == [[*range(0, 60, 2)], [*range(1, 60, 2)]]


def test_a_parallel_sweep_stays_exact_if_its_sets_are_not_independent():
    def log_density(q):
        return 1.5 * jnp.sum(q["s"][1:] * q["s"][:-1]) - jnp.sum(q["s"])

    target = mc.JaxDensity(log_density, mc.Named(s=mc.Integer(0, 1, shape=4)))
    terms, states = terms_of(target), (np.arange(16)[:, None] >> np.arange(4)) & 1
    sweep = ParallelSweep(terms, (np.arange(4),))
    trace = mc.Sampler(target, sweep, chains=64).burn_in(50).run(600, rng=0)
    truth = special.softmax(target.log_density({"s": states})) @ states
    assert_near(mc.Mean("s").estimate(trace), truth)


def test_summing_out_stops_if_the_integers_turn_out_to_depend_on_each_other():
    def log_density(q):
        tied = jnp.where(q["x"] > 8, 3.0, 0.0) * q["s"][0] * q["s"][1]
        return tied + jnp.sum(0.3 * q["s"]) - 0.5 * (q["x"] - 10) ** 2

    target = mc.JaxDensity(log_density, mc.Named(x=mc.Real(), s=mc.Integer(0, 1, shape=3)))
    with pytest.raises(mc.SamplingError, match="cannot be summed out"):
        mc.Sampler(target).run(50, rng=0)


def test_an_exchange_and_local_scaling_leave_the_target_alone():
    log_density, space, answers = latents.sparse_regression(jnp)
    scaled = LocallyScaled(mc.NoUTurn(), np.full(12, 0.3), np.linspace(0.5, 2, 12))
    blocks = mc.Gibbs({"used": mc.MetropolisHastings(mc.IntegerWalk()), "size": scaled})
    kernel = mc.Cycle([blocks, Exchange(("used", "size"))])
    trace = mc.Sampler(mc.JaxDensity(log_density, space), kernel, chains=32).run(500, rng=0)
    square = mc.Mean(lambda q: q["size"][:, 0] ** 2 * (1 - q["used"][:, 0]))
    assert_near(square.estimate(trace), 1 - answers["used"][0])


def test_an_integer_that_is_all_but_certain_has_an_error_and_no_warning(outliers):
    trace = mc.Sampler(outliers).run(rng=0)
    assert trace.fixed == {"wild[36]"}
    estimate, size = mc.Mean("wild").estimate(trace), np.prod(trace.shape)
    assert (estimate.value[36], estimate.error[36], estimate.warnings) == (1, 3 / size, ())
    assert mc.summary(trace)["wild[36]"]["error"] == 3 / size


def test_chains_stuck_at_one_value_of_an_integer_still_warn():
    def log_density(q):
        return -0.5 * jnp.sum((q["x"] - 40 * q["s"].sum()) ** 2)

    target = mc.JaxDensity(log_density, mc.Named(x=mc.Real(30), s=mc.Integer(0, 1, shape=9)))
    start = {"x": np.zeros(30), "s": np.zeros(9, int)}
    trace = mc.Sampler(target, chains=8).burn_in(60).run(60, rng=0, init=start)
    assert not trace.fixed
    assert mc.Mean("s").estimate(trace).warnings


def test_summed_draws_are_the_same_however_the_run_is_cut(outliers, tmp_path):
    sampler = mc.Sampler(outliers)
    whole = sampler.run(60, rng=1)
    sampler.run(25, rng=1, store=tmp_path / "run")
    sampler.run(60, rng=1, store=tmp_path / "run")
    loaded = mc.load(tmp_path / "run")
    np.testing.assert_array_equal(loaded["wild"], whole["wild"])
    assert loaded.fixed == whole.fixed
    first_chain = {name: whole[name][0] for name in whole.names}
    np.testing.assert_allclose(whole.stats["log_density"][0], outliers.log_density(first_chain))


def test_summed_integers_can_be_started_omitted_and_derived_from(outliers):
    sampler = mc.Sampler(outliers).derive(lambda q: {"count": q["wild"].sum(axis=-1)})
    start = {"level": 1.0, "wild": np.zeros(40, int)}
    whole, without = (each.run(20, rng=1, init=start) for each in (sampler, sampler.omit("wild")))
    assert without.names == ("level",)
    np.testing.assert_array_equal(without["count"], whole["wild"].sum(axis=-1))


def test_a_streamed_mean_of_a_rare_label_is_right_and_not_heavy_tailed(outliers):
    truth = latents.outliers(np)[2]["wild"][37]
    pipeline = mc.Sampler(outliers).estimate(wild=mc.Mean(lambda q: q["wild"][:, 37]))
    assert_near(pipeline.stream().run(2000, rng=0).estimates["wild"], truth)


def test_a_target_with_too_many_joint_values_is_not_summed():
    assert summed_out(compiled("sparse_regression")[0]) is None
