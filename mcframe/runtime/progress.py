"""The progress bar."""

import sys
import time
import warnings
from typing import Any

DELAY = 1.0  # seconds before the bar appears, so that a quick run prints nothing


def _is_watched() -> bool:
    """Whether there is a terminal or a notebook to draw on."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return bool(sys.stderr and sys.stderr.isatty())


class ProgressBar:
    """Shows the phase and how far it has come. `show=None` means: on a terminal or a notebook."""

    def __init__(self, show: bool | None) -> None:
        self._show = _is_watched() if show is None else show
        self._due = time.monotonic() + DELAY
        self._bar: Any = None
        self._phase = ""

    def update(self, phase: str, done: int, total: int, remark: str = "") -> None:
        """Redraw. A new phase starts the bar again."""
        if not self._show or time.monotonic() < self._due:
            return
        if self._bar is None or phase != self._phase:
            self.close()
            with warnings.catch_warnings():
                # In a notebook without widgets, tqdm warns and then does the right thing.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=phase, total=total, initial=done, postfix=remark, leave=False, unit=""
            )
            self._phase = phase
        self._bar.total = total
        self._bar.set_postfix_str(remark, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Take the bar down."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
