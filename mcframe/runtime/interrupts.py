"""Deferring Ctrl-C while a run's records are half written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class Shield:
    """Inside `with shield:`, Ctrl-C waits for the end of the block. It is cheap, and may nest."""

    def __init__(self) -> None:
        self._depth = 0
        self._waiting = False
        self._handler: Any = None

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Catch the signal for the length of a run. Only the main thread ever gets one."""
        self._handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(self._handler):
            yield
            return
        signal.signal(signal.SIGINT, self._on_signal)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, self._handler)

    def __enter__(self) -> None:
        self._depth += 1

    def __exit__(self, *error: object) -> None:
        self._depth -= 1
        if self._waiting and not self._depth:
            self._waiting = False
            self._handler(signal.SIGINT, None)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C goes through, so that a stalled disk cannot trap the user.
        if self._depth and not self._waiting:
            self._waiting = True
        else:
            self._waiting = False
            self._handler(number, frame)
