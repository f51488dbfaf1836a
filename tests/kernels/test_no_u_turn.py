import numpy as np
import pytest

import mcframe as mc
from mcframe import testing
from mcframe.adaptation.adapter import with_parameters
from mcframe.evaluation.views import as_view
from mcframe.kernels.hmc.leapfrog import Dynamics, GradientState
from mcframe.testing.fixtures.exact import Skewed
from mcframe.transforms.linear import Linear


def normal(dimension):
    return mc.Density(
        lambda x: -(x**2).sum(axis=1) / 2, mc.Real(dimension), gradient=np.negative, vectorized=True
    )


def one_step(view, x, step_size, max_depth=10, **dynamics):
    log_density, gradient = view.log_density_and_gradient(x)
    state = GradientState(x, log_density, gradient=gradient)
    dynamics = Dynamics(step_size, Linear.identity(x.shape[1]), **dynamics)
    return with_parameters(mc.NoUTurn(max_depth=max_depth), dynamics).step(
        np.random.default_rng(0), view, state
    )


class FixedNoUTurn(mc.NoUTurn):
    def plan_burn_in(self, view, elapsed):
        return mc.Plan(tunes=False)


def draws(*shape):
    return np.random.default_rng(1).standard_normal(shape)


@pytest.mark.parametrize("step_size", [0.15, 0.9])
def test_it_keeps_detailed_balance_with_long_trees_and_with_large_errors(step_size):
    dynamics = Dynamics(step_size, Linear.of(np.zeros(2), np.array([[1, 0], [0.4, 0.6]])))
    kernel = with_parameters(FixedNoUTurn(max_depth=5), dynamics)
    target = Skewed([[0.7, 0], [0.5, 0.6]], 2)
    testing.assert_detailed_balance(kernel, target, rng=1, draws=60_000)


def test_a_chain_that_has_stopped_costs_no_gradient():
    view = as_view(normal(2))
    after = one_step(view, draws(200, 2), 0.1)
    steps, depth = after.stats["n_steps"], after.stats["tree_depth"]
    assert view.evaluator.tally.gradients == 200 + steps.sum()
    assert len(set(depth)) > 2
    assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all()
    np.testing.assert_array_equal(after.gradient, -after.position)
    np.testing.assert_array_equal(after.log_density, view.log_density(after.position))


def test_a_trajectory_that_comes_full_circle_is_stopped():
    # Without the tests between subtrees, these go round and round.
    view, x = as_view(normal(200)), draws(20, 200)
    for step_size in (0.1, 0.2, 0.4, 0.8):
        assert one_step(view, x, step_size).stats["n_steps"].max() * step_size < 4.2 * np.pi


@pytest.mark.parametrize(
    ("options", "steps"),
    [({"max_depth": 3}, 7), ({"most_steps": 16}, 15), ({"max_depth": 11}, 2047)],
)
def test_limits_on_the_length_are_kept(options, steps):
    stats = one_step(as_view(normal(2)), draws(3, 2), 1e-5, **options).stats
    assert (stats["n_steps"] == steps).all()
    assert stats["reached_max_treedepth"].all()


def test_a_divergence_is_reported_and_goes_nowhere_absurd():
    seen = []
    steep = mc.Density(
        lambda x: seen.append(np.abs(x).max()) or -np.cosh(30 * x[:, 0]),
        mc.Real(1),
        gradient=lambda x: -30 * np.sinh(30 * x),
        vectorized=True,
    )
    x = np.full((10, 1), 0.5)
    after = one_step(as_view(steep), x, 1.0)
    assert after.stats["diverging"].all()
    np.testing.assert_array_equal(after.position, x)
    assert max(seen) == 0.5


def test_each_chain_keeps_its_own_temperature():
    powers = np.tile([1, 0.04], 1000)
    x = draws(2000, 1) / np.sqrt(powers[:, None])
    after = one_step(as_view(normal(1)).powered(powers), x, 0.5)
    np.testing.assert_allclose(after.log_density, -powers * after.position[:, 0] ** 2 / 2)
    assert abs(after.log_density.mean() + 0.5) < 4 * np.sqrt(0.5 / 2000)


def test_it_tunes_itself_to_a_skewed_and_correlated_target():
    target = Skewed([[70, 0], [0.05, 0.01]], 2)
    trace = mc.Sampler(target, "nuts").run(200, rng=1)
    exact = target.draw(np.random.default_rng(2), 400_000)
    for power in (1, 2):
        mean = mc.Mean(lambda x, power=power: x**power).estimate(trace)
        assert (np.abs(mean.value - (exact**power).mean(axis=0)) < 4 * mean.error).all()
    assert mc.diagnose(trace).ok
    assert trace.info["kernel"] == "NoUTurn"


@pytest.mark.parametrize("options", [{"max_depth": 0}, {"max_depth": 10**18}, {"acceptance": 1.0}])
def test_bad_options_are_refused(options):
    with pytest.raises(mc.InputError, match=next(iter(options))):
        mc.NoUTurn(**options)
