"""The trace that a commit holds. It is plain data, and names no class."""

import os
from pathlib import Path
from typing import Any

import attrs

from mcframe.core.errors import InputError
from mcframe.core.points import UNNAMED, is_named, map_points
from mcframe.core.results import Estimate, Finding
from mcframe.core.trace import Arrays, Trace
from mcframe.runtime.store import folder
from mcframe.runtime.store.arrays import StoredArray, import_zarr
from mcframe.runtime.store.files import DamagedStoreError
from mcframe.runtime.store.packing import Packer, Unpacker

_ATTEMPTS = 20  # to read a commit before the writer replaces it
_ESTIMATE = ("value", "error", "ess", "interval", "warnings")
_FINDING = ("name", "value", "status", "message")


def load(path: str | os.PathLike[str]) -> Trace:
    """The trace in a store, as of its last commit. The run may be finished, dead or still going.

    An array is read from the disk each time that it is asked for, so the store must stay in place.
    Opening a store runs no code from it, and never writes to it.

    Args:
        path: The folder that was given to `run` as `store`.
    """
    root = folder.as_path(path)
    import_zarr()
    manifest = _last_commit(root)
    for _ in range(_ATTEMPTS):
        try:
            return _unpack_trace(root, manifest)
        except DamagedStoreError:
            seen, manifest = manifest, _last_commit(root)
            if manifest == seen:
                raise
    return _unpack_trace(root, manifest)


def pack_trace(trace: Trace, data: bytearray) -> dict[str, Any]:
    """The manifest's entry for `trace`. Its arrays come first in `data`."""
    packer = Packer(data)

    def array(source: Any) -> Any:
        stored = isinstance(source, StoredArray)
        return {"stored": folder.entry_for(source)} if stored else packer.pack(source)

    def record(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: packer.pack(getattr(value, name)) for name in names}

    return {
        "named": is_named(trace._draws),
        "draws": [[name, array(each)] for name, each in Arrays(trace.draws).sources.items()],
        "stats": [[name, array(each)] for name, each in trace.stats.sources.items()],
        "log_weights": array(trace._log_weights),
        "dependence": trace.dependence,
        "normalized": bool(trace.normalized),
        "evaluations": int(trace.evaluations),
        "fixed": sorted(trace.fixed),
        "info": packer.pack(trace.info),
        "estimates": [[name, record(each, _ESTIMATE)] for name, each in trace.estimates.items()],
        "findings": [record(each, _FINDING) for each in trace.findings],
        "bytes": len(data),
    }


def first_draws(trace: Trace, count: int) -> Trace:
    """The trace of a shorter run, where that is the start of this one; else `trace` itself."""
    if trace.dependence == "replicates" or trace.estimates:
        return trace
    length = count if trace.dependence == "chain" else -(-count // trace.shape[0])

    def cut(source: Any) -> Any:
        return None if source is None else source[:, :length]

    return attrs.evolve(
        trace,
        draws=map_points(cut, trace._draws),
        log_weights=cut(trace._log_weights),
        stats=map_points(cut, trace.stats.sources),
    )


def _last_commit(root: Path) -> folder.Manifest:
    manifest = folder.read_manifest(root)
    if manifest is None:
        what = "is empty" if root.exists() else "does not exist"
        raise InputError(
            f"There is no store at {str(root)!r}: the folder {what}. Give the path that was "
            "passed to run(store=...)."
        )
    return manifest


def _unpack_trace(root: Path, manifest: folder.Manifest) -> Trace:
    with folder.reading(root):
        packed = manifest["trace"]
        unpack = Unpacker(folder.read_state(root, manifest, packed["bytes"])).unpack

        def array(entry: Any) -> Any:
            if entry is not None and "stored" in entry:
                return folder.stored_array(root, manifest["run"], entry["stored"])
            return unpack(entry)

        def record(entry: Any, names: tuple[str, ...]) -> dict[str, Any]:
            return {name: unpack(entry[name]) for name in names}

        draws = {name: array(entry) for name, entry in packed["draws"]}
        return Trace(
            draws if packed["named"] else draws[UNNAMED],
            stats={name: array(entry) for name, entry in packed["stats"]},
            log_weights=array(packed["log_weights"]),
            dependence=packed["dependence"],
            normalized=packed["normalized"],
            evaluations=packed["evaluations"],
            fixed=packed["fixed"],
            info=unpack(packed["info"]),
            estimates={
                name: Estimate(**record(each, _ESTIMATE)) for name, each in packed["estimates"]
            },
            findings=tuple(Finding(**record(each, _FINDING)) for each in packed["findings"]),
        )
