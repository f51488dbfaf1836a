"""How ABC calls the user's simulator, summary and distance, and what it finds wrong with them."""

import random
import time

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.runtime.store import calls

OBSERVED = np.array([0.5, 1.0, 0.0])


def simulate(rng, p):
    return p[:, None] + rng.standard_normal((len(p), 3))


def simulate_one(rng, p):
    return rng.normal(p, 1, 3)


def mean(data):
    return data.mean(axis=1)


def run(simulator=simulate, observed=OBSERVED, **options):
    options = {"summary": mean, "quantile": 0.2, **options}
    return mc.AbcRejection(stats.norm(), simulator, observed, **options).run(40, rng=1)


def assert_mean(trace, exact):
    estimate = mc.Mean("x").estimate(trace)
    assert abs(estimate.value - exact) < 4 * estimate.error


def test_a_summary_of_one_data_set_that_keeps_a_batchs_shape_is_given_no_batch():
    trace = mc.AbcRejection(
        stats.uniform(),
        lambda rng, share: rng.multinomial(20, [share, 1 - share]),
        [15, 5],
        summary=lambda counts: counts / counts.sum(),
        quantile=0.04,
        vectorized=False,
    ).run(100, rng=1)
    assert_mean(trace, 16 / 22)


def test_a_summary_of_one_data_set_is_not_refused_for_what_it_makes_of_a_batch():
    trace = mc.AbcRejection(
        stats.gamma(2),
        lambda rng, rate: rng.poisson(rate, 3),
        [1, 0, 2],
        summary=lambda counts: [counts.sum(), counts[-1]],
        tolerance=0,
        vectorized=False,
    ).run(100, rng=1)
    assert_mean(trace, 5 / 4)


def test_a_summary_is_called_as_it_was_declared():
    np.testing.assert_allclose(run(summary=np.mean, summary_vectorized=False)["x"], run()["x"])
    with pytest.raises(np.exceptions.AxisError):
        run(simulate_one, vectorized=False, summary_vectorized=False)


@pytest.mark.parametrize(
    "summary",
    [mean, lambda d: d.reshape(len(d), -1).mean(axis=1), lambda d: np.column_stack([d.mean(-1)])],
)
def test_a_batched_summary_still_works_beside_a_simulator_of_one_point(summary):
    expected = run(simulate_one, summary=np.mean, vectorized=False)
    np.testing.assert_array_equal(
        run(simulate_one, summary=summary, vectorized=False)["x"], expected["x"]
    )


def test_a_summary_that_could_be_meant_either_way_is_taken_as_declared_with_a_warning():
    def tables(rng, p):
        return rng.normal(p, 1, (2, 3))

    with pytest.warns(UserWarning, match="pass summary_vectorized=False"):
        assert run(tables, np.ones((2, 3)), vectorized=False).stats["summaries"].shape[-1] == 2
    declared = run(tables, np.ones((2, 3)), vectorized=False, summary_vectorized=True)
    assert declared.stats["summaries"].shape[-1] == 3


@pytest.mark.parametrize("summary", [lambda d: d / d.sum(), lambda d: d - d.mean(), np.flipud])
def test_a_batched_summary_that_mixes_rows_is_refused(summary):
    with pytest.raises(mc.InputError, match="depends on the others in its batch"):
        run(summary=summary)


def test_data_sets_that_were_made_one_by_one_are_never_mixed():
    options = {"vectorized": False, "quantile": 0.01, "summary": lambda d: d - d.mean()}
    trace = run(simulate_one, summary_vectorized=True, **options)
    np.testing.assert_allclose(trace.stats["summaries"].sum(axis=-1), 0, atol=1e-12)


def test_a_summary_with_noise_of_its_own_is_not_taken_to_mix_rows():
    own = np.random.default_rng(0)
    assert run(summary=lambda data: mean(data) + own.random(len(data))).shape == (1, 40)


def test_a_distance_that_mixes_rows_is_reported():
    with pytest.warns(mc.ConvergenceWarning, match="depends on the others in its batch"):
        run(distance=lambda a, b: np.abs(a - b) / np.abs(a).max())


def reseeds_numpy(rng, p):
    np.random.seed(3)  # noqa: NPY002
    return p[:, None] + np.random.standard_normal((len(p), 3))  # noqa: NPY002


def reseeds_python(rng, p):
    random.seed(3)
    return [random.gauss(p, 1) for _ in range(3)]


def overwrites_rng(rng, p):
    rng.bit_generator.state = np.random.PCG64(3).state
    return simulate(rng, p)


@pytest.fixture
def _global_generators():
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    yield
    np.random.set_state(states[0])  # noqa: NPY002
    random.setstate(states[1])


