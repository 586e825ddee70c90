"""Optional dependencies of the experiments."""

from importlib import import_module
from typing import Any


def optional(name: str) -> Any:
    """Import a module that the experiments extra provides."""
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(
            f"{name} is missing; install it with: pip install '.[experiments]'"
        ) from None
