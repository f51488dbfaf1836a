"""Moved to `records`."""

from mcframe.runtime.store.records import fields_of, is_built_in

__all__ = ["fields_of", "is_built_in"]
