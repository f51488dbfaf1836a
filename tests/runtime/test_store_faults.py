import errno
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import mcframe as mc
from mcframe.runtime.store import files, folder
from mcframe.runtime.store.checkpoint import CarryUnpacker
from mcframe.runtime.store.identity import MismatchError
from mcframe.runtime.store.program import ProgramObjects
from tests.runtime.runs import SPACE, assert_same, files_of, skewed, walk

URLS = ["s3://bucket/run.zarr", "simplecache::memory://run.zarr", "zip::run.zip", "/a/gs://b/c"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "run.zarr"
    walk().run(20, rng=1, store=path)
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run.zarr")


def rewrite(store, change, *, signed=True):
    group = json.loads((store / "zarr.json").read_text())
    manifest = group["attributes"]["mcframe"]
    checksum = manifest.pop("checksum")
    manifest = json.loads(change(json.dumps(manifest)))
    manifest["checksum"] = folder._checksum(manifest) if signed else checksum
    (store / "zarr.json").write_text(json.dumps({**group, "attributes": {"mcframe": manifest}}))


def refused(store, run, match):
    before = files_of(store)
    with pytest.raises(mc.InputError, match=match):
        run()
    assert files_of(store) == before


@pytest.mark.parametrize(
    ("sampler", "options", "named"),
    [
        (walk(space=mc.Named(z=mc.Real(3), tau=mc.Positive())), {}, r"space.*'z'.*\[2\].*\[3\]"),
        (walk(space=mc.Named(z=mc.Real(2), tau=mc.Interval(0, 9))), {}, "space.*Interval"),
        (walk(kernel=mc.Slice()), {}, "kernel is MetropolisHastings there and Slice here"),
        (walk(kernel=mc.MetropolisHastings(mc.RandomWalk(2))), {}, r"kernel\.proposal\.scale"),
        (walk(chains=7), {}, "chains is 6 there and 7 here"),
        (walk().thin(2), {}, "thin is 1 there and 2 here"),
        (walk().burn_in(1), {}, "BurnIn, BurnIn"),
        (walk(), {"rng": 2}, "seed"),
        (walk(), {"init": {"z": [0, 0], "tau": 1}}, "init"),
        (walk(lambda p: skewed(p) - 1e-4 * p["tau"]), {}, r"density at z=.* there and .* here"),
        (mc.DirectSampler(scipy.stats.norm()), {}, "'Sampler' there and 'DirectSampler' here"),
    ],
)
def test_another_runs_store_is_refused_with_the_difference(store, sampler, options, named):
    refused(store, lambda: sampler.run(30, **{"rng": 1, **options}, store=store), named)


def test_the_same_density_written_another_way_is_accepted(store):
    class Skewed(mc.Target):
        space = SPACE

        def log_density(self, p):
            return skewed(p)

    sampler = mc.Sampler(Skewed(), walk().kernel, chains=6).burn_in(60)
    assert_same(sampler.run(30, rng=1, store=store), walk().run(30, rng=1))


def gibbs(shift):
    return mc.Sampler(
        mc.Named(a=mc.Real(), b=mc.Real()),
        mc.Gibbs(
            {
                "a": lambda rng, p: rng.normal(0.5 * p["b"] + shift),
                "b": lambda rng, p: rng.normal(0.5 * p["a"]),
            }
        ),
    ).burn_in(3)


def direct(shift):
    return mc.DirectSampler(scipy.stats.norm(shift))


def abc(shift):
    return mc.AbcRejection(
        scipy.stats.norm(),
        lambda rng, p: rng.normal(p),
        0.0,
        distance=lambda simulated, observed: np.abs(simulated - observed - shift),
        tolerance=0.05,
    )


@pytest.mark.parametrize("build", [gibbs, direct, abc])
def test_a_change_that_no_density_shows_is_refused(tmp_path, build):
    build(0).run(300, rng=1, store=tmp_path)
    refused(tmp_path, lambda: build(0.1).run(400, rng=1, store=tmp_path), "comes out differently")


@pytest.mark.parametrize(
    ("name", "text"),
    [("notes.txt", "mine"), ("zarr.json", '{"zarr_format": 3}'), ("state/mine.txt", "mine")],
)
def test_a_folder_that_is_not_a_store_is_left_alone(tmp_path, name, text):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    refused(tmp_path, lambda: walk().run(5, store=tmp_path), "not an mcframe store")
    refused(tmp_path, lambda: mc.load(tmp_path), "not an mcframe store")
    refused(tmp_path, lambda: walk().run(5, store=tmp_path / name), "is a file")


@pytest.mark.parametrize("path", ["", 3, True, b"run", *URLS, *map(Path, URLS)])
def test_what_is_not_a_path_is_refused(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mc.InputError, match="path of a local or mounted folder"):
        walk().run(5, store=path)


def test_a_missing_store_is_not_made_by_loading_it(tmp_path):
    refused(tmp_path, lambda: mc.load(tmp_path / "none"), "does not exist")


def test_a_newer_format_is_refused(store):
    rewrite(store, lambda text: text.replace('"format_version": 2', '"format_version": 3'))
    refused(store, lambda: mc.load(store), "format version 3.*newer")
    refused(store, lambda: walk().run(30, store=store), "format version 3.*newer")


@pytest.mark.parametrize("call", ["open", "fsync"])
def test_a_finished_run_is_returned_from_a_read_only_store(store, monkeypatch, call):
    def denied(*arguments):
        raise OSError(errno.EROFS, "Read-only file system")

    def opening(path, mode="r", open=Path.open, **options):
        return open(path, mode, **options) if "r" in mode else denied()

    before = files_of(store)
    monkeypatch.setattr(*((Path, call, opening) if call == "open" else (os, call, denied)))
    assert_same(walk().run(20, rng=1, store=store), walk().run(20, rng=1))
    with pytest.raises(mc.SamplingError, match="Read-only"):
        walk().run(21, rng=1, store=store)
    assert files_of(store) == before


@pytest.mark.parametrize("sampler", [walk(), mc.DirectSampler(scipy.stats.norm(), points="sobol")])
def test_a_run_that_the_disk_cannot_hold_is_refused(sampler, tmp_path):
    with pytest.raises(mc.InputError, match=r"TiB before compression.*free"):
        sampler.run(10**13, store=tmp_path / "run")
    assert not any(files_of(tmp_path).values())


def test_a_chunk_from_an_older_copy_is_named(original, store):
    walk().run(40, rng=1, store=store)
    shutil.copy(original / "draws/tau/c.0.0", store / "draws/tau")
    refused(store, lambda: mc.load(store)["tau"], "draws/tau/c.0.0: it is not the chunk")
    refused(store, lambda: walk().run(50, store=store), "draws/tau/c.0.0: it is not the chunk")


def test_a_chunk_of_another_variable_is_named(store):
    shutil.copy(store / "stats/log_density/c.0.0", store / "draws/tau")
    refused(store, lambda: mc.load(store)["tau"], "draws/tau/c.0.0: it is not the chunk")


HUGE = {"range": [0, 10**12, 1]}
ESTIMATE = {"value": 1, "error": 1, "ess": 1, "interval": None, "warnings": HUGE}
BYTE = {"at": 0, "dtype": "|u1", "shape": [2]}


@pytest.mark.parametrize(
    "entries",
    [
        {"info": {"tuple": HUGE}},
        {"info": {"dict": [HUGE]}},
        {"info": {"slice": HUGE}},
        {"info": HUGE},
        {"info": {"dict": [["count", {"int": "f" * 9999}]]}},
        {"log_weights": HUGE},
        {"estimates": [["a", ESTIMATE]]},
        {"info": {"array": {**BYTE, "strides": [10**12]}}, "bytes": 2},
        {"info": {"array": {**BYTE, "shape": ["a", 10**12]}}},
    ],
)
def test_a_manifest_cannot_ask_for_more_memory_than_it_takes(store, entries):
    def change(text):
        manifest = json.loads(text)
        return json.dumps({**manifest, "trace": manifest["trace"] | entries})

    rewrite(store, change)
    refused(store, lambda: mc.load(store), "damaged")


@pytest.mark.parametrize("key", ["samples", "rehearsed", "entropy", "uinteger"])
def test_a_manifest_that_lacks_what_resuming_reads_is_reported(store, key):
    rewrite(store, lambda text: text.replace(f'"{key}"', '"other"'))
    refused(store, lambda: walk().run(30, store=store), "damaged")


def test_a_manifest_that_gives_another_length_of_chunk_is_reported(store):
    rewrite(store, lambda text: text.replace('"chunk": ', '"chunk": 99999999'))
    refused(store, lambda: walk().run(30, store=store), "other chunks")


def test_a_seed_cannot_be_a_huge_range(store):
    rewrite(store, lambda text: text.replace('"entropy", 1]', f'"entropy", {json.dumps(HUGE)}]'))
    refused(store, lambda: walk().run(30, store=store), "damaged")


def test_the_users_own_error_is_not_taken_for_damage(store):
    with pytest.raises(KeyError, match="misspelt"):
        walk(lambda p: p["misspelt"]).run(30, store=store)


def test_a_second_writer_is_refused_while_the_first_goes_on(tmp_path):
    errors = []

    def intruding(p):
        if not errors:
            with pytest.raises(mc.InputError, match="Another run is writing") as caught:
                walk().run(5, rng=1, store=tmp_path)
            errors.append(caught.value)
        return skewed(p)

    assert_same(walk(intruding).run(5, rng=1, store=tmp_path), walk().run(5, rng=1))
    assert errors


@pytest.mark.parametrize("writes", range(0, 12, 2))
def test_a_full_disk_leaves_the_last_commit(store, monkeypatch, writes):
    left = iter(range(writes))

    def sync(descriptor):
        if os.path.isfile(descriptor) and next(left, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(files.os, "fsync", sync)
        with pytest.raises(mc.SamplingError, match=r"No space left.*last commit"):
            walk().run(40, rng=1, store=store)
    assert_same(mc.load(store), walk().run(20, rng=1))
    assert_same(walk().run(40, rng=1, store=store), walk().run(40, rng=1))


def test_a_bad_first_try_does_not_take_the_store(tmp_path):
    with pytest.raises(mc.InputError, match="shape"):
        walk(lambda p: p["z"]).run(5, rng=1, store=tmp_path)
    assert walk().run(5, rng=2, store=tmp_path).shape == (6, 5)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


@pytest.mark.parametrize("damage", [flip, truncate, os.remove])
@pytest.mark.parametrize("name", ["zarr.json", "draws/z/c.0.0.0", "draws/z/zarr.json"])
def test_damage_is_reported_and_never_read_as_draws(store, damage, name):
    damage(store / name)
    refused(store, lambda: mc.load(store)["z"], "damaged|not an mcframe store")
    refused(store, lambda: walk().run(30, store=store), "damaged|not an mcframe store")


def test_an_edited_manifest_is_reported(store):
    rewrite(store, lambda text: text.replace("[6, 20", "[6, 10"), signed=False)
    refused(store, lambda: mc.load(store), "checksum")


def test_a_trace_does_not_read_a_later_store_in_its_place(store):
    trace = mc.load(store)
    shutil.rmtree(store)
    walk().run(20, rng=2, store=store)
    with pytest.raises(mc.InputError, match="another run"):
        trace["z"]


@pytest.mark.parametrize(
    "name", ["this:s", "mcframe.cli:main", "mcframe.inputs.memory:Path", "Path"]
)
def test_a_store_cannot_name_a_class_from_elsewhere(name):
    with pytest.raises(MismatchError, match="which this program lacks"):
        CarryUnpacker(b"", ProgramObjects({})).unpack(
            {"object": {"class": name, "number": 0, "fields": {}}}
        )
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    "edit", [("core.state:State", "core.moved:State"), ('"platform"', '"other"')]
)
def test_private_state_that_was_altered_is_not_used(store, edit):
    rewrite(store, lambda text: text.replace(*edit))
    trace = walk().run(30, rng=1, store=store)
    np.testing.assert_array_equal(trace["z"][:, :20], walk().run(20, rng=1)["z"])
    assert trace.info["retuned_at"].tolist() == [20]


def test_a_store_cannot_point_outside_itself(store):
    rewrite(store, lambda text: text.replace("draws/z", "../z"))
    refused(store, lambda: mc.load(store), "not an array of a store")


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(mc.Error, match="needs zarr"):
        walk().run(5, store=tmp_path / "run")
    assert not files_of(tmp_path)
