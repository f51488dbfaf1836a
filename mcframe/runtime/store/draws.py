"""Appending a run's draws to the arrays of a store, one chunk at a time."""

import itertools
import re
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from mcframe.core.points import is_named
from mcframe.core.types import Array
from mcframe.runtime.recorder import Draws, Key, span
from mcframe.runtime.store import files
from mcframe.runtime.store.arrays import StoredArray
from mcframe.runtime.store.folder import Commit, Writer, entry_for

_CHUNK_BYTES = 2**18  # the mean size of the arrays' chunks
_ALL_CHUNKS_BYTES = (2**20, 2**24)  # the least and the most for one chunk of every array together
_SAFE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # not file names on Windows


class StoreRecorder:
    """Joins blocks in a store, and holds two chunks of them in memory.

    A draw that is once written never changes, so nothing here can spoil the last commit. A full
    chunk is written by another thread while the run goes on; all else waits for that thread first.

    Attributes:
        arrays: What is on the disk.
        seam: The length at which another release's draws end, if there are any.
    """

    def __init__(self, writer: Writer, axis: int) -> None:
        self.axis = axis
        self.arrays: dict[Key, StoredArray] = {}
        self.seam: int | None = None
        self._writer = writer
        self._named = False
        self._chunk = 0  # the length of each
        self._open: dict[Key, Array] = {}  # the chunks that are being filled
        self._length = self._written = 0
        self._saved = -1  # the length that Zarr has been told of
        # The number of draws that were written early, as the `tail` of `read`. The next block
        # begins with them again, and they are then skipped.
        self._ahead = 0
        self._background = ThreadPoolExecutor(1, "mcframe-store")
        self._in_flight: Future[None] | None = None

    def append(self, block: Draws, growth: float = 1) -> None:
        """Add a block. An array that it lacks is 0 there, or NaN if it is derived."""
        given = block.arrays()
        if not self._chunk:
            size = sum(a.itemsize * np.prod(np.delete(a.shape, self.axis)) for a in given.values())
            together = np.clip(_CHUNK_BYTES * len(given), *_ALL_CHUNKS_BYTES)
            self._named, self._chunk = is_named(block.draws), int(max(1, together // max(1, size)))
        for key, values in given.items():
            if key not in self._open or self._length == self.seam:
                self._ensure_array(key, values)
        end = next(iter(given.values())).shape[self.axis]
        start, self._ahead = self._ahead, max(0, self._ahead - end)
        while start < end:
            used = self._length % self._chunk
            count = min(end - start, self._chunk - used)
            source, place = (span(self.axis, at, at + count) for at in (start, used))
            for key, values in given.items():
                self._open[key][place] = values[source]
            start, self._length = start + count, self._length + count
            if used + count == self._chunk:
                self._wait()
                self._in_flight = self._background.submit(self._write, self._open, self._length)
                self._open = {key: self._blank(key, each) for key, each in self.arrays.items()}

    def read(self, tail: Draws | None = None) -> Draws | None:
        """All that was appended, and `tail`, as arrays in the store; or None.

        `tail` holds draws that the carry has not yet handed over.
        """
        if tail is not None:
            self.append(tail)
            self._ahead = next(iter(tail.arrays().values())).shape[self.axis]
        self._wait()
        if self._written < self._length:
            self._write(self._open, self._length)
        return Draws.from_arrays(self.arrays, named=self._named) if self.arrays else None

    def last(self) -> Draws:
        """The last draw, of a store that has one."""
        number, at = divmod(self._length - 1, self._chunk)
        ends = {
            k: next(a.chunks(number))[span(self.axis, at, at + 1)] for k, a in self.arrays.items()
        }
        return Draws.from_arrays(ends, named=self._named)

    def save(self) -> dict[str, Any]:
        """Put all that was appended on the disk, and say where it is."""
        self.read()
        if self._saved != self._length:
            with files.writing(self._writer.root):
                for array in self.arrays.values():
                    array.write_metadata(self._chunk)
            self._saved = self._length
        listed = [[*key, entry_for(each)] for key, each in self.arrays.items()]
        return {"named": self._named, "chunk": self._chunk, "ahead": self._ahead, "arrays": listed}

    def restore(self, commit: Commit, shape: tuple[int, int] | None = None) -> None:
        """Resume from what `save` gave, or from only the draws of a trace of this `shape`."""
        saved = commit.manifest["resume"]["recorded"]
        self._named, self._chunk = saved["named"], saved["chunk"]
        self._ahead = saved["ahead"] if shape is None else 0
        for group, name, entry in saved["arrays"]:
            found = commit.array(entry)
            # Another release may have grown the same sampler's trace along the other axis.
            self.axis = self.axis if self.arrays else found.axis
            if (found.axis, found.chunk_length()) != (self.axis, self._chunk):
                raise ValueError(f"{found.path} is cut into other chunks")
            found = found if shape is None else found.head(shape[self.axis])
            self._length = self._written = found.shape[self.axis]
            self._copy_into((group, name), found, found)

    def close(self) -> None:
        """Let any write end, before the store's lock is given up."""
        self._background.shutdown()

    def _wait(self) -> None:
        if self._in_flight is not None:
            self._in_flight.result()
            self._in_flight = None

    def _write(self, chunks: dict[Key, Array], end: int) -> None:
        number, last = divmod(end - 1, self._chunk)
        with files.writing(self._writer.root):
            for key, values in chunks.items():
                self.arrays[key] = self.arrays[key].with_chunk(number, values, last + 1)
        self._written = end

    def _blank(self, key: Key, array: StoredArray) -> Array:
        return np.full(
            array.head(self._chunk).shape, np.nan if key[0] == "derived" else 0, array.dtype
        )

    def _copy_into(self, key: Key, array: StoredArray, source: StoredArray | None) -> None:
        """Make `array` the one for `key`, with the values so far of `source`, or else blank."""
        blank = self._blank(key, array)
        self._open[key], count = blank, -(-self._length // self._chunk)
        # Full chunks that are in place, and have their checksums, need not be read.
        first = max(0, count - 1) if source is array and array.checksums is not None else 0
        chunks = itertools.repeat(blank, count) if source is None else source.chunks(first)
        for number, values in enumerate(chunks, first):
            used = min(self._chunk, self._length - number * self._chunk)
            array = array.with_chunk(
                number, values, used, write=source is None or source.path != array.path
            )
            if used < self._chunk:
                blank[span(self.axis, 0, used)] = values[span(self.axis, 0, used)]
        self.arrays[key] = array

    def _ensure_array(self, key: Key, like: Array) -> None:
        """Make sure that `key` has an array that can hold values such as `like`.

        Another release may have stored it with another dtype, which is widened, or with another
        shape, in which case the old array is kept under a new name.
        """
        self.read()
        old, dtype, writer = self.arrays.get(key), like.dtype, self._writer
        if old is not None and old.head(like.shape[self.axis]).shape != like.shape:
            aside = key[0], f"{key[1]}_before_{self.seam}"
            self.arrays[aside], self._open[aside] = self.arrays.pop(key), self._open.pop(key)
            old = None
        if old is not None and (dtype := np.result_type(old.dtype, dtype)) == old.dtype:
            return
        array = StoredArray(writer.root, self._path(*key), writer.run, self.axis, like.shape, dtype)
        with files.writing(writer.root):
            writer.create(array.head(0), self._chunk)
            self._copy_into(key, array.head(0), old)
        self._saved = -1

    def _path(self, group: str, name: str) -> str:
        """The path for a new array: its name if every file system takes that, or a number."""
        taken = {each.path.lower() for each in self.arrays.values()}
        safe = [name] if _SAFE_NAME.fullmatch(name) and not _DEVICE.fullmatch(name) else []
        names = itertools.chain(safe, map("_{}".format, itertools.count(len(taken))))
        return next(f"{group}/{each}" for each in names if f"{group}/{each}".lower() not in taken)
