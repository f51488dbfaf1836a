"""Run each `bench_NAME.py` in a process of its own, and save what it prints as a docs page."""

import os
import subprocess
import sys
import time
from pathlib import Path

from tests.benchmarks.measure import machine

HERE = Path(__file__).parent
PAGES = HERE.parents[1] / "docs" / "benchmarks"


def main(chosen):
    known = sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))
    if unknown := set(chosen) - set(known):
        return f"Unknown benchmarks {sorted(unknown)}. The choices are {known}."
    # These pin old BLAS kernels on some machines, which would slow every side.
    pins = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {key: value for key, value in os.environ.items() if key not in pins}
    PAGES.mkdir(exist_ok=True)
    failed = []
    for name in chosen or known:
        began = time.perf_counter()
        command = [sys.executable, "-m", f"tests.benchmarks.bench_{name}"]
        result = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", env=environment)
        print(f"{result.stdout}\n({name}: {time.perf_counter() - began:.0f} s)\n", flush=True)
        if result.returncode:
            failed.append(name)
            continue
        source = f"Measured by `make bench ONLY={name}` on {machine()}."
        (PAGES / f"{name}.md").write_text(f"{result.stdout.rstrip()}\n\n{source}\n", "utf-8")
    return f"These benchmarks failed: {failed}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
