"""Where the public reference data is."""

import os
from pathlib import Path

import pytest

DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "data"


def reference_file(*parts):
    """A file of the reference data. The test is skipped where that is absent."""
    path = Path(os.environ.get("MCFRAME_REFERENCE_DATA", DEFAULT)).joinpath(*parts)
    if not path.exists():
        pytest.skip(f"no reference data at {path}: set MCFRAME_REFERENCE_DATA")
    return path
