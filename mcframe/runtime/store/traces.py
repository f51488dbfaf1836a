"""The trace that a commit holds. It is plain data, and names no class."""

import os
from typing import Any

import numpy as np

from mcframe.core.errors import InputError
from mcframe.core.points import UNNAMED, by_name, is_named
from mcframe.core.results import Estimate, Finding
from mcframe.core.trace import Trace, sources_of
from mcframe.runtime.store import files, folder
from mcframe.runtime.store.arrays import StoredArray
from mcframe.runtime.store.packing import Packer, Unpacker, of_type

_ATTEMPTS = 20  # to read a commit before the writer replaces it
_ESTIMATE = {"value": object, "error": object, "ess": object, "interval": object, "warnings": tuple}
_FINDING = {"name": object, "value": object, "status": str, "message": object}


def load(path: str | os.PathLike[str]) -> Trace:
    """The trace in a store, as of its last commit. The run may be finished, dead or still going.

    An array is read from the disk each time that it is asked for, so the store must stay in place.
    Opening a store runs no code from it, and never writes to it.

    Args:
        path: The folder that was given to `run` as `store`.
    """
    root, seen = folder.as_path(path), None
    folder.versions()
    for attempt in range(_ATTEMPTS + 1):
        if (commit := folder.last_commit(root)) is None:
            break
        try:
            return trace_in(commit)
        except files.DamagedStoreError:
            if commit == seen or attempt == _ATTEMPTS:
                raise
            seen = commit
    raise InputError(
        f"There is no store at {str(root)!r}: the folder "
        f"{'is empty' if root.exists() else 'does not exist'}. Give the path that was passed to "
        "run(store=...)."
    )


def pack_trace(trace: Trace, data: bytearray) -> dict[str, Any]:
    """The manifest's entry for `trace`. Its arrays come first in `data`."""
    packer, sources = Packer(data), sources_of(trace)

    def array(source: Any) -> Any:
        stored = isinstance(source, StoredArray)
        return {"stored": folder.entry_for(source)} if stored else packer.pack(source)

    def arrays(group: Any) -> list[Any]:
        return [[name, array(each)] for name, each in group.items()]

    def record(value: Any, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: packer.pack(getattr(value, name)) for name in fields}

    return {
        "named": is_named(sources.draws),
        "draws": arrays(by_name(sources.draws)),
        "stats": arrays(sources.stats),
        "derived": arrays(sources.derived),
        "log_weights": array(sources.log_weights),
        "dependence": trace.dependence,
        "normalized": bool(trace.normalized),
        "evaluations": int(trace.evaluations),
        "fixed": sorted(trace.fixed),
        "info": packer.pack(trace.info),
        "estimates": [[name, record(each, _ESTIMATE)] for name, each in trace.estimates.items()],
        "findings": [record(each, _FINDING) for each in trace.findings],
        "bytes": len(data),
    }


def trace_in(commit: folder.Commit) -> Trace:
    """The inverse of `pack_trace`."""
    with files.reading(commit.root):
        packed = commit.manifest["trace"]
        unpack = Unpacker(commit.state(packed["bytes"])).unpack

        def array(entry: Any) -> Any:
            stored = "stored" in entry
            return commit.array(entry["stored"]) if stored else of_type(np.ndarray, unpack(entry))

        def arrays(group: str) -> dict[str, Any]:
            return {name: array(entry) for name, entry in packed.get(group, ())}

        def record(entry: Any, fields: dict[str, Any]) -> dict[str, Any]:
            return {name: of_type(kind, unpack(entry[name])) for name, kind in fields.items()}

        return Trace(
            arrays("draws") if packed["named"] else arrays("draws")[UNNAMED],
            stats=arrays("stats"),
            derived=arrays("derived"),
            log_weights=packed["log_weights"] and array(packed["log_weights"]),
            dependence=packed["dependence"],
            normalized=packed["normalized"],
            evaluations=packed["evaluations"],
            fixed=packed["fixed"],
            info=of_type(dict, unpack(packed["info"])),
            estimates={
                name: Estimate(**record(each, _ESTIMATE)) for name, each in packed["estimates"]
            },
            findings=tuple(Finding(**record(each, _FINDING)) for each in packed["findings"]),
        )
