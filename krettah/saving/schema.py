"""The schema of the current format version, and its translation to and from the classes.

Each record is a dict with the keys spelt out here, and nowhere else. A class may change freely
while its two functions keep to them. A change of keys takes a new version and a migration.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any, TypeVar

import numpy as np

from krettah.core.containers import Placement
from krettah.core.labels import Labels
from krettah.core.recognition import Recognition
from krettah.core.scaling import Scaling, ScalingRule
from krettah.model.arrangement import Arrangement
from krettah.model.line_search import Armijo
from krettah.model.model import FittedKernel, Model, Origin
from krettah.objective.incidence import edge_list
from krettah.objective.regularizers import GraphFlow, Smoothness
from krettah.objective.structure import Side
from krettah.saving.archive import can_store
from pymanopt_tt.vectors import Point

Record = dict[str, Any]
Value = TypeVar("Value")

# Public classes that arguments may hold, with the names of their own public arguments.
_ARGUMENTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "armijo": (Armijo, ("initial", "contraction", "sufficient_decrease")),
    "graph_flow": (GraphFlow, ("edges", "divergence", "curl", "axis")),
    "smoothness": (Smoothness, ("axis", "weight")),
}


def optional(translate: Callable[[Any], Value], value: Any) -> Value | None:
    return None if value is None else translate(value)


def _write_argument(name: str, value: Any) -> Any:
    if isinstance(value, GraphFlow):
        value = replace(value, edges=edge_list(value.edges))
    for tag, (cls, fields) in _ARGUMENTS.items():
        if type(value) is cls:
            return {"class": tag, **{field: getattr(value, field) for field in fields}}
    if name == "bounds" and hasattr(value, "items"):
        return {str(label): bound for label, bound in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_write_argument(name, item) for item in value)
    if name == "dtype":
        return np.dtype(value).name
    if name in ("coordinates", "adjacency"):
        return _write_places(value)
    if isinstance(value, range):
        return tuple(value)
    return edge_list(value) if hasattr(value, "edges") else value


def _write_places(value: Any) -> Any:
    """Write coordinates or an adjacency as an array, or as a dict by label."""
    if hasattr(value, "adj"):
        return {str(node): list(map(str, others)) for node, others in value.adj.items()}
    if hasattr(value, "index") and hasattr(value, "to_numpy"):
        value = dict(zip(value.index, value.to_numpy(), strict=True))
    if isinstance(value, dict):
        return {str(label): np.asarray(own).tolist() for label, own in value.items()}
    return value.toarray() if hasattr(value, "toarray") else value


def write_parameters(parameters: Record) -> tuple[Record, list[str]]:
    """Return the arguments that can be saved, and the names of the others, which are code."""
    plain = {name: _write_argument(name, value) for name, value in parameters.items()}
    code = [name for name, value in plain.items() if not can_store(value)]
    return {name: value for name, value in plain.items() if name not in code}, code


def _read_argument(value: Any) -> Any:
    if isinstance(value, dict) and "class" in value:
        cls, fields = _ARGUMENTS[value["class"]]
        return cls(**{field: value[field] for field in fields})
    return type(value)(map(_read_argument, value)) if type(value) in (list, tuple) else value


def read_parameters(record: Record) -> Record:
    places = ("coordinates", "adjacency", "bounds")  # their keys are the user's labels
    return {
        name: value if name in places else _read_argument(value) for name, value in record.items()
    }


def write_scaling(scaling: Scaling) -> Record:
    return {
        "axes": scaling.rule.axes,
        "center": scaling.rule.center,
        "exponents": scaling.rule.exponents,
        "power": scaling.rule.power,
        "offset": scaling.offset,
        "scales": list(scaling.scales),
        "peak": scaling.peak,
        "non_negative": scaling.non_negative,
    }


def read_scaling(record: Record) -> Scaling:
    rule = ScalingRule(record["axes"], record["center"], record["exponents"], record["power"])
    return Scaling(rule, record["offset"], record["scales"], record["peak"], record["non_negative"])


def _write_side(side: Side, factors: Any) -> Record:
    return {
        "sizes": side.sizes,
        "smoothing": side.smoothing,
        "merged": side.merged,
        "ranks": side.ranks,
        "factors": [factor if side.full_rank else list(factor) for factor in factors],
    }


def _read_side(record: Record, flipped: bool, landmarks: int) -> tuple[Side, list[Any]]:
    stored = record["factors"]
    side = Side(
        sizes=record["sizes"],
        smoothing=record["smoothing"],
        merged=record["merged"],
        flipped=flipped,
        ranks=record["ranks"],
        depth=len(stored),
        full_rank=isinstance(stored[0], np.ndarray),
    )
    cores = list(zip(side.ranks[:-1], (*side.mode_sizes, landmarks), side.ranks[1:], strict=True))
    shapes = [each.shape if side.full_rank else [core.shape for core in each] for each in stored]
    if any(shape != ((side.size, landmarks) if side.full_rank else cores) for shape in shapes):
        raise ValueError("factors of the wrong shape")
    return side, stored if side.full_rank else list(map(Point, stored))


def _write_kernel(kernel: FittedKernel) -> Record:
    return {
        "u": _write_side(kernel.u, kernel.u_factors),
        "v": _write_side(kernel.v, kernel.v_factors),
        "landmarks": kernel.landmarks,
        "covariance": kernel.covariance,
        "matrix": kernel.matrix,
        "alpha": kernel.alpha,
        "noise_ridge": kernel.origin.noise_ridge,
        "bandwidth": kernel.origin.bandwidth,
        "decay": kernel.origin.decay,
    }


def _read_kernel(record: Record) -> FittedKernel:
    count = len(record["matrix"])
    (u, u_factors), (v, v_factors) = (_read_side(record[k], k == "v", count) for k in "uv")
    return FittedKernel(
        u=u,
        v=v,
        u_factors=u_factors,
        v_factors=v_factors,
        landmarks=record["landmarks"],
        covariance=record["covariance"],
        matrix=record["matrix"],
        alpha=record["alpha"],
        origin=Origin(record["noise_ridge"], record["bandwidth"], record["decay"]),
    )


def write_model(model: Model) -> Record:
    layout = model.arrangement
    return {
        "shape": layout.shape,
        "row_axes": layout.rows,
        "time_axis": layout.time_axis,
        "lags": layout.lags,
        "period": layout.period,
        "scaling": write_scaling(model.scaling),
        "kernels": list(map(_write_kernel, model.kernels)),
        "shifts": model.shifts,
    }


def read_model(record: Record) -> Model:
    layout = Arrangement(*(record[k] for k in ("shape", "row_axes", "time_axis", "lags", "period")))
    kernels = list(map(_read_kernel, record["kernels"]))
    # Compiled loops index the factors by these sizes, unchecked.
    if {(prod(k.u.sizes), prod(k.v.sizes)) for k in kernels} != {layout.sides}:
        raise ValueError("kernels of the wrong shape")
    return Model(layout, read_scaling(record["scaling"]), kernels, record["shifts"])


def _write_placement(placement: Placement) -> Record:
    return {
        "rows": placement.rows,
        "stride": placement.stride,
        "columns": placement.columns,
        "roles": placement.roles,
    }


def _read_placement(record: Record) -> Placement:
    return Placement(*(record[k] for k in ("rows", "stride", "columns", "roles")))


def write_source(labels: Labels, recognition: Recognition, dtype: str) -> Record:
    """Write what is remembered of the fitted data."""
    return {
        "shape": labels.shape,
        "free_axes": labels.free,
        "names": labels.names,
        "labels": labels.labels,
        "flat": labels.flat,
        "placement": optional(_write_placement, labels.placement),
        "dtype": dtype,
        "digest": recognition.digest,
        "sample": recognition.positions,
        "misfit": recognition.misfit,
    }


def read_source(record: Record) -> tuple[Labels, Recognition, str]:
    keys = ("shape", "free_axes", "names", "labels", "flat")
    labels = Labels(*(record[k] for k in keys))
    labels = replace(labels, placement=optional(_read_placement, record["placement"]))
    return (
        labels,
        Recognition(record["digest"], record["sample"], record["misfit"]),
        record["dtype"],
    )
