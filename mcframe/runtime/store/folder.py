"""A store's folder and its manifest. A commit is the atomic replacement of that manifest."""

import contextlib
import json
import os
import platform
import re
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import scipy

from mcframe.core.errors import InputError
from mcframe.core.version import __version__
from mcframe.inputs.extras import import_extra
from mcframe.runtime.store import files
from mcframe.runtime.store.arrays import METADATA, STATE, StoredArray

FORMAT = 2
_LOCK = "writer.lock"
_GROUP = {"zarr_format": 3, "node_type": "group"}
_CHUNK = 2**22  # bytes of the state
_ARRAY_PATH = re.compile(rf"(draws|stats|derived|weights|{STATE})/[A-Za-z0-9_]+")
_IGNORED_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".ipynb_checkpoints"}
# As in s3://bucket, which Path makes s3:/bucket, and in simplecache::bucket. C:/ is a drive.
_URL = re.compile(r"(^|[/\\:])[A-Za-z][\w+.-]+:[/\\]|^[A-Za-z][\w+.-]+::")


def as_path(path: Any) -> Path:
    """The absolute path of a store, which outlasts a change of the working folder."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if isinstance(text, str) and text and "\0" not in text:
        root = Path(os.path.expanduser(text)).absolute()
        if not _URL.search(text) or os.path.isdir(root):
            return root
    raise InputError(
        f"A store must be the path of a local or mounted folder, such as 'run.zarr', not {path!r}."
    )


def versions() -> dict[str, str]:
    """The libraries that write a store."""
    return {
        "mcframe": __version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "zarr": import_extra("zarr", "store").__version__,
        "python": platform.python_version(),
    }


def entry_for(array: StoredArray) -> dict[str, Any]:
    """The inverse of `Commit.array`."""
    shape = list(array.shape)
    return {"path": array.path, "axis": array.axis, "shape": shape, "dtype": array.dtype.name}


@attrs.frozen
class Commit:
    """A store's folder, with the manifest that it had at one moment."""

    root: Path
    manifest: dict[str, Any]

    def array(self, entry: Any) -> StoredArray:
        """The array that an entry of the manifest describes."""
        path, axis, dtype = entry["path"], entry["axis"], np.dtype(str(entry["dtype"]))
        shape = tuple(int(length) for length in entry["shape"])
        if not _ARRAY_PATH.fullmatch(path) or dtype.kind not in "biuf" or min(shape) < 0:
            raise ValueError(f"{entry!r:.200} is not an array of a store")
        array = StoredArray(self.root, path, self.manifest["run"], (0, 1).index(axis), shape, dtype)
        # NumPy's own objections to the shape are met here, and not when the array is read.
        np.broadcast_to(np.zeros((), dtype), shape)
        if self.manifest["format_version"] == 1:
            return attrs.evolve(array, written=shape[axis], checksums=None)
        chunks = self.manifest["chunks"][path]
        checksums = np.frombuffer(bytes.fromhex(chunks["checksums"]), ">u4").tolist()
        if chunks["length"] < shape[axis]:
            raise ValueError(f"{path} is longer than was committed")
        return attrs.evolve(array, written=int(chunks["length"]), checksums=tuple(checksums))

    def state(self, size: int | None = None) -> bytes:
        """The bytes of the packed arrays, or the first `size` of them."""
        if self.manifest["state"] is None or size == 0:
            return b""
        state = self.array(self.manifest["state"])
        return np.asarray(state if size is None else state.head(min(size, len(state)))).tobytes()


def last_commit(root: Path) -> Commit | None:
    """The store's last commit, or None if a new store may be made at `root`.

    A path that holds anything else is an `InputError`.
    """
    try:
        text = (root / METADATA).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        if not root.exists() or _is_vacant(root):
            return None
        # A writer may have made its first commit meanwhile.
        if (root / METADATA).is_file():
            return last_commit(root)
        raise _not_a_store(root) from None
    except OSError as error:
        raise InputError(f"The store at {str(root)!r} cannot be read: {error}.") from error
    with files.reading(root):
        group = json.loads(text)
        attributes = group.get("attributes") if isinstance(group, dict) else None
        if not isinstance(attributes, dict) or "mcframe" not in attributes:
            raise _not_a_store(root)
        manifest = attributes["mcframe"]
        if manifest["format_version"] > FORMAT:
            raise InputError(
                f"The store at {str(root)!r} has format version {manifest['format_version']}, "
                f"which is newer than the {FORMAT} that mcframe {__version__} reads. Upgrade it."
            )
        if manifest.pop("checksum") != _checksum(manifest):
            raise ValueError(f"{METADATA} does not match its checksum")
    return Commit(root, manifest)