@pytest.mark.usefixtures("_global_generators")
@pytest.mark.parametrize(
    ("simulator", "vectorized"),
    [
        (lambda rng, p: np.random.RandomState(0).normal(p, 1, 3), False),
        (lambda rng, p: np.random.default_rng(0).poisson(np.exp(p), 3), False),
        (reseeds_python, False),
        (reseeds_numpy, True),
        (overwrites_rng, True),
    ],
)
def test_a_simulator_that_repeats_itself_is_reported(simulator, vectorized):
    sizes = []

    def counted(rng, p):
        sizes.append(np.size(p))
        return simulator(rng, p)

    with pytest.warns(mc.ConvergenceWarning, match="ignores rng and repeats itself"):
        trace = run(counted, vectorized=vectorized)
    assert trace.evaluations == trace.info["simulations"] == sum(sizes)


@pytest.mark.usefixtures("_global_generators")
@pytest.mark.parametrize(
    "simulator",
    [
        lambda rng, p: rng.binomial(1, np.where(p > 0, 0.9999, 0.0001)),
        lambda rng, p: p + (rng.random(len(p)) < 1e-4),
        lambda rng, p: p + (rng.spawn(1)[0].random(len(p)) < 1e-4),
        lambda rng, p: np.random.RandomState(rng.integers(2**32)).normal(p),
        lambda rng, p: np.random.normal(p),  # noqa: NPY002
        lambda rng, p: (p > 0) + (np.random.random(len(p)) < 1e-4),  # noqa: NPY002
    ],
)
def test_a_random_simulator_is_not_reported_however_alike_its_results(simulator):
    assert run(simulator, 1, summary=None, quantile=0.1).shape == (1, 40)


def holding_at_most(rows, function, sizes):
    def limited(*arguments):
        n = len(arguments[-1] if function is simulate else arguments[0])
        if n > rows:
            if function is simulate:
                arguments[0].random()  # A failed call must leave no mark on the draws.
            raise MemoryError
        sizes.append(n)
        return function(*arguments)

    return limited


@pytest.mark.parametrize(
    ("name", "function"),
    [("simulator", simulate), ("summary", mean), ("distance", lambda a, b: np.abs(a - b))],
)
def test_a_function_that_runs_out_of_memory_gets_smaller_batches_and_the_same_draws(name, function):
    sizes = []
    limited = run(**{name: holding_at_most(5, function, sizes)})
    np.testing.assert_array_equal(limited["x"], run()["x"])
    assert max(sizes) > 2


def test_a_simulator_of_data_by_name_gets_smaller_batches_too():
    limited = holding_at_most(3, simulate, [])
    by_name = run(lambda rng, p: {"y": limited(rng, p)}, {"y": OBSERVED}, summary=None)
    whole = run(lambda rng, p: {"y": simulate(rng, p)}, {"y": OBSERVED}, summary=None)
    np.testing.assert_array_equal(by_name["x"], whole["x"])


def test_a_simulator_with_no_room_for_one_point_fails():
    with pytest.raises(MemoryError):
        run(holding_at_most(0, simulate, []))


def test_batches_are_bounded():
    sizes = []
    distance = holding_at_most(10**6, lambda a, b: np.abs(a - b), sizes)
    run(holding_at_most(10**6, simulate, sizes), distance=distance, quantile=0.0005)
    assert max(sizes) <= 4096


def test_ctrl_c_keeps_the_finished_calls_of_a_costly_simulator(tmp_path, monkeypatch):
    made, stop = [], [400]

    class Clock:
        """Each simulation takes a second."""

        @staticmethod
        def monotonic():
            return began + len(made)

    def costly(rng, p):
        if stop and len(made) == stop[0]:
            stop.clear()
            raise KeyboardInterrupt
        made.append(p)
        return simulate_one(rng, p)

    began = time.monotonic()
    monkeypatch.setattr(calls, "time", Clock)
    # Two summaries need scales, so the first batch is all of the 500 simulations.
    options = {"summary": lambda data: data[:2], "quantile": 0.1, "vectorized": False}
    sampler = mc.AbcRejection(stats.norm(), costly, OBSERVED, **options)
    with pytest.raises(KeyboardInterrupt):
        sampler.run(50, rng=1, store=tmp_path / "run")
    resumed = sampler.run(50, rng=1, store=tmp_path / "run")
    # To tell that the simulator is the same, a few dozen calls are made again.
    assert len(made) - resumed.evaluations <= 64
    np.testing.assert_array_equal(resumed["x"], sampler.run(50, rng=1)["x"])
