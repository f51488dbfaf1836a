"""Plugins that look installed, for the length of one test."""

import sys

import pytest

from mcframe.plugins import registry

OFFERS = """
import mcframe as mc

class Shift(mc.Proposal):
    def propose(self, rng, x):
        return x + rng.normal({drift}, 1, x.shape), 0.0

@mc.hookimpl
def mcframe_proposals():
    return {{"{name}": Shift}}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A function that writes a one-module distribution with an entry point, for a new registry."""
    modules = []

    def write(module, source):
        (tmp_path / f"{module}.py").write_text(source)
        info = tmp_path / f"{module}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[mcframe]\n{module} = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)
        modules.append(module)

    registry._empty_registry.cache_clear()
    yield write
    registry._empty_registry.cache_clear()
    for module in modules:
        sys.modules.pop(module, None)


def offering(name, drift=0):
    """The source of a plugin with one proposal, which is wrong if it drifts."""
    return OFFERS.format(name=name, drift=drift)
