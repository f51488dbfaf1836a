import pickle
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest
import scipy.stats
import zarr

import mcframe as mc
from tests.runtime.runs import assert_same, files_of, walk

# Written by the first release of format 1. It is never written again: later ones must open it.
FORMAT_1 = Path(__file__).with_name("format-1.zarr")


def test_the_kept_store_of_format_1_opens(tmp_path):
    store = shutil.copytree(FORMAT_1, tmp_path / "run.zarr")
    before, trace = files_of(store), mc.load(store)
    assert (trace.names, trace.shape, trace.dependence) == (("z", "τ/2"), (4, 12), "chain")
    z, tau = trace["z"], trace["τ/2"]
    np.testing.assert_allclose(trace.stats["log_density"], -0.5 * (z**2).sum(axis=2) - tau)
    np.testing.assert_array_equal(trace.stats["accepted"][:, 1:], np.diff(tau) != 0)
    np.testing.assert_allclose(trace.estimates["z"].value, z.mean(axis=(0, 1)))
    assert [(each.name, each.ok) for each in trace.findings] == [("bulk ESS", True)]
    assert trace.info["burn_in"] == 10
    assert trace.evaluations > 4 * 22
    assert files_of(store) == before


def test_a_finished_run_is_loaded_whole(tmp_path):
    sampler = walk().estimate(z=mc.Mean("z"), tau=mc.Quantile("tau", 0.5)).check(mc.Ess(1))
    sampler.run(50, rng=1, store=tmp_path)
    assert_same(mc.load(str(tmp_path)), sampler.run(50, rng=1))
    assert repr(mc.summary(mc.load(tmp_path))) == repr(mc.summary(sampler.run(50, rng=1)))


def test_the_format_knows_every_field_of_a_trace():
    stored = "draws log_weights dependence normalized stats estimates findings evaluations info"
    given = {field.alias for field in attrs.fields(mc.Trace) if field.init}
    assert given == {*stored.split(), "fixed", "derived", "kernel"}  # A store keeps no kernel.


def test_a_variable_may_have_any_name(tmp_path):
    names = ["a", "A", "../up", "zarr.json", "NUL", "_1", "μ σ", "x" * 300, "a\n\0"]
    sampler = mc.DirectSampler({name: scipy.stats.norm(i) for i, name in enumerate(names)})
    sampler.run(5, rng=1, store=tmp_path / "run")
    assert_same(sampler.run(9, rng=1, store=tmp_path / "run"), sampler.run(9, rng=1))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_arrays_are_read_on_demand(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = walk().run(20, rng=1)
    walk().run(20, rng=1, store="run")
    shutil.rmtree(tmp_path / "run" / "draws" / "z")
    trace = pickle.loads(pickle.dumps(mc.load("run")))
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(trace["tau"], expected["tau"])
    with pytest.raises(mc.InputError, match="draws/z"):
        trace["z"]


def test_a_trace_keeps_to_its_commit_while_the_run_goes_on(tmp_path):
    walk().run(20, rng=1, store=tmp_path)
    early = mc.load(tmp_path)
    walk().run(40, rng=1, store=tmp_path)
    assert_same(early, walk().run(20, rng=1))


def test_zarr_alone_reads_a_store(tmp_path):
    trace = walk().run(20, rng=1, store=tmp_path)
    group = zarr.open_group(tmp_path, mode="r")
    np.testing.assert_array_equal(group["draws/z"][:], trace["z"])
    assert sorted(group["stats"]) == sorted(trace.stats)
    assert group.attrs["mcframe"]["format_version"] == 2
    assert group.attrs["mcframe"]["versions"]["numpy"] == np.__version__


def test_xarray_opens_a_store(tmp_path):
    xarray = pytest.importorskip("xarray")
    walk().run(20, rng=1, store=tmp_path)
    trace = walk().run(30, rng=1, store=tmp_path)
    draws = xarray.open_zarr(tmp_path, group="draws", consolidated=False)
    assert draws["z"].dims == ("chain", "draw", "z_dim_0")
    np.testing.assert_array_equal(draws["tau"], trace["tau"])
