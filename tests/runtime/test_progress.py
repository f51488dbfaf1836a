import contextlib
import io
from types import SimpleNamespace

import pytest
from scipy import stats

import mcframe as mc
from mcframe.runtime import progress


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


STREAMS = {
    "closed": closed,
    "none": lambda: None,
    "logger": lambda: SimpleNamespace(write=len),
    "bytes": io.BytesIO,
}


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("show", [None, True])
def test_no_stderr_stops_a_run(monkeypatch, stream, show):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr("mcframe.samplers.loop.driver._TICK", -1)
    with contextlib.redirect_stderr(STREAMS[stream]()):
        assert mc.DirectSampler(stats.norm()).run(500, progress=show)["x"].size == 500


def test_the_bar_shows_the_time_left_from_its_first_drawing(monkeypatch, capsys):
    clock = iter([0, 0.5, 60.5])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with contextlib.closing(progress.ProgressBar(True)) as bar:
        bar.update("sampling", 10, 1000)
        bar.update("sampling", 20, 1000, "ESS 12")
    assert "1:38:00 left, ESS 12" in capsys.readouterr().err
