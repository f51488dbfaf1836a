import dataclasses
import os
import signal
import time
import tracemalloc
from typing import NamedTuple

import attrs
import numpy as np
import pytest
import scipy.stats

import mcframe as mc
from mcframe.runtime.store import files
from mcframe.samplers.loop import stored_driver
from tests.runtime.killing import kill_and_resume
from tests.runtime.runs import Fuse, assert_same, skewed, walk


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def fuse():
    return Fuse()


def test_a_process_killed_at_random_moments_resumes_to_the_same_draws(tmp_path):
    outcome = kill_and_resume(tmp_path, kills=8, seed=0)
    assert outcome.before_draws + outcome.in_sampling == 8


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_run_broken_in_every_phase_ends_as_the_unbroken_one(store, fuse, error):
    # A kernel that searches would take an error for an impossible point.
    tuning = walk(fuse(skewed), mc.MetropolisHastings(Untuned()))
    sampler = tuning.anneal(mc.LinearCooling(3, 1), 30).burn_in(20).thin(3)
    expected = sampler.run(40, rng=1)
    with fuse.blowing(2):
        sampler.run(40, rng=1, store=store)
    for after in (40, 70, 60, 60):
        with fuse.blowing(after, error):
            sampler.run(40, rng=1, store=store)
    assert 0 < mc.load(store).shape[1] < 40
    fuse.calls = 0
    assert_same(sampler.run(40, rng=1, store=store), expected)
    assert fuse.calls < 120


def test_ctrl_c_keeps_the_draws_in_the_exception_and_the_store(store, fuse):
    with fuse.blowing(100) as caught:
        walk(fuse(skewed)).run(500, rng=1, store=store)
    kept = caught.value.trace
    assert kept.shape[1] > 10
    np.testing.assert_array_equal(kept["z"], walk().run(kept.shape[1], rng=1)["z"])
    np.testing.assert_array_equal(mc.load(store)["z"], kept["z"])