@attrs.define
class Writer:
    """The one process that may commit to a store.

    Attributes:
        run: The identity of the run.
        refusal: Why nothing can be written, if the store is read-only.
    """

    root: Path
    last: Commit | None
    run: str
    refusal: files.WriteError | None = None

    def require_access(self) -> None:
        """Raise if the store is read-only."""
        if self.refusal:
            raise self.refusal

    def create(self, array: StoredArray, chunk: int) -> None:
        """Make the folder of a new array, and its group."""
        self.require_access()
        group = (self.root / array.path).parent
        if not (group / METADATA).exists():
            group.mkdir(exist_ok=True)
            _write_json(group / METADATA, _GROUP)
            files.sync_folder(self.root)
        array.create(chunk)
        files.sync_folder(group)

    def commit(
        self, content: dict[str, Any], data: bytearray, arrays: Iterable[StoredArray]
    ) -> None:
        """Make `content`, with its `arrays` and the packed ones in `data`, what the store holds."""
        self.require_access()
        number = self.last.manifest["commit"] + 1 if self.last else 0
        with files.writing(self.root):
            state = [self._write_state(f"{STATE}/{number}", data)] if data else []
            chunks = {
                each.path: {
                    "length": each.written,
                    "checksums": np.array(each.checksums, ">u4").tobytes().hex(),
                }
                for each in (*arrays, *state)
            }
            head = {"format_version": FORMAT, "versions": versions(), "run": self.run}
            entry = entry_for(state[0]) if state else None
            manifest = {**head, "commit": number, "state": entry, "chunks": chunks, **content}
            signed = {**manifest, "checksum": _checksum(manifest)}
            _write_json(self.root / METADATA, {**_GROUP, "attributes": {"mcframe": signed}})
            files.sync_folder(self.root)
            self.last = Commit(self.root, manifest)
            self._delete_all_but(chunks)

    def _write_state(self, path: str, data: bytearray) -> StoredArray:
        values, chunk = np.frombuffer(data, np.uint8), min(len(data), _CHUNK)
        array = StoredArray(self.root, path, self.run, 0, values.shape, values.dtype)
        self.create(array, chunk)
        for number, start in enumerate(range(0, len(data), chunk)):
            part = values[start : start + chunk]
            array = array.with_chunk(number, np.pad(part, (0, chunk - len(part))), len(part))
        files.sync_folder(self.root / path)
        return array

    def _delete_all_but(self, kept: dict[str, Any]) -> None:
        """Remove earlier states, and this run's arrays that were replaced or never committed."""
        for folder in list(self.root.glob("*/*/")):
            path = folder.relative_to(self.root).as_posix()
            with contextlib.suppress(OSError):
                if path in kept or not _ARRAY_PATH.fullmatch(path):
                    continue
                if path.startswith(STATE) or self.run.encode() in (folder / METADATA).read_bytes():
                    shutil.rmtree(folder)


@contextlib.contextmanager
def open_to_write(root: Path) -> Iterator[Writer]:
    """Lock a store, or a folder in which to make one. A read-only store needs no lock."""
    versions()
    # Once before the lock, so that a folder which is refused is not touched.
    last, refusal = last_commit(root), None
    with contextlib.ExitStack() as stack:
        try:
            with files.writing(root):
                (root / STATE).mkdir(parents=True, exist_ok=True)
            stack.enter_context(files.locked(root / STATE / _LOCK, root))
            last = last_commit(root)
        except files.WriteError as error:
            refusal = error
        with files.reading(root):
            run = str(last.manifest["run"]) if last else uuid.uuid4().hex
        yield Writer(root, last, run, refusal)


def _is_vacant(root: Path) -> bool:
    """Whether a folder is empty, but for what a writer makes before its first commit."""
    if not root.is_dir():
        return False
    names = {entry.name for entry in root.iterdir()} - _IGNORED_FILES - {METADATA + files.PARTIAL}
    if names == {STATE} and (root / STATE).is_dir():
        return all(entry.name == _LOCK for entry in (root / STATE).iterdir())
    return not names


def _not_a_store(root: Path) -> InputError:
    what = "holds other files" if root.is_dir() else "is a file"
    return InputError(
        f"{str(root)!r} is not an mcframe store: it {what}, and was left untouched. Give the "
        "folder of an earlier run, or for a new run a folder that is empty or does not exist."
    )


def _checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True, separators=(",", ":")).encode())


def _write_json(path: Path, content: Any) -> None:
    files.replace(path, json.dumps(content, allow_nan=False).encode() + b"\n")
