"""A store's folder, and the manifest whose replacement is a commit."""

import contextlib
import json
import os
import platform
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import scipy

from mcframe.core.errors import InputError
from mcframe.core.version import __version__
from mcframe.runtime.store import arrays, files
from mcframe.runtime.store.arrays import METADATA, StoredArray

FORMAT = 1
GROUPS = ("draws", "stats", "weights")
STATE = "state"
_LOCK = "writer.lock"
_GROUP = {"zarr_format": 3, "node_type": "group"}
_CHUNK = 2**22  # bytes of the state
_INSIDE = re.compile(rf"({'|'.join([*GROUPS, STATE])})/[A-Za-z0-9_]+")
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found", ".ipynb_checkpoints"}

Manifest = dict[str, Any]


def as_path(path: Any) -> Path:
    """The absolute path of a store, which outlasts a change of the working folder."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text or re.match(r"\w\w+://", text):
        raise InputError(
            f"A store must be the path of a local or mounted folder, such as 'run.zarr', not "
            f"{path!r}."
        )
    return Path(os.path.expanduser(text)).absolute()


def versions() -> dict[str, str]:
    """The libraries that write a store."""
    return {
        "mcframe": __version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "zarr": arrays.import_zarr().__version__,
        "python": platform.python_version(),
    }


@contextlib.contextmanager
def reading(root: Path) -> Iterator[None]:
    """Report a manifest that does not hold what it should as damage."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise files.damaged(root, f"{type(error).__name__}: {error}") from error


def read_manifest(root: Path) -> Manifest | None:
    """The last commit, or None where a store may be made. Anything else is refused."""
    try:
        text = (root / METADATA).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        if not root.exists() or _is_vacant(root):
            return None
        # A writer may have made its first commit meanwhile.
        if (root / METADATA).is_file():
            return read_manifest(root)
        raise _not_a_store(root) from None
    except OSError as error:
        raise InputError(f"The store at {str(root)!r} cannot be read: {error}.") from error
    with reading(root):
        group = json.loads(text)
        attributes = group.get("attributes") if isinstance(group, dict) else None
        if not isinstance(attributes, dict) or "mcframe" not in attributes:
            raise _not_a_store(root)
        manifest: Manifest = attributes["mcframe"]
        if manifest["format_version"] > FORMAT:
            raise InputError(
                f"The store at {str(root)!r} has format version {manifest['format_version']}, "
                f"which is newer than the {FORMAT} that mcframe {__version__} reads. "
                "Upgrade: pip install --upgrade mcframe"
            )
        if manifest.pop("checksum") != _checksum(manifest):
            raise files.damaged(root, f"{METADATA} does not match its checksum")
    return manifest


def stored_array(root: Path, run: str, entry: Any) -> StoredArray:
    """The array that an entry of a manifest describes."""
    if not _INSIDE.fullmatch(entry["path"]):
        raise ValueError(f"{entry['path']!r} is not an array of a store")
    shape = tuple(int(length) for length in entry["shape"])
    return StoredArray(root, entry["path"], run, entry["axis"], shape, np.dtype(entry["dtype"]))


def entry_for(array: StoredArray) -> dict[str, Any]:
    """The inverse of `stored_array`."""
    shape = list(array.shape)
    return {"path": array.path, "axis": array.axis, "shape": shape, "dtype": array.dtype.name}


def read_state(root: Path, manifest: Manifest, size: int | None = None) -> bytes:
    """The bytes of a commit's packed arrays, or the first `size` of them."""
    if manifest["state"] is None or size == 0:
        return b""
    state = stored_array(root, manifest["run"], manifest["state"])
    return np.asarray(state if size is None else state.head(size)).tobytes()


@attrs.define
class Writer:
    """The one process that may commit to a store.

    Attributes:
        root: The store's folder.
        last: The last commit, if there is one.
        run: The identity of the run.
    """

    root: Path
    last: Manifest | None
    run: str

    def commit(self, content: Manifest, data: bytes | bytearray) -> None:
        """Make `content`, with the packed arrays in `data`, what the store holds."""
        number = self.last["commit"] + 1 if self.last else 0
        with files.writing(self.root):
            state = self._write_state(f"{STATE}/{number}", data) if data else None
            head = {"format_version": FORMAT, "versions": versions(), "run": self.run}
            manifest = {**head, "commit": number, "state": state, **content}
            signed = {**manifest, "checksum": _checksum(manifest)}
            _write_json(self.root / METADATA, {**_GROUP, "attributes": {"mcframe": signed}})
            files.settle(self.root)
            self.last = manifest
            for old in (self.root / STATE).iterdir():
                if old.name.isdecimal() and old.name != str(number):
                    shutil.rmtree(old, ignore_errors=True)

    def make_group(self, name: str) -> None:
        """Make sure of one of the store's groups."""
        if not (self.root / name / METADATA).exists():
            (self.root / name).mkdir(exist_ok=True)
            _write_json(self.root / name / METADATA, _GROUP)
            files.settle(self.root)

    def _write_state(self, path: str, data: bytes | bytearray) -> dict[str, Any]:
        values = np.frombuffer(data, np.uint8)
        self.make_group(STATE)
        size = len(values)
        arrays.create(self.root / path, values, 0, size, min(size, _CHUNK), self.run)[:] = values
        files.settle(self.root / path)
        files.settle(self.root / STATE)
        return entry_for(StoredArray(self.root, path, self.run, 0, values.shape, values.dtype))


@contextlib.contextmanager
def open_to_write(root: Path) -> Iterator[Writer]:
    """Lock a store, or a folder in which to make one."""
    arrays.import_zarr()
    # Once before the lock, so that a folder which is refused is not touched.
    read_manifest(root)
    with files.writing(root):
        (root / STATE).mkdir(parents=True, exist_ok=True)
    with files.locked(root / STATE / _LOCK, root):
        last = read_manifest(root)
        with reading(root):
            run = last["run"] if last else uuid.uuid4().hex
        yield Writer(root, last, run)


def _is_vacant(root: Path) -> bool:
    """Whether a folder is empty, but for what a writer makes before its first commit."""
    if not root.is_dir():
        return False
    names = {entry.name for entry in root.iterdir()} - _LITTER - {METADATA + files.PARTIAL}
    if names == {STATE} and (root / STATE).is_dir():
        return all(entry.name == _LOCK for entry in (root / STATE).iterdir())
    return not names


def _not_a_store(root: Path) -> InputError:
    what = "holds other files" if root.is_dir() else "is a file"
    return InputError(
        f"{str(root)!r} is not an mcframe store: it {what}, and was left untouched. Give the "
        "folder of an earlier run, or for a new run a folder that is empty or does not exist."
    )


def _checksum(manifest: Manifest) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True, separators=(",", ":")).encode())


def _write_json(path: Path, content: Any) -> None:
    files.replace(path, json.dumps(content, allow_nan=False).encode() + b"\n")
