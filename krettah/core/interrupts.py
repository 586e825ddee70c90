"""Ctrl-C as a request to finish early, and how worker processes end."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

_WATCH_SECONDS = 1.0


@contextmanager
def gentle_interrupts(on_interrupt: Callable[[], None]) -> Iterator[None]:
    """Call a function at the first Ctrl-C. A second one interrupts as usual."""
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handler(number: int, frame: Any) -> None:
        on_interrupt()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent process, and end this one if that is killed.

    A worker runs this first, so it is in a module that is quick to import.
    """

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
