"""The Zarr arrays of a store, whose chunks are read only if they are the committed ones.

Zarr's own reader would take a lost chunk for zeros, and its writer does not wait for the disk.
"""

import contextlib
import json
import math
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcframe.core.types import Array
from mcframe.inputs.extras import import_extra
from mcframe.inputs.memory import require_memory
from mcframe.runtime.recorder import span
from mcframe.runtime.store import files

METADATA = "zarr.json"
STATE = "state"
_ZSTD = {"level": -1, "checksum": True}


def _codec() -> Any:
    return import_extra("numcodecs", "store").Zstd(**_ZSTD)


@attrs.frozen(eq=False)
class StoredArray(NDArrayOperatorsMixin):
    """The start of an array in a store. It is read each time that it is used.

    Attributes:
        root: The store's folder.
        path: The array's folder within it.
        run: The identity of the run, which tells this store from a later one in its place.
        axis: The axis along which the array grows, and is cut into chunks.
        written: Its length there in the store, of which `shape` may show less.
        checksums: The CRC-32 of each chunk's values up to `written`. Format 1 has none.
    """

    root: Path
    path: str
    run: str
    axis: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    written: int = 0
    checksums: tuple[int, ...] | None = ()

    def head(self, length: int) -> Self:
        """The first `length` along the growing axis, still unread."""
        shape = (*self.shape[: self.axis], length, *self.shape[self.axis + 1 :])
        return attrs.evolve(self, shape=shape)

    def create(self, chunk: int) -> None:
        """Make the array's folder, empty, for chunks of this length."""
        shutil.rmtree(self.root / self.path, ignore_errors=True)
        (self.root / self.path).mkdir()
        self.write_metadata(chunk)

    def write_metadata(self, chunk: int) -> None:
        """Write Zarr's description of the array, and flush the array's folder to the disk."""
        files.replace(self.root / self.path / METADATA, json.dumps(self._metadata(chunk)).encode())
        files.sync_folder(self.root / self.path)

    def with_chunk(self, number: int, values: Array, used: int, *, write: bool = True) -> Self:
        """Write `values` as chunk `number`, and give the array that ends at its `used`."""
        values = np.ascontiguousarray(values, self.dtype.newbyteorder("<"))
        if write and values.size:
            files.replace(self._file(number), _codec().encode(values))
        end = number * values.shape[self.axis] + used
        checksums = (*(self.checksums or ())[:number], self._checksum(values, used))
        return attrs.evolve(self.head(end), written=end, checksums=checksums)

    def chunk_length(self) -> int:
        """The length of each chunk, from metadata that must be this array's."""
        with self._reading(self.root / self.path / METADATA) as content:
            found = json.loads(content)
            if found["attributes"]["run"] != self.run:
                raise ValueError("it belongs to another run")
            chunk = int(found["chunk_grid"]["configuration"]["chunk_shape"][self.axis])
            # The shape may be a later commit's. Format 1 has no names, and other words for codecs.
            free = ["shape"] + ["dimension_names", "codecs"] * ("dimension_names" not in found)
            if any(found[k] != v for k, v in self._metadata(chunk).items() if k not in free):
                raise ValueError("it describes another array")
        self._require_memory(self.head(chunk).shape)
        return chunk

    def chunks(self, first: int = 0) -> Iterator[Array]:
        """The whole chunks that `shape` reaches into, from the one numbered `first`."""
        chunk, codec = self.chunk_length(), _codec()
        for number in range(first, -(-self.shape[self.axis] // chunk)):
            values = np.zeros(self.head(chunk).shape, self.dtype.newbyteorder("<"))
            if values.size:
                with self._reading(self._file(number)) as content:
                    codec.decode(content, values)
                    found = self._checksum(values, self.written - number * chunk)
                    if self.checksums is not None and found != self.checksums[number]:
                        raise ValueError("it is not the chunk that was committed")
            yield values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        self._require_memory(self.shape)
        result, start = np.empty(self.shape, self.dtype), 0
        for values in self.chunks() if result.size else ():
            place = result[span(self.axis, start, start := start + values.shape[self.axis])]
            place[...] = values[span(self.axis, 0, place.shape[self.axis])]
        return np.asarray(result, dtype)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        read = (np.asarray(each) if isinstance(each, StoredArray) else each for each in inputs)
        return getattr(ufunc, method)(*read, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        return iter(np.asarray(self))

    def __getitem__(self, index: Any) -> Any:
        match index:
            case (slice(start=None, stop=None, step=None), slice(start=None, step=None) as part):
                if self.axis == 1:
                    return self.head(len(range(self.shape[1])[part]))
        return np.asarray(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if name in ("ndim", "size", "nbytes", "itemsize"):
            return getattr(np.broadcast_to(np.zeros((), self.dtype), self.shape), name)
        return getattr(np.asarray(self), name)

    def _require_memory(self, shape: tuple[int, ...]) -> None:
        require_memory(
            math.prod(shape) * self.dtype.itemsize,
            f"Reading {self.path} of shape {shape}",
            f"Read it in slices, with zarr.open_array({str(self.root / self.path)!r}, mode='r').",
        )

    def _file(self, number: int) -> Path:
        index = (str(number * (axis == self.axis)) for axis in range(len(self.shape)))
        return self.root / self.path / ".".join(["c", *index])

    def _checksum(self, values: Array, used: int) -> int:
        return zlib.crc32(np.ascontiguousarray(values[span(self.axis, 0, used)]).data)

    def _metadata(self, chunk: int) -> dict[str, Any]:
        group, name = self.path.split("/")
        own = [f"{name}_dim_{axis}" for axis in range(len(self.shape) - 2)]
        grid = {"chunk_shape": [max(1, length) for length in self.head(chunk).shape]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": self.dtype.type(0).item(),
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "zstd", "configuration": _ZSTD},
            ],
            "attributes": {"run": self.run},
            "dimension_names": [f"{name}_byte"] if group == STATE else ["chain", "draw", *own],
        }

    @contextlib.contextmanager
    def _reading(self, file: Path) -> Iterator[bytes]:
        try:
            yield file.read_bytes()
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
            ArithmeticError,
            RuntimeError,
        ) as error:
            raise files.damaged(self.root, f"{file.relative_to(self.root)}: {error}") from error
