"""A folder that keeps a run as it goes. docs/store-format.md gives the format."""

from mcframe.runtime.store.traces import load

__all__ = ["load"]
