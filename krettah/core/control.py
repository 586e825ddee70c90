"""Following and stopping work that is under way."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


class Control:
    """Lets the caller follow and stop running fits. A copy sent elsewhere keeps the deadline.

    Work is counted instead of time, so that a result does not depend on the clock. Its unit is
    about a second of one core of an AMD EPYC 7003.
    """

    def __init__(self, on_work: Callable[[float], None] | None = None) -> None:
        self.on_work, self.deadline, self.interrupted = on_work, np.inf, False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "on_work": None}

    def interrupt(self) -> None:
        self.interrupted = True

    def stopped(self) -> bool:
        return self.interrupted or time.time() > self.deadline

    def tick(self, work: float) -> None:
        if self.on_work is not None:
            self.on_work(work)
