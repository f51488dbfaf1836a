"""Budgets, failures and bad input of the ABC samplers, and what they share with the others."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mcframe as mc

both = pytest.mark.parametrize("sampler", [mc.AbcRejection, mc.AbcSmc])
PRIOR = stats.norm()
OBSERVED = np.array([0.5, 1.0, 0.0])


def simulate(rng, p):
    return p[:, None] + rng.standard_normal((len(p), 3))


def simulate_one(rng, p):
    return rng.normal(p, 1, 3)


def mean(data):
    return data.mean(axis=1)


def model(sampler, simulator=simulate, observed=OBSERVED, **options):
    return sampler(PRIOR, simulator, observed, **{"summary": mean, **options})


class Counting:
    """The simulator, which counts its points and may press Ctrl-C."""

    seen = 0
    limit = np.inf

    def __call__(self, rng, p):
        Counting.seen += len(p)
        if Counting.seen > Counting.limit:
            Counting.limit = np.inf
            raise KeyboardInterrupt
        return simulate(rng, p)


@pytest.fixture
def counting():
    Counting.seen, Counting.limit = 0, np.inf
    return Counting()


def assert_same(first, second):
    assert np.array_equal(first["x"], second["x"])
    assert np.array_equal(first.log_weights, second.log_weights)


def test_a_quantile_keeps_exactly_the_nearest():
    seen = []

    def recording(rng, p):
        seen.append(simulate(rng, p))
        return seen[-1]

    trace = model(mc.AbcRejection, recording, quantile=0.02).run(300, rng=1)
    distances = np.sort(np.abs(mean(np.concatenate(seen)) - 0.5))
    assert len(distances) == trace.info["simulations"] == 15_000
    np.testing.assert_allclose(np.sort(trace.stats["distance"][0]), distances[:300])
    assert trace.info["tolerance"] == pytest.approx(distances[299])


@both
def test_the_simulations_are_counted_and_a_longer_run_extends_a_shorter(sampler, counting):
    short = model(sampler, counting, tolerance=0.1).run(200, rng=1)
    assert short.evaluations == counting.seen
    long = model(sampler, tolerance=0.1).run(700, rng=1)
    assert np.array_equal(short["x"], long["x"][:, :200])


@both
def test_a_bare_run_reaches_its_effective_sample_size(sampler):
    trace = model(sampler).estimate(mean=mc.Mean()).run(rng=1)
    assert mc.Ess(4000).evaluate(trace).ok
    assert abs(trace.estimates["mean"].value - 0.375) < 4 * trace.estimates["mean"].error


@both
@pytest.mark.parametrize("summary", [mean, np.mean, lambda data: [np.median(data)]])
def test_a_simulator_of_one_point(sampler, summary):
    observed = np.zeros(3)
    options = {"summary": summary, "tolerance": 0.4, "vectorized": False}
    trace = model(sampler, simulate_one, observed, **options).run(300, rng=1)
    square = mc.Mean(np.square).estimate(trace)
    assert square.value + 4 * square.error < 0.6  # the prior's is 1


def test_data_by_name_and_of_varying_length():
    def arrivals(rng, p):
        return {"times": rng.random(rng.poisson(p["rate"]))}

    trace = mc.AbcRejection(
        {"rate": stats.gamma(3)},
        arrivals,
        {"times": [0.1, 0.4]},
        summary=lambda data: len(data["times"]),
        tolerance=0,
        vectorized=False,
    ).run(500, rng=1)
    rate = mc.Mean("rate").estimate(trace)
    assert abs(rate.value - 2.5) < 4 * rate.error


@both
def test_a_distance_of_the_users_sees_unscaled_summaries(sampler):
    def largest(simulated, observed):
        return np.abs(simulated - observed).max(axis=1)

    trace = model(sampler, summary=None, distance=largest, tolerance=0.7).run(200, rng=1)
    assert np.array_equal(
        trace.stats["distance"][0], largest(trace.stats["summaries"][0], OBSERVED)
    )
    assert 0.65 < trace.stats["distance"].max() <= 0.7


@both
@pytest.mark.parametrize("summary", [mean, lambda data: (data > 0).sum(axis=1)])
def test_nan_simulations_are_rejected_and_counted(sampler, summary):
    failures = []

    def failing(rng, p):
        failures.append(np.count_nonzero(p < 0))
        return np.where(p[:, None] < 0, np.nan, simulate(rng, p))

    with pytest.warns(mc.DensityWarning, match="NaN at") as caught:
        trace = model(sampler, failing, summary=summary, tolerance=2.5).run(300, rng=1)
    assert len(caught) == 1
    assert trace["x"].min() >= 0
    assert trace.info["nan_simulations"] == sum(failures) > 0


@both
@pytest.mark.parametrize("budget", [None, 500])
def test_a_simulator_that_always_fails_is_an_error(sampler, budget):
    broken = model(sampler, lambda rng, p: np.full((len(p), 3), np.nan), max_simulations=budget)
    with pytest.raises(mc.SamplingError, match="finite distance"):
        broken.run(100, rng=1)


@both
@pytest.mark.parametrize("budget", [700, 1500, 5000, 50_000])
def test_a_tolerance_out_of_reach_gives_the_nearest_draws(sampler, budget):
    with pytest.warns(mc.ConvergenceWarning, match="tolerance 0 was not reached"):
        trace = model(sampler, tolerance=0, max_simulations=budget).run(200, rng=1)
    assert trace.shape == (1, 200)
    assert trace.evaluations == budget
    assert trace.info["tolerance"] == trace.stats["distance"].max()
    # No worse than rejection, which accepts 0.63 simulations for each unit of tolerance.
    assert trace.info["tolerance"] < 1.5 * 200 / (0.63 * budget)


@both
def test_data_that_the_model_cannot_make_end_at_the_budget(sampler):
    impossible = sampler(
        stats.uniform(), lambda rng, p: rng.binomial(3, p), 5, max_simulations=20_000, tolerance=0
    )
    with pytest.warns(mc.ConvergenceWarning, match="can produce the observed"):
        assert impossible.run(200, rng=1).info["tolerance"] == 2


def test_a_budget_that_ends_early_keeps_the_tolerance():
    with pytest.warns(mc.ConvergenceWarning, match="used up the budget of 5,000"):
        trace = model(mc.AbcRejection, tolerance=0.1, max_simulations=5000).run(2000, rng=1)
    assert 100 < trace.shape[1] < 2000
    assert trace.info["tolerance"] == 0.1


def test_smc_says_when_the_budget_chose_its_tolerance():
    with pytest.warns(mc.ConvergenceWarning, match="to stay within the budget"):
        assert model(mc.AbcSmc, max_simulations=10_000).run(500, rng=1).shape == (1, 500)


def test_a_default_tolerance_that_shapes_the_result_is_reported():
    vague = mc.AbcRejection(stats.norm(0, 1000), simulate, OBSERVED, summary=mean)
    with pytest.warns(mc.ConvergenceWarning, match="still shapes the result"):
        vague.run(200, rng=1)


@pytest.mark.parametrize(
    ("observed", "draws", "message"),
    [(OBSERVED + 6, 500, "extrapolates"), (OBSERVED, 8, "too few")],
)
def test_an_adjustment_that_cannot_be_trusted_says_so(observed, draws, message):
    with pytest.warns(mc.ConvergenceWarning, match=message):
        model(mc.AbcRejection, observed=observed, quantile=0.1, adjust=True).run(draws, rng=1)


def test_the_weights_give_no_normalising_constant():
    with pytest.raises(mc.InputError):
        mc.LogNormalizer().estimate(model(mc.AbcSmc, tolerance=0.5).run(200, rng=1))


@both
def test_an_interrupted_run_shows_the_best_so_far(sampler, counting):
    Counting.limit = 8000
    with pytest.raises(KeyboardInterrupt) as caught:
        model(sampler, counting).run(10_000, rng=1)
    trace = caught.value.trace
    assert trace.shape[1] > 20
    assert trace.info["tolerance"] == trace.stats["distance"].max() < 1


@both
def test_a_resumed_run_equals_the_unbroken_one(sampler, counting, tmp_path):
    adjusted = model(sampler, counting, adjust=True, summary=lambda data: data[:, :2])
    whole = adjusted.run(300, rng=1)
    Counting.seen, Counting.limit = 0, whole.evaluations // 2
    with pytest.raises(KeyboardInterrupt):
        adjusted.run(300, rng=1, store=tmp_path / "run")
    assert_same(adjusted.run(300, rng=1, store=tmp_path / "run"), whole)
    assert counting.seen < 1.5 * whole.evaluations
    assert_same(mc.load(tmp_path / "run"), whole)


@pytest.mark.parametrize("options", [{}, {"simulator": simulate_one, "vectorized": False}])
def test_workers_do_not_change_the_draws(options):
    sampler = model(mc.AbcSmc, tolerance=0.3, **options)
    with ThreadPoolExecutor(3) as executor:
        assert_same(sampler.run(200, rng=1, executor=executor), sampler.run(200, rng=1))


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summary": None, "observed": np.zeros(4)}, r"observed ones have shape \(4,\)"),
        ({"summary": None, "observed": OBSERVED[None]}, "no batch axis"),
        ({"summary": np.mean}, "summary returned shape"),
        ({"summary": lambda data: data.mean(axis=0)}, "summary returned shape"),
        ({"simulator": lambda rng, p: rng.random(3)}, "vectorized=False"),
        ({"simulator": lambda rng, p: None}, "simulate returned"),
        ({"observed": [1.0, np.nan, 2.0]}, "must be finite"),
        ({"observed": [[1.0], [2.0, 3.0]]}, "observed must be an array"),
        ({"summary": lambda data: mean(data).astype(str)}, "must be real numbers"),
        ({"distance": lambda a, b: np.abs(a - b).sum()}, "distance returned"),
        ({"distance": lambda a, b: a - b}, "never be negative"),
        ({"distance": "euclidean"}, "must be a function"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": np.nan}, "tolerance must be"),
        ({"scale": [1, 2]}, "scale must be"),
        ({"scale": 1, "distance": max}, "only to the default distance"),
        ({"max_simulations": 0}, "max_simulations must be"),
    ],
)
def test_bad_input_is_named(sampler, options, message):
    with pytest.raises(mc.InputError, match=message):
        model(sampler, **options).run(100, rng=1)


def test_options_that_belong_to_one_sampler_are_checked():
    with pytest.raises(mc.InputError, match="not both"):
        model(mc.AbcRejection, tolerance=1, quantile=0.1)
    with pytest.raises(mc.InputError, match="share of simulations"):
        model(mc.AbcRejection, quantile=5)
    with pytest.raises(mc.InputError, match="has none"):
        mc.AbcRejection(stats.poisson(3), simulate, OBSERVED, adjust=True)
    with pytest.raises(mc.InputError, match="no use for init"):
        model(mc.AbcSmc).run(10, init=0.0)


def test_only_smc_needs_the_priors_density():
    class Prior(mc.Distribution):
        space = mc.Real()

        def draw(self, rng, n):
            return rng.standard_normal(n)

    assert mc.AbcRejection(Prior(), simulate, OBSERVED, quantile=0.5).run(10, rng=1).shape == (
        1,
        10,
    )
    with pytest.raises(mc.InputError, match="use AbcRejection"):
        mc.AbcSmc(Prior(), simulate, OBSERVED).run(10, rng=1)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_masked_simulation_is_a_failed_one(vectorized):
    def simulate(rng, p):
        return np.ma.masked_array(rng.normal(np.atleast_1d(p)), np.atleast_1d(p) < 0)

    sampler = mc.AbcRejection(
        stats.norm(), simulate, 0.0 if vectorized else [0.0], tolerance=1, vectorized=vectorized
    )
    with pytest.warns(mc.DensityWarning):
        assert sampler.run(50, rng=1)["x"].min() > 0
