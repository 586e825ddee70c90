"""Optional dependencies of the experiments."""

from importlib import import_module
from typing import Any


def optional(name: str, extra: str = "experiments") -> Any:
    """Import a module that an extra provides."""
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"{name} is missing; install it with: pip install '.[{extra}]'") from None
