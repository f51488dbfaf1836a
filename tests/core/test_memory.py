import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.inputs import memory


def on(space):
    return mc.Density(lambda x: -0.5 * (x**2).sum(axis=1), space, vectorized=True)


WALK, RNG = mc.MetropolisHastings(mc.RandomWalk()), np.random.default_rng(0)
HUGE = {
    "draws": lambda: mc.Sampler(on(mc.Real(2)), WALK).run(10**7),
    "replicates": lambda: mc.DirectSampler(stats.norm(), points="sobol", replicates=10**9).run(9),
    "rungs": lambda: mc.Sampler(on(mc.Real(2)), mc.ParallelTempering(WALK, rungs=10**9)).run(10),
    "coordinates": lambda: mc.Sampler(on(mc.Integer(0, 1, 10**9))).run(10),
    "covariance": lambda: mc.Sampler(on(mc.Real(10**5)), WALK).run(10),
    "particles": lambda: mc.AbcSmc(stats.norm(), lambda _, p: p, 0, particles=10**9).run(10),
    "random numbers": lambda: mc.Truncated(stats.norm(), 0).draw(RNG, 10**13),
    "0 draws": lambda: mc.Empirical([1, 2]).draw(RNG, 10**13),
}


@pytest.mark.parametrize("what", HUGE)
def test_a_job_beyond_memory_is_refused_with_its_size(monkeypatch, what):
    monkeypatch.setattr(memory, "total_memory", lambda: 4 * 2**30)
    with pytest.raises(mc.InputError, match=f"{what}.* would need .* 4 GiB"):
        HUGE[what]()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_ulimit_is_respected(limit):
    program = (
        f"import resource as r, mcframe.inputs.memory as m; r.setrlimit(r.{limit}, (2**31, 2**31));"
        "print(m.total_memory())"
    )
    assert 0 < int(subprocess.check_output([sys.executable, "-c", program])) <= 2**31


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [
        ("0::/job/step", "", "memory.max"),
        ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_an_enclosing_control_group_limits_memory(tmp_path, line, folder, name):
    (tmp_path / "membership").write_text(f"1:pids:/other\n{line}\n")
    for group, limit in {"job/step": "max", "job": "5000\n", "other": "7"}.items():
        (tmp_path / folder / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / group / name).write_text(limit)
    assert list(memory.group_limits(tmp_path / "membership", tmp_path)) == [5000]


def test_an_unforeseen_allocation_is_explained_and_stays_a_memory_error():
    with pytest.raises(mc.InputError, match=r"may use.*PiB.*Ask for less") as caught:
        memory.explaining_memory_errors("Ask for less.")(np.empty)(2**50)
    assert isinstance(caught.value, MemoryError)
