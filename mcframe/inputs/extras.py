"""Imports of optional dependencies."""

import importlib
from typing import Any

from mcframe.core.errors import MissingExtraError


def import_extra(module: str, extra: str) -> Any:
    """Import `module`, or say how to install it. `extra` is the project's extra that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"This needs {package}, which could not be imported ({error}). It is in mcframe's "
            f"{extra!r} extra. Install it with: pip install {package}"
        ) from error
