"""The Zarr arrays of a store."""

import json
import math
import shutil
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mcframe.core.extras import import_extra
from mcframe.core.memory import require_memory
from mcframe.core.types import Array
from mcframe.runtime.recorder import span
from mcframe.runtime.store import files

METADATA = "zarr.json"
_CODECS = ["bytes", "zstd"]


def import_zarr() -> Any:
    """The `zarr` package."""
    return import_extra("zarr", "store")


class _Folder(MutableMapping[str, Any]):
    """One array's files. Zarr's own local store does not wait for a write to reach the disk."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._buffer = import_extra("zarr.buffer", "store").default_buffer_prototype().buffer

    def __getitem__(self, key: str) -> Any:
        try:
            return self._buffer.from_bytes((self._path / key).read_bytes())
        except FileNotFoundError:
            raise KeyError(key) from None

    def __setitem__(self, key: str, value: Any) -> None:
        files.replace(self._path / key, value.as_numpy_array())

    def __delitem__(self, key: str) -> None:
        (self._path / key).unlink(missing_ok=True)

    def __iter__(self) -> Iterator[str]:
        return (entry.name for entry in self._path.iterdir())

    def __len__(self) -> int:
        return sum(1 for _ in self)


def create(path: Path, like: Array, axis: int, length: int, chunk: int, run: str) -> Any:
    """A new array of `length` along `axis`, and otherwise shaped as `like`, for the run `run`."""
    zarr = import_zarr()
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir()
    shape, chunks = list(like.shape), [max(1, each) for each in like.shape]
    shape[axis], chunks[axis] = length, chunk
    return zarr.create_array(
        zarr.storage.MemoryStore(_Folder(path)),
        shape=tuple(shape),
        chunks=tuple(chunks),
        dtype=like.dtype,
        fill_value=0,
        compressors=zarr.codecs.ZstdCodec(level=-1, checksum=True),
        chunk_key_encoding={"name": "default", "separator": "."},
        attributes={"run": run},
        zarr_format=3,
        config={"write_empty_chunks": True, "order": "C"},
    )


@attrs.frozen(eq=False)
class StoredArray(NDArrayOperatorsMixin):
    """The committed part of an array in a store. It is read each time that it is used.

    Attributes:
        root: The store's folder.
        path: The array's folder within it.
        run: The identity of the run, which tells this store from a later one in its place.
        axis: The axis along which the array grows.
    """

    root: Path
    path: str
    run: str
    axis: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def open(self, *, read_only: bool = True) -> Any:
        """The Zarr array, once it is known to be whole."""
        zarr, folder = import_zarr(), self.root / self.path
        try:
            self._inspect(folder)
            store = zarr.storage.MemoryStore(_Folder(folder), read_only=read_only)
            array = zarr.open_array(store, mode="r" if read_only else "r+", zarr_format=3)
        except (OSError, ValueError, LookupError, TypeError, ArithmeticError) as error:
            raise files.damaged(self.root, f"{self.path}: {error}") from error
        return array if read_only else array.with_config({"write_empty_chunks": True, "order": "C"})

    def read(self, start: int) -> Array:
        """The values from `start` on, along the growing axis."""
        array, end = self.open(), self.shape[self.axis]
        try:
            values: Array = array[span(self.axis, start, end)]
            if (values.shape, values.dtype) != (self.head(end - start).shape, self.dtype):
                raise ValueError(f"it is {array.dtype} of shape {array.shape}")
        except (OSError, ValueError, RuntimeError) as error:
            raise files.damaged(self.root, f"{self.path}: {error}") from error
        return values

    def head(self, length: int) -> Self:
        """The first `length` along the growing axis, still unread."""
        shape = list(self.shape)
        shape[self.axis] = length
        return attrs.evolve(self, shape=tuple(shape))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        require_memory(
            math.prod(self.shape) * self.dtype.itemsize,
            f"Reading {self.path} of shape {self.shape}",
            f"Read it in slices, with zarr.open_array({str(self.root / self.path)!r}, mode='r').",
        )
        return np.asarray(self.read(0), dtype)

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

    def _inspect(self, folder: Path) -> None:
        """Zarr would load any codec that a file names, and read a lost chunk as zeros."""
        metadata = json.loads((folder / METADATA).read_bytes())
        if metadata["attributes"]["run"] != self.run:
            raise ValueError("it belongs to another run")
        if [codec["name"] for codec in metadata["codecs"]] != _CODECS:
            raise ValueError(f"its codecs are not {_CODECS}")
        if metadata["chunk_key_encoding"]["configuration"]["separator"] != ".":
            raise ValueError("its chunks are named in another way")
        chunk = metadata["chunk_grid"]["configuration"]["chunk_shape"][self.axis]
        present = {entry.name for entry in folder.iterdir()}
        index = ["0"] * len(self.shape)
        for number in range(-(-self.shape[self.axis] // chunk) if all(self.shape) else 0):
            index[self.axis] = str(number)
            if (name := ".".join(["c", *index])) not in present:
                raise ValueError(f"its chunk {name} is missing")
