import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import psutil
import pytest
from distributed import Client

import mcframe as mc
from mcframe.runtime.workers import pools
from mcframe.runtime.workers.batch_splitting import Workers
from tests.runtime.cluster import local_cluster
from tests.runtime.runs import SPACE, assert_same, skewed


def short(function, **options):
    target = function if isinstance(function, mc.Target) else mc.Density(function, SPACE, **options)
    return mc.Sampler(target, mc.MetropolisHastings(mc.RandomWalk()), chains=5).burn_in(10)


def dying_once(marker):
    """A density that ends the process that makes its 40th call, the first time only."""
    calls = []

    def density(p):
        calls.append(None)
        if len(calls) == 40 and not marker.exists():
            marker.touch()
            os._exit(1)
        return skewed(p)

    return density


def pids_in(folder):
    return {int(path.name) for path in folder.iterdir()}


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


def test_workers_get_the_target_once_with_one_thread_and_give_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4096")
    sent = []

    class Watched(mc.Density):
        def __reduce__(self):
            sent.append(None)
            return mc.Density, (self.fn, self.space)

    def density(p):
        (tmp_path / str(os.getpid())).write_text(os.environ["OPENBLAS_NUM_THREADS"])
        return skewed(p)

    trace = short(Watched(density, SPACE)).run(20, rng=1, workers=2)
    assert_same(trace, short(skewed).run(20, rng=1))
    assert len(sent) == 1
    assert {path.read_text() for path in tmp_path.iterdir()} == {"1"}
    assert all(is_gone(pid) for pid in pids_in(tmp_path))


@pytest.mark.parametrize("threads", [1, 3, 8])
def test_the_draws_are_the_same_for_any_number_of_workers(threads):
    lock = threading.Lock()

    def unpicklable(p):
        with lock:
            return skewed(p)

    with ThreadPoolExecutor(threads) as executor:
        trace = short(unpicklable).run(20, rng=1, executor=executor)
        assert executor.submit(abs, -1).result() == 1
    assert_same(trace, short(skewed).run(20, rng=1))


def test_a_process_executor_takes_a_lambda_and_a_store_and_stays_open(processes, tmp_path):
    sampler = short(lambda p: skewed(p))
    sampler.run(10, rng=1, store=tmp_path)
    assert_same(sampler.run(20, store=tmp_path, executor=processes), sampler.run(20, rng=1))
    assert processes.submit(abs, -1).result() == 1


class OnlyMap:
    """A pool that tells nothing of itself, and keeps the number of tasks in each call."""

    def __init__(self):
        self.tasks = []

    def map(self, function, tasks):
        self.tasks.append(len(tasks))
        return map(function, tasks)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass


@pytest.mark.parametrize(
    "make", [lambda: multiprocessing.get_context("spawn").Pool(2), lambda: ThreadPool(3), OnlyMap]
)
def test_any_pool_with_a_map_gives_the_same_draws_and_exceptions(make):
    with make() as pool:
        trace = short(lambda p: skewed(p)).run(20, rng=1, executor=pool)
        with pytest.raises(ZeroDivisionError):
            short(lambda p: 1 // 0).run(5, executor=pool)
    assert_same(trace, short(skewed).run(20, rng=1))


@pytest.mark.parametrize(("size", "pieces"), [(None, 5), (3, 3), (0, 5)])
def test_a_batch_is_cut_for_the_pools_own_size(size, pieces):
    pool = OnlyMap()
    pool.size = size
    short(skewed).run(5, rng=1, executor=pool)
    assert pool.tasks[-1] == pieces


def test_a_plain_function_needs_no_cloudpickle(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    assert_same(short(skewed).run(5, rng=1, executor=OnlyMap()), short(skewed).run(5, rng=1))
    with pytest.raises(ImportError, match="pip install cloudpickle"):
        short(lambda p: skewed(p)).run(5, executor=OnlyMap())


def test_a_worker_that_lacks_the_function_is_sent_it(processes):
    pool, parcel = pools.Borrowed(processes), pools.Parcel(lambda x: -x)
    pool._sent.add(parcel.key)
    np.testing.assert_equal(pool.map(parcel, None, [(np.ones(2),)] * 3), [[-1, -1]] * 3)


def test_a_workers_exception_arrives_with_its_type_traceback_and_point(processes):
    class SolverError(Exception):
        def __init__(self, code, stage):
            super().__init__(f"code {code} in {stage}")
            self.code = code

    def fragile_solver(p):
        if p["tau"] > 2:
            raise SolverError(7, "the solver")
        return skewed(p)

    with pytest.raises(SolverError, match="code 7") as caught:
        short(fragile_solver).run(500, rng=1, executor=processes)
    text = "".join(traceback.format_exception(caught.value))
    assert caught.value.code == 7
    assert "in fragile_solver" in text
    assert "raised at the point z=" in text


@pytest.mark.parametrize(
    ("function", "match"),
    [
        (lambda p: np.sum(skewed(p)), "vectorized"),
        (lambda p: None, "None"),
        (lambda p, lock=threading.Lock(): skewed(p), "cannot be pickled"),  # noqa: B008
    ],
)
def test_a_bad_function_is_refused_with_workers_too(processes, function, match):
    with pytest.raises(mc.InputError, match=match):
        short(function, vectorized=True).run(5, rng=1, executor=processes)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"workers": 0}, "workers must be"),
        ({"workers": -1}, "workers must be"),
        ({"workers": 1.5}, "workers must be"),
        ({"executor": 4}, "workers=n"),
        ({"workers": 2, "executor": ThreadPoolExecutor()}, "not both"),
    ],
)
def test_bad_options_are_refused(options, match):
    with pytest.raises(mc.InputError, match=match):
        short(skewed).run(5, **options)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ThreadPool])
