import subprocess
import sys

import pytest

import mcframe as mc
from mcframe.cli import main
from tests.chains import walk
from tests.installing import install, offering  # noqa: F401


@pytest.fixture
def add(request):
    return request.getfixturevalue("install")


def test_python_dash_m_gives_the_version():
    command = [sys.executable, "-m", "mcframe", "--version"]
    assert subprocess.check_output(command, text=True) == f"mcframe {mc.__version__}\n"


def test_with_no_command_it_shows_the_help(capsys):
    assert main([]) == 2
    assert "summary" in capsys.readouterr().out


def test_plugins_lists_origins_failures_and_clashes(add, capsys):
    add("one_plugin", offering("shift"))
    add("two_plugin", offering("shift"))
    add("bad_plugin", "import not_installed_anywhere")
    assert main(["plugins"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("mcframe (built in)\n")
    assert "random-walk" in text
    assert "one_plugin (one_plugin 1.2)\n  proposals: shift\n" in text
    assert "bad_plugin (bad_plugin 1.2)\n  failed to load: ModuleNotFoundError" in text
    assert "clash: the proposal 'shift' is claimed by" in text


@pytest.mark.parametrize(("drift", "status"), [(0, 0), (0.3, 1)])
def test_check_exits_with_1_for_a_wrong_proposal(add, capsys, drift, status):
    add("my_plugin", offering("shift", drift))
    assert main(["check", "shift", "--draws", "10000"]) == status
    assert "Shift" in capsys.readouterr().out


def test_check_asks_which_kind_a_shared_name_means(add, capsys):
    add("my_plugin", offering("mean"))
    assert main(["check", "mean"]) == 2
    assert "--kind" in capsys.readouterr().err


def test_summary_prints_a_stored_run(tmp_path, capsys):
    pytest.importorskip("zarr")
    trace = walk(scale=1.0).burn_in(0).run(50, rng=0, store=tmp_path / "run")
    assert main(["summary", str(tmp_path / "run")]) == 0
    text = capsys.readouterr().out
    assert text.startswith("8 chains of 50 draws")
    assert str(mc.summary(trace)) in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check", "randomwalk"], "Did you mean 'random-walk'"),
        (["check", "random-walk", "--kind", "kernel"], "Unknown kernel"),
        (["check", "random-walk", "--seed", "-1"], "-1"),
        (["summary", "no-such-store"], "no-such-store"),
        (["summary", __file__], "test_cli.py"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, words, capsys):
    assert main(arguments) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert output.err.startswith("mcframe: error: ")
    assert words in output.err
