"""How to record the functions that cannot simply be looked up in JAX, a module for each subject."""

from mcframe.targets.recording.rules import (
    arithmetic,
    curves,
    indexing,
    moving,
    numbers,
    series,
    stats,
)
from mcframe.targets.recording.rules.table import METHODS, rule_for

__all__ = [
    "METHODS",
    "arithmetic",
    "curves",
    "indexing",
    "moving",
    "numbers",
    "rule_for",
    "series",
    "stats",
]
