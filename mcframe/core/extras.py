"""Imports of optional dependencies."""

import importlib
from typing import Any

from mcframe.core.errors import MissingExtraError


def import_extra(module: str, extra: str) -> Any:
    """Import `module`, or say how to install the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"This needs {package}, which could not be imported ({error}). Install it with: "
            f'pip install "mcframe[{extra}]"'
        ) from error
