"""How loops are compiled. Only modules named ``loops`` import this, and only when first used."""

import pickle
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import numba

_NESTING = 2  # a loop and one that it calls, each of which is cached on its own


def _forget(dispatcher: Any) -> None:
    """Remove the cached code of a loop's module, which holds all the loops that it calls."""
    for path in Path(dispatcher.stats.cache_path).glob("loops.*.nb[ic]"):
        path.unlink(missing_ok=True)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that releases the GIL, so that its callers can supply the threads."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        for _ in range(_NESTING):
            try:
                return dispatcher(*arguments)
            except OSError as error:  # Numba has compiled it by now, and failed only to keep it
                warnings.warn(f"Compiled code was not cached: {error}", stacklevel=2)
            except (EOFError, pickle.UnpicklingError):  # a crash has damaged the cache
                _forget(dispatcher)
        return dispatcher(*arguments)

    return dispatcher if function.__name__.startswith("_") else call  # only loops call the former
