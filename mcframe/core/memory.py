"""Refusing what will not fit in memory, before it is allocated."""

import contextlib
import functools
import os
from pathlib import Path

from mcframe.core.errors import InputError

_ASSUMED = 16 * 2**30  # where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def total_memory() -> int:
    """The bytes of memory that this process may use."""
    total = _ASSUMED
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text(encoding="ascii")))
    return total


def format_bytes(size: float) -> str:
    """A size such as '3.2 GiB'."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1024
    return f"{size:.3g} TiB"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse `size` bytes if they leave no room to work on them."""
    if size > 0.6 * total_memory():
        raise InputError(
            f"{what} would need {format_bytes(size)}, and this machine has "
            f"{format_bytes(total_memory())} of memory in all. {remedy}"
        )
