"""The schema of the current format version, and its translation to and from the classes.

Each record is a dict whose keys are spelt out in the two functions that write and read it. A
class may change while those keep to them. A change of keys takes a new version and a migration.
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

CODE = "code"  # stands for an ingredient of the caller's own

_RULE = ("axes", "center", "exponents", "power")
_SCALING = ("offset", "scales", "peak", "non_negative")
_SIDE = ("sizes", "smoothing", "merged", "ranks")
_KERNEL = ("landmarks", "covariance", "matrix", "alpha")
_ORIGIN = ("noise_ridge", "bandwidth", "decay")
_PLACEMENT = ("rows", "stride", "columns", "roles")
# Public classes that arguments may hold, with the names of their own public arguments.
_ARGUMENTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "armijo": (Armijo, ("initial", "contraction", "sufficient_decrease")),
    "graph_flow": (GraphFlow, ("edges", "divergence", "curl", "axis")),
    "smoothness": (Smoothness, ("axis", "weight")),
}


def optional(translate: Callable[[Any], Value], value: Any) -> Value | None:
    return None if value is None else translate(value)


def pick(source: Any, *keys: str) -> Record:
    """Return some attributes of an object, or some items of a record."""
    return {key: source[key] if isinstance(source, dict) else getattr(source, key) for key in keys}


def _write_argument(name: str, value: Any) -> Any:
    if isinstance(value, GraphFlow):
        value = replace(value, edges=edge_list(value.edges))
    for tag, (cls, fields) in _ARGUMENTS.items():
        if type(value) is cls:
            return {"class": tag} | pick(value, *fields)
    if name in ("bounds", "detection_limits") and hasattr(value, "items"):
        return {str(label): bound for label, bound in value.items()}
    if name == "ingredients" and hasattr(value, "items"):
        return {key: each if isinstance(each, str) else CODE for key, each in value.items()}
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
        return cls(**pick(value, *fields))
    return type(value)(map(_read_argument, value)) if type(value) in (list, tuple) else value


def read_parameters(record: Record) -> Record:
    places = (
        "coordinates",
        "adjacency",
        "bounds",
        "detection_limits",
        "ingredients",
    )  # their keys are the user's labels
    return {
        name: value if name in places else _read_argument(value) for name, value in record.items()
    }


def write_scaling(scaling: Scaling) -> Record:
    return pick(scaling.rule, *_RULE) | pick(scaling, *_SCALING) | {"scales": list(scaling.scales)}


def read_scaling(record: Record) -> Scaling:
    return Scaling(ScalingRule(**pick(record, *_RULE)), **pick(record, *_SCALING))


def _write_side(side: Side, factors: Any) -> Record:
    stored = [factor if side.full_rank else list(factor) for factor in factors]
    return pick(side, *_SIDE) | {"factors": stored}


def _read_side(record: Record, flipped: bool, landmarks: int) -> tuple[Side, list[Any]]:
    stored = record["factors"]
    full_rank = isinstance(stored[0], np.ndarray)
    side = Side(**pick(record, *_SIDE), flipped=flipped, depth=len(stored), full_rank=full_rank)
    cores = list(zip(side.ranks[:-1], (*side.mode_sizes, landmarks), side.ranks[1:], strict=True))
    shapes = [each.shape if side.full_rank else [core.shape for core in each] for each in stored]
    if any(shape != ((side.size, landmarks) if side.full_rank else cores) for shape in shapes):
        raise ValueError("factors of the wrong shape")
    return side, stored if side.full_rank else list(map(Point, stored))


def _write_kernel(kernel: FittedKernel) -> Record:
    u, v = _write_side(kernel.u, kernel.u_factors), _write_side(kernel.v, kernel.v_factors)
    return {"u": u, "v": v} | pick(kernel, *_KERNEL) | pick(kernel.origin, *_ORIGIN)


def _read_kernel(record: Record) -> FittedKernel:
    count, origin = len(record["matrix"]), Origin(**pick(record, *_ORIGIN))
    (u, u_factors), (v, v_factors) = (_read_side(record[k], k == "v", count) for k in "uv")
    return FittedKernel(u, v, u_factors, v_factors, **pick(record, *_KERNEL), origin=origin)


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


def write_source(labels: Labels, recognition: Recognition, dtype: str) -> Record:
    """Write what is remembered of the fitted data."""
    return {
        "shape": labels.shape,
        "free_axes": labels.free,
        "names": labels.names,
        "labels": labels.labels,
        "flat": labels.flat,
        "placement": optional(lambda each: pick(each, *_PLACEMENT), labels.placement),
        "dtype": dtype,
        "digest": recognition.digest,
        "sample": recognition.positions,
        "misfit": recognition.misfit,
    }


def read_source(record: Record) -> tuple[Labels, Recognition, str]:
    keys = ("shape", "free_axes", "names", "labels", "flat")
    labels = Labels(*(record[k] for k in keys))
    placement = optional(lambda each: Placement(**pick(each, *_PLACEMENT)), record["placement"])
    recognition = Recognition(record["digest"], record["sample"], record["misfit"])
    return replace(labels, placement=placement), recognition, record["dtype"]
