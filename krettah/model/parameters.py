"""`KReTTaH`'s arguments to a specification and a solver, and back."""

from collections.abc import Callable, Mapping
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from krettah.core.checks import check_choice, check_count, check_weight
from krettah.core.observations import check_axis
from krettah.model.arrangement import Arrangement
from krettah.model.landmarks import METHODS
from krettah.model.line_search import Armijo
from krettah.model.run import OPTIMIZERS, Solver
from krettah.model.specification import KernelSettings, Specification
from krettah.objective.kernels import KERNELS, check_kernel
from krettah.objective.regularizers import AxisQuadratic, Regularizer

Parameters = Mapping[str, Any]

PER_KERNEL = (
    "kernel",
    "n_landmarks",
    "ranks",
    "alpha",
    "shrinkage",
    "smoothing",
    "bandwidth",
    "decay",
)
# Those arguments that a saved specification may leave out, at the values that it then means.
DEFAULTS: dict[str, Any] = {
    "split": None,
    "period": None,
    "kernel": "gaussian",
    "alpha": None,
    "bandwidth": None,
    "landmark_dim": 5,
    "landmark_method": "maxmin",
    "init": "spectral",
    "loss": "squared",
}
# What these mean if they are None in a model that does not tune itself.
UNTUNED: dict[str, Any] = {
    "n_landmarks": 50,
    "ranks": (16, 16),
    "shrinkage": 0.1,
    "smoothing": 30.0,
    "center": True,
    "n_kernels": 1,
    "lags": 1,
    "merge_axes": False,
    "decay": 0.5,
    "learn_covariance": True,
    "scale_exponents": (0.5, 0.0),
}
# These have one name and one form in both.
_VERBATIM = (
    "row_axes",
    "time_axis",
    "lags",
    "period",
    "merge_axes",
    "hadamard",
    "landmark_dim",
    "landmark_method",
    "learn_covariance",
    "scaling",
    "center",
    "scale_exponents",
    "power",
    "fit_offsets",
    "init",
    "dtype",
    "loss",
)


def resolved(given: Parameters) -> dict[str, Any]:
    """Return the arguments with the untuned value of each that is None."""
    return dict(given) | {name: value for name, value in UNTUNED.items() if given.get(name) is None}


def _pair(value: Any, name: str, meaning: str = "for U and for V") -> tuple[Any, Any]:
    try:
        first, second = (value, value) if isinstance(value, Integral) else value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair, {meaning}, not {value!r}") from None
    return first, second


def _positive(value: Any, name: str) -> float:
    if check_weight(value, name) == 0:
        raise ValueError(f"{name} must be above zero")
    return float(value)


def _reversed(ranks: Any) -> Any:
    return tuple(ranks)[::-1] if np.iterable(ranks) else ranks


def _kernel_settings(given: Parameters, order: int, time_axis: int | None) -> KernelSettings:
    smoothing = given["smoothing"]
    if not np.iterable(smoothing):
        weight = check_weight(smoothing, "smoothing")
        smoothing = [weight * (axis == time_axis) for axis in range(order)]
    elif len(smoothing := list(smoothing)) != order:
        raise ValueError(f"smoothing must be one number, or one for each of the {order} axes")
    ranks_u, ranks_v = _pair(given["ranks"], "ranks")
    alpha, bandwidth = given["alpha"], given["bandwidth"]
    return KernelSettings(
        n_landmarks=check_count(given["n_landmarks"], "n_landmarks"),
        ranks=(tuple(ranks_u) if np.iterable(ranks_u) else ranks_u, _reversed(ranks_v)),
        smoothing=tuple(check_weight(weight, "smoothing") for weight in smoothing),
        kernel=check_kernel(given["kernel"]),
        alpha=None if alpha is None else check_weight(alpha, "alpha"),
        shrinkage=check_weight(given["shrinkage"], "shrinkage"),
        bandwidth=None if bandwidth is None else _positive(bandwidth, "bandwidth"),
        decay=check_weight(given["decay"], "decay"),
    )


def _kernels(given: Parameters, order: int, time_axis: int | None) -> tuple[KernelSettings, ...]:
    count, each = check_count(given["n_kernels"], "n_kernels"), given["per_kernel"]
    each = [{}] * count if each is None else each
    if not isinstance(each, list | tuple) or not all(isinstance(own, Mapping) for own in each):
        raise ValueError(f"per_kernel must be a list of dicts, one for each kernel, not {each!r}")
    if len(each) != count:
        raise ValueError(f"per_kernel has {len(each)} dicts, so pass n_kernels={len(each)}")
    for name in (name for own in each for name in own):
        check_choice(name, "Each key in per_kernel", PER_KERNEL)
    return tuple(_kernel_settings({**given, **own}, order, time_axis) for own in each)


def _row_axes(given: Parameters, shape: tuple[int, ...], axis: Callable[[Any, str], Any]) -> Any:
    order, split, rows = len(shape), given["split"], given["row_axes"]
    if rows is None:
        balanced = min(range(1, order), key=lambda m: prod(shape[:m]) + prod(shape[m:]))
        split = balanced if split is None else check_count(split, "split")
        if split >= order:
            raise ValueError(f"With {order} axes, split must be at most {order - 1}")
        return tuple(range(split))
    if split is not None:
        raise ValueError("split and row_axes both say which axes U spans; pass only one")
    rows = [rows] if isinstance(rows, str) or not np.iterable(rows) else rows
    rows = [
        axis(k, "row_axes") if isinstance(k, str) else check_axis(k, order, "row_axes")
        for k in rows
    ]
    if not 0 < len(set(rows)) == len(rows) < order:
        raise ValueError(f"row_axes must name some of the {order} axes, once each, but not all")
    return tuple(rows)