def test_a_closed_executor_is_refused(kind):
    with kind() as executor:
        pass
    with pytest.raises(mc.InputError, match="open one"):
        short(skewed).run(5, executor=executor)


def test_workers_start_with_stderr_closed(monkeypatch):
    with open(os.devnull, "w") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
    assert_same(short(skewed).run(5, rng=1, workers=1), short(skewed).run(5, rng=1))


def test_a_dead_worker_is_replaced(tmp_path):
    trace = short(dying_once(tmp_path / "died")).run(20, rng=1, workers=1)
    assert (tmp_path / "died").exists()
    assert_same(trace, short(skewed).run(20, rng=1))


def test_a_function_that_kills_every_worker_is_reported(monkeypatch):
    monkeypatch.setattr(pools, "_ATTEMPTS", 1)
    with pytest.raises(mc.SamplingError, match="worker died"):
        short(lambda p: os._exit(1)).run(5, rng=1, workers=1)


SCRIPT = """
import os, pathlib, signal, sys, time
import mcframe as mc

signal.signal(signal.SIGINT, signal.default_int_handler)
folder, calls = pathlib.Path(sys.argv[1]), []

def density(x):
    os.getppid = lambda parent=os.getppid(): parent  # as on Windows, where it never changes
    calls.append(None)
    if len(calls) == 100:
        (folder / "pids" / str(os.getpid())).touch()
        time.sleep(600)
    return -x * x

kernel = mc.MetropolisHastings(mc.RandomWalk(1.0))
sampler = mc.Sampler(mc.Density(density, mc.Real()), kernel, chains=4).burn_in(0)
try:
    sampler.run(10**6, rng=1, workers=1, store=folder / "run")
except KeyboardInterrupt as stop:
    print(stop.trace.shape[1])
"""


@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_no_worker_outlives_its_run(tmp_path, ending):
    (tmp_path / "pids").mkdir()
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as run:
        try:
            wait_until(lambda: pids_in(tmp_path / "pids"))
            if ending == "ctrl-c":
                os.killpg(run.pid, signal.SIGINT)
                assert int(run.communicate(timeout=60)[0]) == mc.load(tmp_path / "run").shape[1] > 9
        finally:
            run.kill()
    wait_until(lambda: all(map(is_gone, pids_in(tmp_path / "pids"))))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_dask_cluster_loses_a_worker_in_mid_run(tmp_path):
    with local_cluster(n_workers=2) as cluster, Client(cluster) as client:
        trace = short(dying_once(tmp_path / "died")).run(20, rng=1, executor=client)
        assert (tmp_path / "died").exists()
        assert_same(trace, short(skewed).run(20, rng=1))
        with pytest.raises(ZeroDivisionError):
            short(lambda p: 1 // 0).run(5, executor=client)
        assert client.submit(abs, -1).result() == 1


def test_a_dask_client_need_not_be_the_default():
    with (
        local_cluster(n_workers=2, processes=False, protocol="tcp") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for executor in (client, client.get_executor()):
            trace = short(skewed).run(3, rng=1, executor=executor)
            assert_same(trace, short(skewed).run(3, rng=1))


def test_a_dask_executor_is_cut_for_its_cluster():
    def rows(x):
        return np.full(len(x), len(x))

    with (
        local_cluster(n_workers=7, processes=False, protocol="tcp") as cluster,
        Client(cluster) as client,
    ):
        shared = Workers(None, client.get_executor(retries=1)).spread(rows)
        assert set(shared(np.zeros(21))) == {3}


def test_a_dask_cluster_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr(pools, "_PATIENCE", 0.1)
    with local_cluster(n_workers=0) as cluster:
        with Client(cluster) as client, pytest.raises(mc.SamplingError, match="no workers"):
            short(skewed).run(5, executor=client)
        with pytest.raises(mc.InputError, match="running"):
            short(skewed).run(5, executor=client)
