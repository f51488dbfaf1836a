"""When a run begins, for whatever keeps a copy of the user's data between runs.

A target may lie inside any other, or behind a user's function, so it cannot be told directly.
"""

_latest = [object()]


def begin_run() -> None:
    """Mark the start of a run, a search or a fit."""
    _latest[0] = object()


def latest_run() -> object:
    """A token that is the same until the next run begins."""
    return _latest[0]
