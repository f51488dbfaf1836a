"""Killing a stored run at random moments, for a test and a benchmark."""

import multiprocessing
import time
import warnings
from typing import NamedTuple

import numpy as np
import scipy.stats

import mcframe as mc
from mcframe.samplers.loop import stored_driver
from tests.runtime.runs import assert_same, skewed, walk


def _posterior(function):
    prior = {"z": scipy.stats.norm([0, 0], 2), "tau": scipy.stats.expon()}
    return mc.Posterior(prior, function, vectorized=True)


# The sampler of a function, and its draws.
RUNS = {
    "chains": (walk, 120),
    "SMC": (lambda function: mc.SmcSampler(_posterior(function), particles=1000, steps=3), 30_000),
    "nested sampling": (
        lambda function: mc.NestedSampler(_posterior(function), live_points=100),
        100_000,
    ),
}


class Outcome(NamedTuple):
    before_draws: int
    in_sampling: int
    runs: int


def _slow(p):
    time.sleep(0.001)
    return skewed(p)


def _run(name, function=skewed, store=None):
    build, draws = RUNS[name]
    with warnings.catch_warnings(action="ignore", category=mc.ConvergenceWarning):
        return build(function).run(draws, rng=1, store=store)


def _victim(name, store, started):
    # With commits this close together, many kills land inside one.
    stored_driver.INTERVAL = 0.02
    started.send(True)
    _run(name, _slow, store)


def _committed(store, expected):
    """The evaluations and draws in a store, which must open and hold the start of `expected`."""
    if not (store / "zarr.json").exists():
        return 0, 0
    trace = mc.load(store)
    rows, length = trace.shape
    for name in trace.names if length else ():
        np.testing.assert_array_equal(trace[name], expected[name][:rows, :length])
    return trace.evaluations, rows * length


def kill_and_resume(folder, kills, seed, name="chains"):
    """SIGKILL runs `kills` times. Raises if a commit is lost, or a run ends with other bits."""
    # Forking from a server that has the libraries loaded gives a real process in milliseconds.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "zarr"])
    rng, expected = np.random.default_rng(seed), _run(name)
    phases, runs, reach = [], 0, 0.3
    for _ in range(20 * kills):
        store = folder / f"{name} {runs}.zarr"
        first = _committed(store, expected)
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_victim, args=(name, store, sender))
        process.start()
        try:
            assert receiver.poll(60)
            process.join(rng.uniform(0, reach))
            before = _committed(store, expected)
        finally:
            process.kill()
            process.join()
        after = _committed(store, expected)
        assert process.exitcode in (0, -9)
        assert after >= before >= first
        # On a busy machine the kills come later, so that they still fall all over the run.
        reach *= 1.3 if after == first else 0.85
        if process.exitcode:
            phases.append(after[1] > 0)
        if not process.exitcode or len(phases) == kills:
            assert_same(_run(name, store=store), expected)
            runs += 1
        if len(phases) == kills:
            return Outcome(kills - sum(phases), sum(phases), runs)
    raise AssertionError("The runs finished before they could be killed.")
