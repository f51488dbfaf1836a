"""The progress bar."""

import contextlib
import sys
import time
import warnings
from typing import Any

DELAY = 1.0  # seconds before the bar appears, so that a quick run prints nothing
_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"


def _has_display() -> bool:
    """Whether there is a terminal or a notebook to draw on."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    # A stream may be None, closed, or a logger that has only `write`.
    with contextlib.suppress(Exception):
        return bool(sys.stderr.isatty())
    return False


class ProgressBar:
    """Shows the phase, how far it has come and the time left.

    `show=None` means: on a terminal or a notebook. A stream that fails ends the bar, not the run.
    """

    def __init__(self, show: bool | None) -> None:
        self._show = _has_display() if show is None else show
        self._due = time.monotonic() + DELAY
        self._bar: Any = None
        self._phase: str | None = None
        self._first = (0.0, 0)  # the time and the count when the phase was first seen

    def update(self, phase: str, done: int, total: int, remark: str = "") -> None:
        """Redraw. A new phase starts the bar again."""
        if not self._show:
            return
        now = time.monotonic()
        if phase != self._phase or done < self._first[1]:
            self.close()
            self._phase, self._first = phase, (now, done)
        if now >= self._due:
            began, before = self._first
            left = (now - began) * max(0, total - done) / (done - before) if done > before else None
            try:
                self._draw(done, total, left, remark)
            except (OSError, ValueError, AttributeError, TypeError):
                self._show = False

    def close(self) -> None:
        """Take the bar down."""
        bar, self._bar = self._bar, None
        if bar is not None:
            with contextlib.suppress(OSError, ValueError, AttributeError, TypeError):
                bar.close()

    def _draw(self, done: int, total: int, left: float | None, remark: str) -> None:
        with warnings.catch_warnings():
            # In a notebook without widgets, tqdm warns and then does the right thing.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm

        time_left = "" if left is None else f"{tqdm.format_interval(left)} left"
        text = ", ".join(filter(None, [time_left, remark]))
        if self._bar is None:
            self._bar = tqdm(
                desc=self._phase,
                total=total,
                initial=done,
                postfix=text,
                leave=False,
                miniters=0,
                bar_format=_FORMAT,
            )
        self._bar.total = total
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(done - self._bar.n)
