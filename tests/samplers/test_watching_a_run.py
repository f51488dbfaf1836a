"""The progress bar and Ctrl-C."""

import io
import itertools
import sys
import time

import numpy as np
import pytest

import mcframe as mc
from tests.chains import batched, normal, walk


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, seconds_per_call, **options):
    """What a run writes, on a clock that only the density moves."""
    clock = [0.0]

    def slow(x):
        clock[0] += seconds_per_call
        return normal(x)

    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: clock[0])
        patch.setattr(sys, "stderr", stream)
        trace = walk(batched(slow), 1.5).burn_in(100).run(until=mc.Ess(300), rng=0, **options)
    return stream.getvalue(), trace["x"]


def test_a_slow_run_on_a_terminal_shows_its_phases_and_draws_the_same(monkeypatch):
    text, watched = shown(monkeypatch, Terminal(), 0.05)
    assert 0 <= text.index("burn-in") < text.index("sampling")
    np.testing.assert_array_equal(watched, shown(monkeypatch, Terminal(), 0)[1])


def test_the_bar_shows_the_progress_toward_the_stopping_rule(monkeypatch):
    # The bar first appears after the first look at the rule, 300 steps in.
    assert "bulk ESS" in shown(monkeypatch, Terminal(), 1 / 330)[0]


@pytest.mark.parametrize(
    ("stream", "seconds", "progress", "visible"),
    [
        (Terminal, 1e-4, None, False),
        (Terminal, 0.05, False, False),
        (io.StringIO, 0.05, None, False),
        (io.StringIO, 0.05, True, True),
    ],
)
def test_when_there_is_a_bar(monkeypatch, stream, seconds, progress, visible):
    assert bool(shown(monkeypatch, stream(), seconds, progress=progress)[0]) == visible


@pytest.mark.parametrize(("call", "kept"), [(0, False), (20, False), (150, True)])
def test_ctrl_c_hands_over_the_draws_so_far(call, kept):
    calls = itertools.count()

    def interrupted(x):
        if next(calls) == call:
            raise KeyboardInterrupt
        return normal(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        walk(batched(interrupted)).burn_in(50).run(500, rng=1)
    draws = caught.value.trace["x"]
    assert (draws.shape[1] > 80) if kept else (draws.shape[1] == 0)
    if kept:
        whole = walk().burn_in(50).run(500, rng=1)["x"]
        np.testing.assert_array_equal(draws, whole[:, : draws.shape[1]])
