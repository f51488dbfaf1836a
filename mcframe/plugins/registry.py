"""Finding plugins, and looking their components up by name."""

import functools
import importlib
import inspect
from collections.abc import Mapping
from importlib import metadata
from typing import Any, NamedTuple

import pluggy

from mcframe.core.errors import InputError, PluginWarning, warn
from mcframe.inputs.validation import unknown_name
from mcframe.plugins import hooks

_BUILT_INS = "mcframe.built_ins"
# Built-in names that were free in an earlier release, so that a plugin which took one keeps it.
_YIELDING = {"reparameterized", "staged", "graphical-gibbs"}


class Claim(NamedTuple):
    """A plugin's offer of a class under a name."""

    name: str
    component: type
    plugin: str


class Registry:
    """The plugins of this process. One that is broken is set aside, with a warning."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager(hooks.PROJECT)
        self.manager.add_hookspecs(hooks)
        self.origins: dict[str, str] = {}
        self.failures: dict[str, str] = {}

    def discover(self) -> None:
        """Load the built-ins, and every plugin in the entry-point group."""
        self.add(importlib.import_module(_BUILT_INS), hooks.PROJECT, "built in")
        failed = []
        for entry in metadata.entry_points(group=hooks.PROJECT):
            origin = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.value
            name = f"{entry.name} ({origin})" if entry.name in self.origins else entry.name
            try:
                plugin = entry.load()
                if not self.manager.is_registered(plugin):
                    self.add(plugin, name, origin)
            except (Exception, SystemExit) as error:
                failed.append((name, origin, error))
        # Warnings come last: where they are errors, the other plugins are loaded all the same.
        for failure in failed:
            self._fail(*failure)

    def add(self, plugin: object, name: str, origin: str) -> None:
        """Register a module, an object or a class that has hooks."""
        plugin = plugin() if isinstance(plugin, type) else plugin
        if self.manager.is_registered(plugin):
            raise InputError(f"The plugin {self.manager.get_name(plugin)!r} is registered already.")
        try:
            self.manager.register(plugin, name)
            self.manager.check_pending()
            if not self.manager.get_hookcallers(plugin):
                raise ValueError("none of its functions is marked @mc.hookimpl")
        except (pluggy.PluginValidationError, ValueError) as error:
            if self.manager.is_registered(plugin):
                self.manager.unregister(plugin)
            known = ", ".join(f"mcframe_{kind}s" for kind in hooks.KINDS)
            raise InputError(
                f"The plugin {name!r} is not valid: {error}. The hooks are {known}."
            ) from error
        self.origins[name] = origin

    def claims(self, kind: str) -> list[Claim]:
        """Everything of one kind that any plugin offers."""
        if kind not in hooks.KINDS:
            raise unknown_name("kind of component", kind, hooks.KINDS)
        claims = []
        for hook in getattr(self.manager.hook, f"mcframe_{kind}s").get_hookimpls():
            try:
                offered = _validated(hook.function(), hooks.base_of(kind))
            except Exception as error:
                self._fail(hook.plugin_name, self.origins.get(hook.plugin_name, ""), error)
            else:
                claims += [Claim(name, each, hook.plugin_name) for name, each in offered.items()]
        return claims

    def _fail(self, name: str, origin: str, error: BaseException) -> None:
        reason = f"{type(error).__name__}: {error}"
        if name not in self.failures:
            self.failures[name] = reason
            self.origins.setdefault(name, origin)
            warn(
                f"The plugin {name!r} ({origin}) failed to load: {reason}. The other plugins still "
                "work. Update it or uninstall it.",
                PluginWarning,
            )


def _validated(offered: Any, base: type) -> Mapping[str, type]:
    if not isinstance(offered, Mapping):
        raise TypeError(f"a hook must return {{name: class}}, not {offered!r}")
    for name, component in offered.items():
        if not (
            isinstance(name, str) and isinstance(component, type) and issubclass(component, base)
        ):
            raise TypeError(f"{name!r} must name a subclass of {base.__name__}, not {component!r}")
    return offered


@functools.cache
def _empty_registry() -> Registry:
    return Registry()


def the_registry() -> Registry:
    """The process's registry, filled when it is first needed."""
    registry = _empty_registry()
    if not registry.origins:
        registry.discover()
    return registry


def register(obj: object) -> None:
    """Add a module or an object whose hooks are marked `@mc.hookimpl`."""
    registry = the_registry()
    name = getattr(obj, "__name__", type(obj).__name__)
    if registry.manager.has_plugin(name):
        name = f"{name} at {id(obj):#x}"
    registry.add(obj, name, "registered in code")


def unregister(obj: object) -> None:
    """Remove a plugin that was registered."""
    registry = the_registry()
    for name, each in registry.manager.list_name_plugin():
        if each is obj or type(each) is obj:
            registry.manager.unregister(each)
            del registry.origins[name]
            registry.failures.pop(name, None)
            return
    raise InputError(f"{obj!r} is not a registered plugin.")


def get(kind: str, name: str) -> type:
    """The class registered under `name`. `kind` is singular, such as "proposal"."""
    claims = the_registry().claims(kind)
    found = {claim.component: claim.plugin for claim in claims if claim.name == name}
    if not found:
        raise unknown_name(kind, name, sorted({claim.name for claim in claims}))
    if name in _YIELDING and len(found) > 1:
        found = {each: plugin for each, plugin in found.items() if plugin != hooks.PROJECT}
    if len(found) > 1:
        raise InputError(
            f"The {kind} {name!r} is claimed by the plugins "
            f"{' and '.join(map(repr, found.values()))}. "
            "Remove one of them, or import the class that you want and pass an instance."
        )
    return next(iter(found))


def available(kind: str) -> list[str]:
    """The names registered for `kind`, in order."""
    return sorted({claim.name for claim in the_registry().claims(kind)})


def resolve(kind: str, component: Any) -> Any:
    """An instance of `kind`, from an instance or from a registered name."""
    if isinstance(component, str):
        found = get(kind, component)
        try:
            inspect.signature(found).bind()
        except TypeError as error:
            raise InputError(
                f"The {kind} {component!r} takes arguments ({error}), so its name is not enough. "
                f"Pass {found.__name__}(...)."
            ) from error
        return found()
    if isinstance(component, hooks.base_of(kind)):
        return component
    hint = ""
    if isinstance(component, type):
        hint = f" Pass an instance: {component.__name__}()."
    elif kind == "kernel" and isinstance(component, hooks.base_of("proposal")):
        hint = " A proposal becomes a kernel as mc.MetropolisHastings(proposal)."
    raise InputError(
        f"Expected a {hooks.base_of(kind).__name__} or its name, not {component!r}.{hint}"
    )
