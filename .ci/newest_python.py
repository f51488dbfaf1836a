"""Print the path of the newest Python that the project's libraries have wheels for.

It looks on the PATH, in pyenv, and among those that micromamba or uv can install. It fails if none
is newer than the Python that runs it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
YEARS_AHEAD = 6  # Python has one release a year.


def output(*command: object) -> str | None:
    """What the command prints, or None if it fails."""
    try:
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=ROOT)
    except OSError:
        return None
    return None if done.returncode else done.stdout.strip()


def candidates(version: str) -> Iterator[Path]:
    """Places that may hold this version. One is installed only when those at hand are used up."""
    name = f"python{version}"
    if found := shutil.which(name):
        yield Path(found)
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    yield from pyenv.glob(f"versions/{version}.*/bin/{name}")
    folder = ROOT / ".venv-pythons" / version
    yield folder / "bin" / name
    output("micromamba", "create", "-y", "-p", folder, "-c", "conda-forge", f"python={version}")
    yield folder / "bin" / name
    output("uv", "python", "install", "--no-bin", version)
    if found := output("uv", "python", "find", version):
        yield Path(found)


def has_wheels(python: Path) -> bool:
    """Whether all that the tests need installs there with nothing to compile."""
    plugins = [each.parent for each in ROOT.glob("plugins/*/pyproject.toml")]
    with tempfile.TemporaryDirectory() as venv:
        output(python, "-m", "venv", venv)
        install = f"{venv}/bin/python", "-m", "pip", "install", "--dry-run", "--only-binary=:all:"
        return output(*install, ".[all,dev]", *plugins) is not None


def newest() -> Path | None:
    for minor in range(sys.version_info.minor + YEARS_AHEAD, sys.version_info.minor, -1):
        working = (each for each in candidates(f"3.{minor}") if output(each, "--version"))
        if python := next(working, None):
            if has_wheels(python):
                return python
            print(f"Passing over Python 3.{minor}: a library has no wheel for it.", file=sys.stderr)
    return None


if __name__ == "__main__":
    if not (python := newest()):
        sys.exit(1)
    print(python)
