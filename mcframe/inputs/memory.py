"""Refusing what will not fit in memory, before it is allocated."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from mcframe.core.errors import InputError

_ASSUMED = 16 * 2**30  # where the system does not say
_USABLE = 0.6  # the share that one thing may take, and leave room to work on it


def total_memory() -> int:
    """The bytes that this process may use, by the machine, its control groups and `ulimit`."""
    return min([_installed(), *_process_limits()])


@functools.cache
def _installed() -> int:
    total = _ASSUMED
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def group_limits(membership: Path, root: Path) -> Iterator[int]:
    """The limits of a process's control groups, as Docker, Slurm and systemd set them.

    That of any enclosing group holds too. Versions 1 and 2 keep them in different files.
    """
    groups = {PurePosixPath()}
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text(encoding="utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                groups |= {group, *group.parents}
    for group in groups:
        for file in (
            root / group / "memory.max",
            root / "memory" / group / "memory.limit_in_bytes",
        ):
            with contextlib.suppress(OSError, ValueError):
                yield int(file.read_text(encoding="ascii"))


def _process_limits() -> list[int]:
    """`ulimit -v` and `-d`, less what libraries and threads have reserved and do not use."""
    if sys.platform == "win32":
        return []
    import resource

    # Each limit is paired with the index of the field of /proc/self/statm that it applies to.
    limits = [(resource.getrlimit(resource.RLIMIT_AS)[0], 0)]
    limits += [(resource.getrlimit(resource.RLIMIT_DATA)[0], 5)]
    limits = [each for each in limits if each[0] != resource.RLIM_INFINITY]
    if limits:
        with contextlib.suppress(OSError, ValueError):
            pages = [int(each) for each in Path("/proc/self/statm").read_bytes().split()]
            idle = [max(0, each - pages[1]) * resource.getpagesize() for each in pages]
            return [max(0, limit - idle[field]) for limit, field in limits]
    return [limit for limit, _ in limits]


def format_bytes(size: float) -> str:
    """A size such as '3.2 GiB'."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse `size` bytes if they leave no room to work on them."""
    if size > _USABLE * (total := total_memory()):
        raise InputError(
            f"{what} would need {format_bytes(size)}, and this process may use "
            f"{format_bytes(total)} of memory in all. {remedy}"
        )


class OutOfMemoryError(InputError, MemoryError):
    """An allocation that no estimate had foreseen was refused."""


@contextlib.contextmanager
def explaining_memory_errors(remedy: str) -> Iterator[None]:
    """Give a `MemoryError` the limit and a remedy. It can still be caught as one."""
    try:
        yield
    except MemoryError as error:
        raise OutOfMemoryError(
            f"The job does not fit in the {format_bytes(total_memory())} of memory that this "
            f"process may use. {error}. {remedy}"
        ) from error
