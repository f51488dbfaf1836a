"""Timing, memory and tables for the benchmarks."""

import os
import platform
import re
import statistics
import time
import tracemalloc
from importlib.metadata import version
from pathlib import Path


def timed(function, *args, **kwargs):
    """The wall time of one call, and its result."""
    began = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - began, result


def median_times(*functions, repeats=5):
    """The median wall time of each function. They take turns, so that noise falls on all alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_memory(function):
    """The most bytes that Python and NumPy held at once during a call, and its result."""
    tracemalloc.start()
    try:
        result = function()
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


def table(header, rows):
    """A Markdown table, with a blank line on each side."""
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def versions(*packages):
    return ", ".join(f"{package} {version(package)}" for package in packages)


def machine():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.machine()
    return (
        f"{os.cpu_count()} cores ({processor}), {platform.system()}, "
        f"Python {platform.python_version()}, {versions('numpy', 'scipy')}"
    )