def test_ctrl_c_in_the_middle_of_a_commit_waits_for_its_end(store, monkeypatch):
    # A shell's background job starts with Ctrl-C ignored.
    replace, handler = files.replace, signal.default_int_handler
    signal.signal(signal.SIGINT, handler)

    def interrupted(path, content):
        if path == store / "zarr.json" and (store / "draws").exists():
            monkeypatch.setattr(files, "replace", replace)
            signal.raise_signal(signal.SIGINT)
        replace(path, content)

    monkeypatch.setattr(files, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        walk().run(30, rng=1, store=store)
    assert_same(mc.load(store), walk().run(30, rng=1))
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_stopping_rule_looks_at_the_same_counts_after_a_break(store, fuse):
    sampler = walk(fuse(skewed)).estimate(tau=mc.Mean("tau"))
    options = {"until": mc.Ess(150), "max_draws": 5000, "rng": 1}
    expected = sampler.run(**options)
    with fuse.blowing(fuse.calls * 2 // 3):
        sampler.run(**options, store=store)
    assert_same(sampler.run(**options, store=store), expected)
    assert_same(sampler.run(**options, store=store), expected)


@pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")
def test_the_default_sampler_is_extended_toward_another_goal(store):
    sampler = mc.Sampler(walk().target)
    first = np.array(sampler.run(until=mc.Ess(100), rng=1, store=store)["z"])
    length = first.shape[1]
    sampler.run(until=mc.Ess(10**5), max_draws=length + 5, rng=1, store=store)
    trace = sampler.run(length + 9, rng=1, store=store)
    np.testing.assert_array_equal(trace["z"][:, :-9], first)


def test_more_draws_extend_a_finished_run_and_fewer_leave_it_whole(store):
    walk().run(20, rng=1, store=store)
    assert_same(walk().run(50, rng=1, store=store), walk().run(50, rng=1))
    np.testing.assert_array_equal(walk().run(20, store=store)["z"], walk().run(20, rng=1)["z"])
    assert mc.load(store).shape == (6, 50)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_no_rng_adopts_the_stored_generator(store, bits):
    walk().run(10, rng=bits(5), store=store)
    assert_same(walk().run(30, store=store), walk().run(30, rng=bits(5)))


def test_the_users_generator_ends_where_an_unbroken_run_leaves_it(store):
    given, unbroken = np.random.default_rng(3), np.random.default_rng(3)
    walk().run(10, rng=given, store=store)
    walk().run(30, rng=given, store=store)
    walk().run(30, rng=unbroken)
    assert given.random() == unbroken.random()


def test_commits_are_made_as_the_run_goes(store, monkeypatch):
    monkeypatch.setattr(stored_driver, "INTERVAL", 0)
    seen = []

    def watching(p):
        seen.append(mc.load(store).shape[1])
        return skewed(p)

    sampler = mc.Sampler(walk(watching).target, mc.MetropolisHastings(mc.RandomWalk(1.0)))
    sampler.burn_in(0).run(4, rng=1, store=store)
    assert seen[-4:] == [0, 1, 2, 3]


def test_slow_calls_of_an_unfinished_unit_are_not_made_twice(store, fuse, monkeypatch):
    monkeypatch.setattr("mcframe.runtime.store.calls._LONG_UNIT", 0)

    class Searching(mc.MetropolisHastings):
        def start(self, rng, target, position):
            for _ in range(20):
                target.log_density(position + rng.standard_normal(position.shape))
            return super().start(rng, target, position)

    def sampler(function):
        return mc.Sampler(walk(function).target, Searching(mc.RandomWalk(1.0))).burn_in(0)

    slow = sampler(fuse(lambda p: (time.sleep(0.003), skewed(p))[1]))
    expected = slow.run(2, rng=1)
    in_all = fuse.calls
    with fuse.blowing(in_all - 6):
        slow.run(2, rng=1, store=store)
    fuse.calls = 0
    assert_same(slow.run(2, rng=1, store=store), expected)
    assert fuse.calls < 12


class Moments(NamedTuple):
    count: int
    spread: np.ndarray


@dataclasses.dataclass(frozen=True)
class Tuned(mc.Proposal):
    moments: Moments
    noise: object
    unconstrained = True

    def propose(self, rng, x):
        noise = self.noise.rvs(size=x.shape, random_state=rng)
        return x + self.moments.spread * noise, np.zeros(len(x))

    def adapt(self, rng, target, window):
        spread = window.position.std(axis=(0, 1)).astype("f4")
        return Tuned(Moments(self.moments.count + 1, spread), self.noise)


class Untuned(mc.Proposal):
    unconstrained = True

    def __init__(self):
        self.noise = scipy.stats.t(5)

    def propose(self, rng, x):
        return x + rng.standard_normal(x.shape), np.zeros(len(x))

    def adapt(self, rng, target, window):
        return Tuned(Moments(1, np.ones(3)), self.noise)


class InPlace(Untuned):
    def __init__(self):
        self.scales = [1.0]

    def propose(self, rng, x):
        return x + self.scales[-1] * rng.spawn(1)[0].standard_normal(x.shape), np.zeros(len(x))

    def adapt(self, rng, target, window):
        self.scales.append(float(window.position.std()))
        return self


@attrs.frozen(eq=False)
class Counted(mc.State):
    steps: np.ndarray = None


class Stateful(mc.Kernel):
    unconstrained = True

    def start(self, rng, target, position):
        return Counted(position, target.log_density(position), steps=np.zeros(len(position), int))

    def step(self, rng, target, state):
        kernel = mc.MetropolisHastings(mc.RandomWalk(1 + state.steps[0] % 3))
        moved = kernel.step(rng, target, state)
        late = {"late": state.steps} if state.steps[0] > 75 else {}
        return Counted(moved.position, moved.log_density, late, state.steps + 1)


@pytest.mark.parametrize(
    "kernel",
    [lambda: mc.MetropolisHastings(Untuned()), lambda: mc.MetropolisHastings(InPlace()), Stateful],
    ids=["tuned copy", "tuned in place", "own state"],
)
def test_a_users_kernel_resumes(store, fuse, kernel):
    for after in (45, 40):
        with fuse.blowing(after):
            walk(fuse(skewed), kernel()).run(30, rng=1, store=store)
    assert_same(walk(kernel=kernel()).run(30, store=store), walk(kernel=kernel()).run(30, rng=1))


@pytest.mark.parametrize("make", [lambda: lambda x: x, scipy.stats.norm, np.random.default_rng])
def test_a_tuned_field_that_is_not_data_is_named(store, make):
    class Keeping(Untuned):
        def adapt(self, rng, target, window):
            tuned = Keeping()
            tuned.noise, tuned.fitted = None, make()
            return tuned

    with pytest.raises(mc.InputError, match=r"cannot be kept.*kernel\.proposal\.fitted"):
        walk(kernel=mc.MetropolisHastings(Keeping())).run(5, rng=1, store=store)
    assert mc.load(store).shape[1] == 0


def wide():
    target = mc.Density(lambda x: -(x[:, 0] ** 2), mc.Real(400), vectorized=True)
    return mc.Sampler(target, mc.MetropolisHastings(mc.RandomWalk(0.1))).burn_in(0)


def test_draws_that_span_many_chunks_resume(store):
    wide().run(13, rng=1, store=store)
    assert_same(wide().run(47, rng=1, store=store), wide().run(47, rng=1))
    assert len(list((store / "draws" / "x").glob("c.*"))) > 3


def test_a_disk_that_fills_between_commits_ends_the_run(store, monkeypatch):
    wide().run(13, rng=1, store=store)
    with monkeypatch.context() as patch:
        patch.setattr(files.os, "fsync", lambda descriptor: os.close(-1))
        with pytest.raises(mc.SamplingError, match="could not be written"):
            wide().run(10**3, rng=1, store=store)
    assert_same(mc.load(store), wide().run(13, rng=1))


def test_memory_does_not_grow_with_the_draws(tmp_path):
    def peak(draws):
        tracemalloc.start()
        try:
            wide().run(draws, rng=1, store=tmp_path / str(draws))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    added = 225 * 32 * 400 * 8
    assert peak(250) - peak(25) < added / 10


def test_a_store_lifts_the_memory_limit(store, monkeypatch):
    monkeypatch.setattr("mcframe.inputs.memory.total_memory", lambda: 2 * 10**6)
    with pytest.raises(mc.InputError, match="store="):
        wide().run(20, rng=1)
    trace = wide().run(20, rng=1, store=store)
    assert trace.shape == (32, 20)
    with pytest.raises(mc.InputError, match="in slices"):
        trace["x"]
