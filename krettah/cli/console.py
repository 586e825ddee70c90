"""Notes, warnings and progress. They go to standard error; results go to standard output."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from krettah.cli.flags import with_flags
from krettah.core.cautions import MarkerWarning

_listening = threading.local()  # a cluster's worker fills several files at once, each on a thread


class Notes(list[str]):
    """What the user has been told, or is to be, kept for the report."""

    aloud = True

    def say(self, text: str) -> None:
        self.append(text := with_flags(text))
        if self.aloud:
            tqdm.write(text, file=sys.stderr)


def _show(message: Any, category: type, *unused: Any, **options: Any) -> None:
    notes: Any = getattr(_listening, "notes", Notes())
    notes.say(
        f"Warning: {message}" + " or name it with --missing-value" * (category is MarkerWarning)
    )


@contextmanager
def plain_warnings(aloud: bool = True) -> Iterator[Notes]:
    """Take warnings as notes: sentences, without the line of code that raised them."""
    notes, outer = Notes(), getattr(_listening, "notes", Notes())
    notes.aloud, _listening.notes = aloud, notes
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show
            yield notes
    finally:
        _listening.notes = outer


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """Yield a function of the fraction done. The bar appears only on a terminal."""
    layout = "Fitting {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, bar_format=layout, disable=None, leave=False, miniters=0) as bar:

        def advance(fraction: float) -> None:
            if not bar.disable:
                bar.update(min(fraction, 1.0) - bar.n)

        yield advance
