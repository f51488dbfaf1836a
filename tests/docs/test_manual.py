"""Every example, and the Python blocks of the README and of each page, must run."""

import re
import runpy
import sys
import textwrap
import types
from pathlib import Path

import pytest

from mcframe.plugins import registry

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def program_of(text):
    """The page's Python blocks as one program, each at its own line numbers."""
    lines = []
    for block in BLOCK.finditer(text):
        lines += [""] * (text.count("\n", 0, block.start(2)) - len(lines))
        lines += textwrap.dedent(block[2]).splitlines()
    return "\n".join(lines)


EXAMPLES = sorted((ROOT / "docs" / "examples").glob("*.py"))
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if program_of(page.read_text(encoding="utf-8"))
]


@pytest.fixture(autouse=True)
def fresh_start(tmp_path, monkeypatch):
    """An empty folder, and nothing left behind for the next test."""
    monkeypatch.chdir(tmp_path)
    yield
    registry._empty_registry.cache_clear()
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_the_example_runs_and_prints(example, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    text = capsys.readouterr().out
    assert text.strip()
    if example.name == "eight_schools.py":
        assert "theta[7]" in text
        assert "warning" not in text
        assert Path(text.rpartition(" is in ")[2].strip()).stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_pages_blocks_run_as_one_program(page, monkeypatch):
    source = program_of(page.read_text(encoding="utf-8"))
    module = types.ModuleType("__main__")
    # Workers and stores find a page's classes as they would a script's.
    monkeypatch.setitem(sys.modules, "__main__", module)
    exec(compile(source, str(page), "exec"), vars(module))
    assert any(not name.startswith("__") for name in vars(module))


def test_only_python_blocks_are_taken_and_lines_keep_their_numbers():
    page = "# T\n```python\na = 1\n```\n```py\nno\n```\n- item\n  ```python\n  b = a\n  ```\n"
    assert program_of(page).splitlines() == ["", "", "a = 1", *[""] * 6, "b = a"]
