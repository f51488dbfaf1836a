import json

import numpy as np
import pytest

from mcframe.runtime.store import generators
from mcframe.runtime.store.packing import Packer, Unpacker

TABLE = np.random.default_rng(0).standard_normal((6, 50, 40))


def round_trip(value):
    data = bytearray()
    text = json.dumps(Packer(data).pack(value), allow_nan=False)
    return Unpacker(bytes(data)).unpack(json.loads(text))


@pytest.mark.parametrize(
    "value",
    [
        [None, True, -0.0, 0.1 + 0.2, float("nan"), -float("inf"), -(2**100), 1j, "\0é\ud800"],
        (np.float64(1), np.float32(0.1), np.int8(3), np.True_, np.str_("a")),
        {"array": 1, (1, "a"): {2}, "": [frozenset(), slice(None, 2), range(3)]},
        [np.zeros((0, 3), "i2"), np.array(1.5), np.array(["a", "bc"]), np.ones(2, bool)],
    ],
)
def test_plain_data_comes_back_with_its_types(value):
    assert repr(round_trip(value)) == repr(value)


@pytest.mark.parametrize(
    "array",
    [
        TABLE,
        TABLE.T,
        TABLE.swapaxes(0, 1),
        TABLE[:, 3:30, :20],
        TABLE[0, :, 7],
        TABLE[0, ::-1, ::2],
        TABLE[:, :1, 2:],
        np.broadcast_to(TABLE[0, 0], (9, 40)),
    ],
)
def test_an_array_keeps_the_layout_on_which_its_sums_depend(array):
    copy = round_trip(array)
    np.testing.assert_array_equal(copy, array)
    for flag in ("C_CONTIGUOUS", "F_CONTIGUOUS", "WRITEABLE"):
        assert copy.flags[flag] == array.flags[flag]
    for compute in (np.sum, lambda a: a.sum(axis=-1), lambda a: a @ np.arange(a.shape[-1] + 0.0)):
        np.testing.assert_array_equal(compute(copy), compute(array))


def test_an_array_held_twice_is_stored_once():
    first, second = round_trip((TABLE, TABLE))
    assert first is second


def test_an_array_of_objects_is_never_unpacked():
    with pytest.raises(ValueError, match="object"):
        Unpacker(bytes(8)).unpack({"array": {"at": 0, "dtype": "O", "shape": [1]}})


def test_bytes_that_are_no_characters_are_not_unpacked_as_text():
    with pytest.raises(ValueError, match="not text"):
        Unpacker(b"\xff" * 4).unpack({"scalar": {"at": 0, "dtype": "<U1", "shape": []}})


def test_a_generator_is_moved_past_a_billion_spawns_without_making_them():
    rng = np.random.default_rng(1)
    generators.move(rng, (rng.bit_generator.state, 10**9))
    child = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(10**9,)))
    assert rng.spawn(1)[0].random() == child.random()
