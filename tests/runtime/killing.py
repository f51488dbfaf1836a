"""Killing a stored run at random moments, for a test and a benchmark."""

import multiprocessing
import time
from typing import NamedTuple

import numpy as np

import mcframe as mc
from mcframe.samplers.loop import stored_driver
from tests.runtime.runs import assert_same, skewed, walk

DRAWS = 120


class Outcome(NamedTuple):
    in_burn_in: int
    in_sampling: int
    runs: int


def _slow(p):
    time.sleep(0.001)
    return skewed(p)


def _run(store, started):
    # With commits this close together, many kills land inside one.
    stored_driver.INTERVAL = 0.02
    started.send(True)
    walk(_slow).run(DRAWS, rng=1, store=store)


def _committed(store, expected):
    """The evaluations and draws in a store, which must open and hold the start of `expected`."""
    if not (store / "zarr.json").exists():
        return 0, 0
    trace = mc.load(store)
    draws = trace.shape[1]
    for name in trace.names if draws else ():
        np.testing.assert_array_equal(trace[name], expected[name][:, :draws])
    return trace.evaluations, draws


def kill_and_resume(folder, kills, seed):
    """SIGKILL runs `kills` times. Raises if a commit is lost, or a run ends with other bits."""
    # Forking from a server that has the libraries loaded gives a real process in milliseconds.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "mcframe.samplers.mcmc.sampler", "zarr"])
    rng, expected = np.random.default_rng(seed), walk().run(DRAWS, rng=1)
    phases, runs, reach = [], 0, 0.3
    for _ in range(20 * kills):
        store = folder / f"{runs}.zarr"
        first = _committed(store, expected)
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_run, args=(store, sender))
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
            assert_same(walk().run(DRAWS, rng=1, store=store), expected)
            runs += 1
        if len(phases) == kills:
            return Outcome(kills - sum(phases), sum(phases), runs)
    raise AssertionError("The runs finished before they could be killed.")
