"""The API reference and the index of examples leave nothing out."""

import importlib
import inspect
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"
SUBPACKAGES = [
    "finite",
    "graphical",
    "plot",
    "plugins",
    "testing",
    "testing.strategies",
    "variational",
]
# Not exported, but users meet their members: the bases of public classes, and returned objects.
UNEXPORTED = [
    "mcframe.graphical.models.model.Model",
    "mcframe.samplers.loop.engine.Context",
    "mcframe.estimators.running.Running",
    "mcframe.report.diagnosis.Diagnosis",
    "mcframe.report.summary.Summary",
    "mcframe.samplers.mcmc.maximum.Maximum",
]


def test_the_reference_shows_each_public_name_once():
    modules = map(importlib.import_module, ["mcframe", *(f"mcframe.{s}" for s in SUBPACKAGES)])
    public = [
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        # hookimpl is pluggy's marker, with no docstring of ours: its page describes it.
        if name != "hookimpl" and not inspect.ismodule(getattr(module, name))
    ]
    text = "".join(page.read_text("utf-8") for page in (DOCS / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == sorted(public + UNEXPORTED)


def test_every_example_is_in_the_index():
    index = (DOCS / "examples" / "index.md").read_text("utf-8")
    examples = {path.name for path in (DOCS / "examples").glob("*.py")}
    assert set(re.findall(r"\((\w+\.py)\)", index)) == examples
