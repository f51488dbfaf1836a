"""Failures inside PyMC, PyTensor and JAX, as errors that name a part of the model."""

import contextlib
from collections.abc import Iterator
from typing import Any

import mcframe as mc

_REMEDY = (
    "Write that part with other functions of pytensor.tensor, or the whole density as a Python "
    "function for mc.Density."
)


def untranslatable(op: Any, error: Exception) -> mc.InputError:
    """The error for an Op that JAX cannot compute."""
    return mc.InputError(f"The Op {op} cannot be translated to JAX ({_gist(error)}). {_REMEDY}")


def not_differentiable(op: Any, error: Exception) -> mc.InputError:
    """The error for an Op whose gradient JAX cannot compute."""
    return mc.InputError(
        f"JAX cannot differentiate the Op {op} ({_gist(error)}). Use a kernel that needs no "
        "gradient, as mc.Sampler then does by default."
    )


@contextlib.contextmanager
def blaming(part: str) -> Iterator[None]:
    """Turn any failure in the block into an `InputError` that names this part of the model."""
    try:
        yield
    except mc.InputError as error:
        raise mc.InputError(f"PymcModel cannot use {part}. {error}") from error
    except MemoryError:
        raise
    except Exception as error:
        raise mc.InputError(f"PymcModel cannot use {part} ({_gist(error)}). {_REMEDY}") from error


def _gist(error: Exception) -> str:
    """The start of its message, which in PyTensor and JAX may fill a page."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {' '.join(lines[:2]):.240}".rstrip(":. ")
