"""Where a stored run's draws gather."""

import re
from typing import Any

import numpy as np

from mcframe.core.points import is_named
from mcframe.core.types import Array
from mcframe.runtime.recorder import Block, Key, Recorder
from mcframe.runtime.store import arrays, files
from mcframe.runtime.store.arrays import StoredArray, span
from mcframe.runtime.store.folder import Writer, entry_for, stored_array

_CHUNK_BYTES = 2**18  # the mean size of the arrays' chunks
_SLAB_BYTES = (2**20, 2**24)  # the least and the most for one chunk of every array together
_SAFE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # not file names on Windows


class StoreRecorder:
    """Joins blocks in a store, and holds about one chunk of them in memory.

    Draws are only ever added beyond the last commit, so nothing here can spoil it.

    Attributes:
        failed: Whether a write broke off, after which nothing more may be committed.
    """

    def __init__(self, writer: Writer, axis: int) -> None:
        self.axis = axis
        self.failed = False
        self._writer = writer
        self._written = 0
        self._chunk = 0
        self._named = False
        self._pending = Recorder(axis)
        self._stored: dict[Key, StoredArray] = {}
        self._open: dict[Key, Any] = {}
        self._unsettled = False

    def append(self, block: Block, expected: int) -> None:
        """Add a block. `expected` is the length that the run is heading for."""
        self._measure(block)
        self._pending.append(block, 2 * self._chunk)
        end = (self._written + self._pending.length) // self._chunk * self._chunk
        if end > self._written:
            self._drain(end - self._written)

    def read(self, tail: Block | None = None) -> Block | None:
        """All that was appended, as arrays in the store, or None.

        `tail` is shown after it, without being appended: later blocks are written over it.
        """
        self._drain(self._pending.length)
        end = self._written
        if tail is not None:
            self._measure(tail)
            end = self._write(tail.arrays())
        if not self._stored:
            return None
        shown = {key: array.head(end) for key, array in self._stored.items()}
        return Block.from_arrays(shown, named=self._named)

    def save(self) -> dict[str, Any]:
        """Put all that was appended on the disk, and say where it is."""
        self._drain(self._pending.length)
        if self._unsettled:
            folders = [self._writer.root / array.path for array in self._stored.values()]
            for folder in {*folders, *(each.parent for each in folders)}:
                files.settle(folder)
            self._unsettled = False
        listed = [[*key, entry_for(each.head(self._written))] for key, each in self._stored.items()]
        return {"named": self._named, "chunk": self._chunk, "arrays": listed}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `save` gave."""
        self._named, self._chunk = saved["named"], saved["chunk"]
        for group, name, entry in saved["arrays"]:
            array = stored_array(self._writer.root, self._writer.run, entry)
            self._stored[group, name], self._open[group, name] = array, array.open(read_only=False)
            self._written = array.shape[self.axis]
            # The last chunk is about to be added to, so damage to it should show now.
            array.read(max(0, self._written - 1))

    def _measure(self, block: Block) -> None:
        if self._chunk:
            return
        found = list(block.arrays().values())
        size = sum(a.itemsize * np.prod(np.delete(a.shape, self.axis)) for a in found)
        slab = np.clip(_CHUNK_BYTES * len(found), *_SLAB_BYTES)
        self._named, self._chunk = is_named(block.draws), int(max(1, slab // max(1, size)))

    def _drain(self, length: int) -> None:
        """Write the first `length` of what is pending."""
        block = self._pending.read()
        if block is None or not length:
            return
        held, rest = block.arrays(), span(self.axis, length, self._pending.length)
        end = self._write({key: a[span(self.axis, 0, length)] for key, a in held.items()})
        pending = Recorder(self.axis)
        if length < self._pending.length:
            left = Block.from_arrays({key: a[rest] for key, a in held.items()}, named=self._named)
            pending.append(left, 2 * self._chunk)
        self._written, self._pending = end, pending

    def _write(self, given: dict[Key, Array]) -> int:
        """Write after what is written, and give the end. An array that is not given is 0 there."""
        end: int = self._written + next(iter(given.values())).shape[self.axis]
        self._unsettled = self.failed = True
        with files.writing(self._writer.root):
            for key, values in given.items():
                if key not in self._open:
                    self._create(key, np.asarray(values), end)
            for key, array in self._open.items():
                if array.shape[self.axis] < end:
                    array.resize(self._stored[key].head(end).shape)
                array[span(self.axis, self._written, end)] = given.get(key, 0)
        self.failed = False
        return end

    def _create(self, key: Key, like: Array, length: int) -> None:
        writer, path = self._writer, self._path(*key)
        writer.make_group(key[0])
        array = arrays.create(writer.root / path, like, self.axis, length, self._chunk, writer.run)
        if self._written:
            array[span(self.axis, 0, self._written)] = 0
        self._open[key] = array
        self._stored[key] = StoredArray(
            writer.root, path, writer.run, self.axis, like.shape, like.dtype
        )

    def _path(self, group: str, name: str) -> str:
        """The name itself where every file system would take it, and else a number."""
        path = f"{group}/{name}"
        taken = any(path.lower() == each.path.lower() for each in self._stored.values())
        if taken or not _SAFE_NAME.fullmatch(name) or _DEVICE.fullmatch(name):
            return f"{group}/_{len(self._stored)}"
        return path
