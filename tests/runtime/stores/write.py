"""Write a release's stores: `python -m tests.runtime.stores.write ARCHIVE [PROGRAM ...]`.

Each program leaves a finished store. Asked for twice the draws, it leaves one that was interrupted
before its first draw, and one that was interrupted later.
"""

import hashlib
import json
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import mcframe as mc
from tests.runtime.stores.programs import PROGRAMS, run


def digest(trace):
    """A checksum of a trace's draws, stats and weights."""
    arrays = [*trace.draws.values(), *trace.stats.values()]
    arrays += [] if trace.log_weights is None else [trace.log_weights]
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]


def counted(name, store, stop=None, more=1):
    """Run a program for `stop` units of work, and give the draws that it had before each."""
    (module,) = (each for key, each in sys.modules.items() if key.endswith(".stored_driver"))
    advance, counts = module.StoredDriver._advance, []

    def breaking(self, *unit):
        if len(counts) == stop:
            raise KeyboardInterrupt
        counts.append(self.engine.count(self.carry))
        return advance(self, *unit)

    with mock.patch.object(module.StoredDriver, "_advance", breaking), suppress(KeyboardInterrupt):
        run(name, more=more, store=store)
    return counts


def write(folder):
    for name in sys.argv[2:] or PROGRAMS:
        counts = counted(name, folder / name / "finished")
        idle = counts.count(0)
        stops = {"early": idle // 2, "midway": max(idle, (idle + len(counts)) // 2)}
        for stage, stop in stops.items():
            counted(name, folder / name / stage, stop, more=2)
    stores = sorted(folder.glob("*/*"))
    return {str(each.relative_to(folder)): digest(mc.load(each)) for each in stores}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mc.ConvergenceWarning)
    with tempfile.TemporaryDirectory() as scratch:
        digests = json.dumps(write(Path(scratch) / "stores"), indent=1)
        Path(sys.argv[1] + ".json").write_text(digests + "\n")
        shutil.make_archive(sys.argv[1], "xztar", Path(scratch) / "stores", owner="root")
