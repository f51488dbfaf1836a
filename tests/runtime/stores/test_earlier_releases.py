"""The programs of an earlier release still return, extend and resume the stores that they wrote."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

import mcframe as mc
from tests.runtime.runs import assert_same
from tests.runtime.stores.programs import run
from tests.runtime.stores.write import digest

pytestmark = pytest.mark.filterwarnings("ignore::mcframe.core.errors.ConvergenceWarning")
HERE = Path(__file__).parent
STORES = {
    f"{path.stem}/{store}": expected
    for path in sorted(HERE.glob("*.json"))
    for store, expected in json.loads(path.read_text()).items()
}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    for path in HERE.glob("*.json"):
        with tarfile.open(path.with_suffix(".tar.xz")) as archive:
            archive.extractall(folder / path.stem, filter="data")
    return folder


@pytest.mark.parametrize("key", STORES)
def test_the_same_program_keeps_every_draw_and_goes_on(key, unpacked):
    _, name, stage = key.split("/")
    store = unpacked / key
    before = mc.load(store)
    assert digest(before) == STORES[key]
    if stage == "finished":
        assert digest(run(name, store=store)) == STORES[key]
    after = run(name, more=2, store=store)
    assert np.prod(after.shape) > 0
    assert_same(mc.load(store), after)