def check_regularizers(given: Any) -> tuple[Regularizer, ...]:
    priors = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(prior, Regularizer) for prior in priors):
        raise ValueError(
            "regularizer must be Smoothness, GraphFlow, your own subclass of Regularizer, or "
            f"a list of these, not {given!r}"
        )
    return tuple(priors)


def _check_together(specification: Specification, order: int) -> None:
    """Refuse settings that are each valid, but mean nothing together."""
    time, lags, period = specification.time_axis, specification.lags, specification.period
    if time is None and (lags > 1 or period):
        raise ValueError("lags and period act along time; pass time_axis")
    if lags > 1 and time in specification.row_axes:
        raise ValueError("With lags, time must belong to V; leave it out of row_axes or the split")
    if specification.fit_offsets and (
        specification.scaling != "rows" or specification.regularizers
    ):
        raise ValueError("fit_offsets needs scaling='rows', and no regularizer")
    if specification.fit_offsets and specification.loss != "squared":
        raise ValueError("fit_offsets needs loss='squared'")
    if specification.has_unit_priors and specification.power != 1:
        raise ValueError("This regularizer acts in the data's units, so power must be 1")
    for prior in specification.regularizers:
        if not isinstance(prior, AxisQuadratic):
            if lags > 1 or period:
                raise ValueError("A regularizer of your own needs lags=1 and period=None")
        elif period and check_axis(prior.axis, order, "The regularizer's axis") == time:
            raise ValueError("A period folds time, so use smoothing, not a regularizer, along it")


def to_specification(
    given: Parameters, shape: tuple[int, ...], axis: Callable[[Any, str], int | None]
) -> Specification:
    """Validate the arguments for data of this shape. ``axis`` resolves a number or a name."""
    time_axis = axis(given["time_axis"], "time_axis")
    period = None if given["period"] is None else check_count(given["period"], "period", 2)
    folded = Arrangement(shape, (), time_axis, period=period).folded_shape
    check_choice(given["landmark_method"], "landmark_method", METHODS)
    check_choice(given["loss"], "loss", ("squared", "huber"))
    check_choice(given["init"], "init", ("spectral", "random"))
    check_choice(given["scaling"], "scaling", ("series", "rows", "global", None))
    if given["dtype"] not in ("float64", "float32", np.float64, np.float32):
        raise ValueError(f"dtype must be 'float64' or 'float32', not {given['dtype']!r}")
    depth_u, depth_v = _pair(given["hadamard"], "hadamard")
    first, second = _pair(given["scale_exponents"], "scale_exponents", "for series and other axes")
    specification = Specification(
        row_axes=_row_axes(given, folded, axis),
        kernels=_kernels(given, len(folded), time_axis),
        time_axis=time_axis,
        lags=check_count(given["lags"], "lags"),
        period=period,
        merge_axes=bool(given["merge_axes"]),
        hadamard=(check_count(depth_u, "hadamard"), check_count(depth_v, "hadamard")),
        landmark_dim=check_count(given["landmark_dim"], "landmark_dim"),
        landmark_method=given["landmark_method"],
        learn_covariance=bool(given["learn_covariance"]),
        regularizers=check_regularizers(given["regularizer"]),
        scaling=given["scaling"],
        center=bool(given["center"]),
        scale_exponents=(
            check_weight(first, "scale_exponents"),
            check_weight(second, "scale_exponents"),
        ),
        power=_positive(given["power"], "power"),
        fit_offsets=bool(given["fit_offsets"]),
        init=given["init"],
        dtype=np.dtype(given["dtype"]).name,
        loss=given["loss"],
    )
    _check_together(specification, len(shape))
    return specification


def from_specification(specification: Specification) -> dict[str, Any]:
    """Return the arguments that give this specification."""
    each = []
    for settings in specification.kernels:
        own = {name: getattr(settings, name) for name in PER_KERNEL}
        names = [name for name, kernel in KERNELS.items() if kernel == settings.kernel]
        own["kernel"] = names[0] if names else settings.kernel
        own["ranks"] = (settings.ranks[0], _reversed(settings.ranks[1]))
        each.append(own)
    common = {name: value for name, value in each[0].items() if all(o[name] == value for o in each)}
    each = [{name: value for name, value in own.items() if name not in common} for own in each]
    return {
        **{name: getattr(specification, name) for name in _VERBATIM},
        **common,
        "n_kernels": len(each),
        "per_kernel": each if each[0] else None,
        "regularizer": list(specification.regularizers) or None,
    }


def to_solver(given: Parameters) -> Solver:
    optimizer, line_search = given["optimizer"], given["line_search"]
    if not isinstance(optimizer, Optimizer):
        check_choice(optimizer, "optimizer", OPTIMIZERS)
    if not hasattr(line_search, "search"):
        check_choice(line_search, "line_search", (None, "armijo"))
    if line_search is not None and optimizer not in ("cg", "sd"):
        raise ValueError("line_search applies to optimizer='cg' or 'sd' only; leave it out")
    return Solver(
        max_iter=check_count(given["max_iter"], "max_iter", 0),
        tol=check_weight(given["tol"], "tol"),
        optimizer=optimizer,
        line_search=Armijo() if line_search == "armijo" else line_search,
    )
