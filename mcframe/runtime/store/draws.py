"""Where a stored run's draws gather."""

import re
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from mcframe.core.points import is_named
from mcframe.core.types import Array
from mcframe.runtime.recorder import Block, Key, Recorder, span
from mcframe.runtime.store import arrays, files
from mcframe.runtime.store.arrays import StoredArray
from mcframe.runtime.store.folder import Writer, entry_for, stored_array

_CHUNK_BYTES = 2**18  # the mean size of the arrays' chunks
_SLAB_BYTES = (2**20, 2**24)  # the least and the most for one chunk of every array together
_SAFE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # not file names on Windows


class StoreRecorder:
    """Joins blocks in a store, and holds two chunks of them in memory.

    Draws are only ever added beyond the last commit, so nothing here can spoil it. A full chunk is
    written by another thread while the run goes on; all else waits for that thread first.
    """

    def __init__(self, writer: Writer, axis: int) -> None:
        self.axis = axis
        self._writer = writer
        self._chunk = 0  # the length of each
        self._sealed = 0  # the length that is in full chunks, which are never written again
        self._open_chunk, self._spare = Recorder(axis), Recorder(axis)
        self._written = 0
        self._named = False
        self._stored: dict[Key, StoredArray] = {}
        self._arrays: dict[Key, Any] = {}
        self._unsettled = False
        self._background = ThreadPoolExecutor(1, "mcframe-store")
        self._in_flight: Future[int] | None = None

    def append(self, block: Block, expected: int) -> None:
        """Add a block. `expected` is the length that the run is heading for."""
        rest = self._fill(block)
        while self._open_chunk.length == self._chunk and (full := self._open_chunk.read()):
            self._wait()
            self._in_flight = self._background.submit(self._write, self._sealed, full)
            self._sealed = self._written = self._sealed + self._chunk
            self._spare.clear()
            self._open_chunk, self._spare = self._spare, self._open_chunk
            rest = None if rest is None else self._fill(rest)

    def read(self, tail: Block | None = None) -> Block | None:
        """All that was appended, as arrays in the store, or None.

        `tail` is shown after it, without being appended: later blocks are written over it.
        """
        held = self._open_chunk.length
        rest = None if tail is None else self._fill(tail)
        end = self._write_open_chunk()
        if rest is not None:
            end = self._write(end, rest)
        self._open_chunk.length, self._written = held, self._sealed + held
        if not self._stored:
            return None
        shown = {key: array.head(end) for key, array in self._stored.items()}
        return Block.from_arrays(shown, named=self._named)

    def save(self) -> dict[str, Any]:
        """Put all that was appended on the disk, and say where it is."""
        end = self._write_open_chunk()
        if self._unsettled:
            folders = [self._writer.root / array.path for array in self._stored.values()]
            for folder in {*folders, *(each.parent for each in folders)}:
                files.settle(folder)
            self._unsettled = False
        listed = [[*key, entry_for(each.head(end))] for key, each in self._stored.items()]
        return {"named": self._named, "chunk": self._chunk, "arrays": listed}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `save` gave."""
        self._named, self._chunk, last = saved["named"], saved["chunk"], {}
        for group, name, entry in saved["arrays"]:
            key, array = (group, name), stored_array(self._writer.root, self._writer.run, entry)
            self._stored[key], self._arrays[key] = array, array.open(read_only=False)
            self._written = array.shape[self.axis]
            self._sealed = self._written // self._chunk * self._chunk
            last[key] = array.read(self._sealed)
        if last:
            self._fill(Block.from_arrays(last, named=self._named))

    def close(self) -> None:
        """Let any write end, before the store's lock is given up."""
        self._background.shutdown()

    def _wait(self) -> None:
        if self._in_flight is not None:
            self._in_flight.result()
            self._in_flight = None

    def _fill(self, block: Block) -> Block | None:
        """Copy as much as fits into the open chunk, and give the rest."""
        given = block.arrays()
        if not self._chunk:
            size = sum(a.itemsize * np.prod(np.delete(a.shape, self.axis)) for a in given.values())
            slab = np.clip(_CHUNK_BYTES * len(given), *_SLAB_BYTES)
            self._named, self._chunk = is_named(block.draws), int(max(1, slab // max(1, size)))
        room, length = self._chunk - self._open_chunk.length, self._length(block)

        def part(start: int, end: int) -> Block:
            cut = {key: array[span(self.axis, start, end)] for key, array in given.items()}
            return Block.from_arrays(cut, named=self._named)

        if self._spare.read() is None:
            # Both are allocated at once, so that a long run needs no more memory than a short one.
            self._spare.append(part(0, 1), self._chunk)
        self._open_chunk.append(part(0, room), self._chunk)
        return part(room, length) if length > room else None

    def _length(self, block: Block) -> int:
        return int(next(iter(block.arrays().values())).shape[self.axis])

    def _write_open_chunk(self) -> int:
        self._wait()
        end = self._sealed + self._open_chunk.length
        if end > self._written and (block := self._open_chunk.read()) is not None:
            self._written = self._write(self._sealed, block)
        return end

    def _write(self, start: int, block: Block) -> int:
        """Write from `start` on, and give the end. An array that the block lacks is 0 there."""
        given, end = block.arrays(), start + self._length(block)
        self._unsettled = True
        with files.writing(self._writer.root):
            for key, values in given.items():
                if key not in self._arrays:
                    self._create(key, np.asarray(values), start, end)
            for key, array in self._arrays.items():
                if array.shape[self.axis] < end:
                    array.resize(self._stored[key].head(end).shape)
                array[span(self.axis, start, end)] = given.get(key, 0)
        return end

    def _create(self, key: Key, like: Array, start: int, end: int) -> None:
        writer, path = self._writer, self._path(*key)
        writer.make_group(key[0])
        array = arrays.create(writer.root / path, like, self.axis, end, self._chunk, writer.run)
        if start:
            array[span(self.axis, 0, start)] = 0
        self._arrays[key] = array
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
