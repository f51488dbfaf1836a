"""The errors and warnings. Each message names the thing, its value and the remedy."""

import inspect
import sys
import warnings
from typing import Any


class Error(Exception):
    """The base of every error that mcframe raises."""


class InputError(Error, ValueError):
    """An argument, or something that a user's function returned, cannot be used."""


class SamplingError(Error):
    """A run cannot go on."""


class MissingExtraError(Error, ImportError):
    """An optional dependency is not installed."""


class ConvergenceWarning(UserWarning):
    """A result cannot be trusted yet."""


class DensityWarning(UserWarning):
    """A user's function returned NaN, and those points were rejected."""


class PluginWarning(UserWarning):
    """A plugin failed to load."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `trace` holds the draws so far."""

    def __init__(self, trace: Any) -> None:
        super().__init__("the draws so far are in this exception's .trace")
        self.trace = trace


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first frame outside this package, which is the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mcframe":
        frame, level = frame.f_back, level + 1
    try:
        warnings.warn(message, category, stacklevel=level)
    except ValueError:
        # Python passes over a missing stderr, but not a closed one. That must not cost a run.
        if not getattr(sys.stderr, "closed", False):
            raise
