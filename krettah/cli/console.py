"""Notes, warnings and progress. They go to standard error; results go to standard output."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


class Notes(list[str]):
    """What the user has been told, kept for the report."""

    def say(self, text: str) -> None:
        self.append(text)
        tqdm.write(text, file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[Notes]:
    """Show warnings as sentences, without the line of code that raised them."""
    notes = Notes()

    def show(message: Any, *unused: Any, **options: Any) -> None:
        notes.say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield notes


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """Yield a function of the fraction done. The bar appears only on a terminal."""
    layout = "Fitting {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, bar_format=layout, disable=None, leave=False, miniters=0) as bar:

        def advance(fraction: float) -> None:
            if not bar.disable:
                bar.update(min(fraction, 1.0) - bar.n)

        yield advance
