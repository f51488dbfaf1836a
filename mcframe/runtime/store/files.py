"""Writing files so that a kill, a power cut or a full disk leaves the old one or the new one."""

import contextlib
import os
import shutil
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from mcframe.core.errors import Error, InputError, SamplingError
from mcframe.inputs.memory import format_bytes

PARTIAL = ".partial"
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)
_LIBRARIES = {"mcframe", "numpy", "scipy", "attr", *sys.stdlib_module_names}
_locks: set[IO[bytes]] = set()


class WriteError(SamplingError, OSError):
    """A store could not be written to."""


class DamagedStoreError(InputError):
    """A store's files are not as they were written."""


def damaged(path: Path, problem: object) -> DamagedStoreError:
    """The error for a store that cannot be read."""
    return DamagedStoreError(
        f"The store at {str(path)!r} is damaged, or has been moved or replaced: {problem}. Restore "
        "the whole folder from a copy, or start again in another folder."
    )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report an error from malformed contents as a damaged store. One from a user's code passes."""
    try:
        yield
    except Error:
        raise
    except _MALFORMED as error:
        frames = traceback.walk_tb(error.__traceback__)
        packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames}
        if packages - _LIBRARIES:
            raise
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def require_room(path: Path, draws: int, size: int) -> None:
    """Refuse `draws` of `size` bytes each if the disk has no room for them."""
    free = shutil.disk_usage(next(filter(os.path.exists, (path, *path.parents)))).free
    # Some mounted file systems report no room at all.
    if 0 < free < draws * size:
        raise InputError(
            f"{draws:,} draws would take {format_bytes(draws * size)} before compression, and the "
            f"disk of {str(path)!r} has {format_bytes(free)} free. Take fewer draws, thin them, or "
            "choose another disk."
        )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` into a `WriteError` that names the store and says what to do."""
    try:
        yield
    except OSError as error:
        if isinstance(error, WriteError):
            raise
        explained = WriteError(
            f"The store at {str(path)!r} could not be written: {error}. It still holds its last "
            "commit. Make room or fix the permissions, and run the program again to resume."
        )
        explained.errno = error.errno
        raise explained from error


def replace(path: Path, content: Any) -> None:
    """Replace the file's bytes with `content` atomically."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def sync_folder(folder: Path) -> None:
    """Flush the folder's entries to the disk, if possible, so that they survive a power cut."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def locked(path: Path, store: Path) -> Iterator[None]:
    """Hold the store's exclusive lock. The system releases it if the process dies."""
    with writing(store):
        file = path.open("ab")
    with file:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"Another run is writing to the store at {str(store)!r}, and holds its lock. Wait "
                "for it, stop it, or choose another folder. mc.load can read the store meanwhile."
            ) from None
        except OSError as error:
            raise InputError(
                f"The file system of {str(store)!r} has no locks ({error}), so a second writer "
                "could not be kept out. Choose a folder on another one."
            ) from error
        _locks.add(file)
        try:
            yield
        finally:
            _locks.discard(file)


if sys.platform == "win32":
    import msvcrt

    def _lock(file: IO[bytes]) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(file: IO[bytes]) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _close_inherited_locks() -> None:
        """A forked worker shares its parent's locks, and would keep them if it outlived it."""
        for file in _locks:
            file.close()

    os.register_at_fork(after_in_child=_close_inherited_locks)
