"""A specification as the plain values of `Imputer.settings_` and `Imputer.trials_`."""

from typing import Any

from krettah.core.checks import short_repr
from krettah.model.specification import Specification
from krettah.objective.regularizers import GraphFlow

_NOT_SETTINGS = ("pass", "round", "error", "work")


def divergence_of(specification: Specification) -> float:
    """Return the weight of the graph prior, or zero."""
    priors = [prior for prior in specification.regularizers if isinstance(prior, GraphFlow)]
    return priors[0].divergence if priors else 0.0


def describe(specification: Specification, shape: tuple[int, ...]) -> dict[str, Any]:
    kernels = specification.kernels
    sides = [specification.sides(shape, kernel) for kernel in kernels]
    return {
        "row_axes": specification.row_axes,
        "merged_axes": specification.merge_axes,
        "lags": specification.lags,
        "period": specification.period,
        "n_kernels": len(kernels),
        "n_landmarks": [count for _, _, count in sides],
        "ranks": [(u.ranks[1:-1], v.ranks[-2:0:-1]) for u, v, _ in sides],
        "hadamard": specification.hadamard,
        "shrinkage": [kernel.shrinkage for kernel in kernels],
        "smoothing": [kernel.smoothing for kernel in kernels],
        "kernel_decay": kernels[0].decay,
        "learn_covariance": specification.learn_covariance,
        "center": specification.center,
        "scale_exponents": specification.scale_exponents,
        "power": specification.power,
        "divergence": divergence_of(specification),
    }


def identity(settings: dict[str, Any]) -> str:
    """Return text that is equal for described settings that differ only by rounding."""
    return " ".join(
        short_repr(value) for name, value in settings.items() if name not in _NOT_SETTINGS
    )


def in_words(settings: dict[str, Any]) -> str:
    """Return described settings for a reader who does not know the method."""
    parts = [f"{sum(settings['n_landmarks'])} shared patterns at most"]
    if any(any(weights) for weights in settings["smoothing"]):
        parts.append("kept smooth between neighbours")
    if settings["n_kernels"] > 1:
        parts.append("with separate ones for slow and for fast change")
    if settings["lags"] > 1:
        parts.append(f"where one series may lead another by up to {settings['lags'] - 1} steps")
    if settings.get("period"):
        parts.append(f"over cycles of {settings['period']} steps")
    if settings["power"] != 1:
        parts.append("with large values damped")
    if settings["divergence"]:
        parts.append("with flow conserved at the junctions")
    return ", ".join(parts)
