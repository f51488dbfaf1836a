"""The registry of components by name. Built-ins register here as any plugin does."""

from mcframe.plugins.hooks import hookimpl
from mcframe.plugins.registry import available, get, register, unregister

__all__ = ["available", "get", "hookimpl", "register", "unregister"]
