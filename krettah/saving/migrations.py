"""Bringing the content of earlier format versions up to the current one.

A migration maps plain records to plain records, and states the formulas of its own version, so
that it keeps its meaning whatever becomes of the classes.
"""

from typing import Any

import numpy as np

from krettah.core.atomic import PathLike
from krettah.saving.archive import VERSION, read_archive, refusing_damage

Record = dict[str, Any]

# Version 1 left out the arguments that were code, without a list of them.
_V1_MAY_BE_CODE = {
    "KReTTaH": ("regularizer", "optimizer", "line_search", "random_state", "callback"),
    "Imputer": ("random_state", "callback"),
}
_V1_SHRINKAGE, _V1_DECAY = 0.1, 0.5  # `KReTTaH` had no arguments for these
_V1_STEPS = 40  # version 1 did not count a member's steps; about this many led to one


def _v1_argument(value: Any) -> Any:
    if isinstance(value, dict) and "object" in value:
        return {"class" if key == "object" else key: item for key, item in value.items()}
    return type(value)(map(_v1_argument, value)) if type(value) in (list, tuple) else value


def _v1_variance(side: Record) -> float:
    total = np.zeros(())
    for size, weight in zip(side["sizes"], side["smoothing"], strict=True):
        total = np.add.outer(total, weight * (2 - 2 * np.cos(np.pi * np.arange(size) / size)))
    return float(np.mean(1 / (1 + total)))


def _v1_kernels(
    model: Record, shrinkages: list[float], bandwidth: Any, decay: float
) -> list[Record]:
    point, kernels = iter(model["point"]), []
    for component, shrinkage in zip(model["components"], shrinkages, strict=True):
        sides = {}
        for name in "uv":
            side = component[name]
            kept = {key: side[key] for key in ("sizes", "smoothing", "merged", "ranks")}
            sides[name] = kept | {"factors": [next(point) for _ in range(side["depth"])]}
        covariance, landmarks = component["fixed_covariance"], component["landmarks"]
        covariance = next(point) if covariance is None else covariance
        apart = landmarks[:, None] - landmarks
        squared = np.einsum("abi,ij,abj->ab", apart, np.linalg.inv(covariance), apart)
        variances = _v1_variance(sides["u"]) * _v1_variance(sides["v"])
        kernels.append(
            {
                **sides,
                "landmarks": landmarks,
                "covariance": covariance,
                "matrix": np.exp(-np.clip(squared / 2, 0, 300)),
                "alpha": component["alpha"],
                "noise_ridge": component["alpha"] / shrinkage / variances**0.5,
                "bandwidth": bandwidth,
                "decay": decay,
            }
        )
    return kernels


def _v1_scaling(
    scaling: Record, center: bool, exponents: tuple[float, float], gain: float
) -> Record:
    scales = scaling["scales"]
    return {
        "axes": tuple(k for k, n in enumerate(scales[0].shape) if n > 1) if scales else None,
        "center": center,
        "exponents": exponents,
        "power": scaling["power"],
        "offset": scaling["offset"],
        "scales": scales,
        "peak": scaling["peak"] * gain,
        "non_negative": scaling["power"] != 1,
    }


def _v1_source(shape: tuple[int, ...], time_axis: int | None, dtype: str) -> Record:
    return {
        "shape": shape,
        "free_axes": () if time_axis is None else (time_axis,),
        "names": None,
        "labels": None,
        "flat": False,
        "placement": None,
        "dtype": dtype,
        "digest": "",
        "sample": np.zeros(0, np.int64),
        "misfit": 0.0,
    }


def _v1_single(parameters: Record, state: Record) -> Record:
    model = state["model_"]
    u, v = (model["components"][0][side] for side in "uv")
    shape, time_axis = u["sizes"] + v["sizes"], parameters.get("time_axis")
    if isinstance(time_axis, str):  # its name was not saved, but only time was smoothed
        time_axis = next((k for k, w in enumerate(u["smoothing"] + v["smoothing"]) if w), None)
    time_axis = None if time_axis is None else time_axis % len(shape)
    by_series, count = parameters["scaling"] == "series", len(model["components"])
    fitted = {
        "shape": shape,
        "row_axes": tuple(range(len(u["sizes"]))),
        "time_axis": time_axis,
        "lags": 1,
        "period": None,
        "scaling": _v1_scaling(model["scaling"], by_series, (0.5 * by_series, 0.0), 1.0),
        "kernels": _v1_kernels(model, [_V1_SHRINKAGE] * count, parameters["bandwidth"], _V1_DECAY),
        "shifts": None,
    }
    return {
        "source": _v1_source(shape, time_axis, state["dtype_"]),
        "model": fitted,
        "history": state["history_"],
        "stop_reason": state["stop_reason_"],
    }


def _v1_member(member: Record, edges: Any, edge_axis: Any) -> Record:
    candidate, model = member["candidate"], member["model"]
    layout, choices = candidate["arrangement"], candidate["kernels"]
    kernels = _v1_kernels(
        model, [choice["shrinkage"] for choice in choices], None, candidate["decay"]
    )
    exponents, time = (candidate["exponent"], candidate["other_exponent"]), layout["time_axis"]
    per_kernel = [
        {
            "n_landmarks": len(kernel["landmarks"]),
            "ranks": (kernel["u"]["ranks"][1:-1], kernel["v"]["ranks"][-2:0:-1]),
            "shrinkage": choice["shrinkage"],
            "smoothing": tuple(
                choice["time_smoothing"] if axis == time else weight
                for axis, weight in enumerate(choice["smoothing"])
            ),
        }
        for choice, kernel in zip(choices, kernels, strict=True)
    ]
    priors = None
    if candidate["divergence"] and edges is not None:
        # The axis that was found for the edges was not saved, so it is found again.
        sized = [k for k, n in enumerate(layout["shape"]) if k != time and n == len(edges)]
        axes = [k for k in sized if k == edge_axis] or sized
        graph = {
            "class": "graph_flow",
            "edges": edges,
            "divergence": candidate["divergence"],
            "curl": 0.0,
        }
        priors = [graph | {"axis": axes[0]}] if axes else None
    parameters = {
        "row_axes": layout["rows"],
        "time_axis": time,
        "lags": layout["lags"],
        "merge_axes": candidate["inner_rank"] is None,
        "n_kernels": len(kernels),
        "per_kernel": per_kernel,
        "hadamard": candidate["hadamard"],
        "decay": candidate["decay"],
        "learn_covariance": candidate["learn_covariance"],
        "regularizer": priors,
        "scaling": "rows",
        "center": candidate["center"],
        "scale_exponents": exponents,
        "power": candidate["power"],
        "fit_offsets": candidate["center"] and not priors,
        "dtype": "float32",
    }
    fitted = {
        "shape": layout["shape"],
        "row_axes": layout["rows"],
        "time_axis": time,
        "lags": layout["lags"],
        "period": None,
        "scaling": _v1_scaling(model["scaling"], candidate["center"], exponents, member["gain"]),
        "kernels": kernels,
        "shifts": None,
    }
    return {"parameters": parameters, "model": fitted, "steps": _V1_STEPS}


def _v1_ensemble(graph: tuple[Any, Any], state: Record) -> Record:
    ensemble = state["model_"]
    members = [_v1_member(member, *graph) for member in ensemble["members"]]
    return {
        "source": _v1_source(members[0]["model"]["shape"], state["time_axis_"], state["dtype_"]),
        "ensemble": {
            "members": members,
            "weights": ensemble["weights"],
            "non_negative": ensemble["non_negative"],
            "combination": None,
            "gaps": None,
        },
        "estimators": [{"max_iter": _V1_STEPS, "random_state": 0, "history": []} for _ in members],
        "stream": None,
        "report": {
            "estimated_error": state["estimated_error_"],
            "series_errors": np.zeros(0),
            "series_baseline_errors": np.zeros(0),
            "ingredient_errors": {},
            "shares": {"KReTTaH": 1.0},
            "baseline": state["baseline_"],
            "baseline_error": state["baseline_error_"],
            "time_axis": state["time_axis_"],
            "periods": (),
            "settings": state["settings_"],
            "trials": state["trials_"],
            "interrupted": state["interrupted_"],
        },
    }


def _v1_progress(graph: tuple[Any, Any], seed: int, progress: Record) -> Record:
    """Every fit begins a line of search, since the rounds of version 1 have no counterpart."""
    fits = [chain["best"] for chain in progress["chains"]]
    fits += [
        member for outcome in progress["outcomes"][-1:] for member in outcome["ensemble"]["members"]
    ]
    distinct = {repr(fit["candidate"]): fit for fit in reversed(fits)}
    return {
        "seed": seed,
        "rounds": [],
        "chains": [[_v1_member(fit, *graph)] for fit in reversed(distinct.values())],
        "trials": progress["trials"],
        "inherited": len(progress["trials"]),
    }


def _from_version_1(content: Record) -> Record:
    kind, state = content["estimator"], content["state"]
    parameters = {name: _v1_argument(value) for name, value in content["parameters"].items()}
    graph, fitted, checkpoint = (parameters.get("edges"), parameters.get("edge_axis")), None, None
    if "model_" in state:
        fitted = _v1_single(parameters, state) if kind == "KReTTaH" else _v1_ensemble(graph, state)
    if "data" in content:
        progress = content["progress"]
        checkpoint = {
            "data": content["data"],
            "fingerprints": {
                name: None for name in _V1_MAY_BE_CODE[kind] if name not in parameters
            },
            "domain": None,
            "progress": progress and _v1_progress(graph, *progress),
        }
    return {"estimator": kind, "parameters": parameters, "fitted": fitted, "checkpoint": checkpoint}


def _v2_part(name: str, states: list[Any], share: float) -> Record:
    listed = {"weights": [1.0] * len(states), "settings": [], "trials": []}
    return {"name": name, "states": states, "share": share, **listed}


def _v2_stack(ensemble: Record, flat: bool, seed: int, estimators: list[Record]) -> Record:
    """Version 2 knew its fills by position: KReTTaH's, each local kernel's, and interpolation."""
    old, series, combiner = ensemble["combination"], None, None
    states = [
        member | {"steps": own["max_iter"], "history": own["history"]}
        for member, own in zip(ensemble["members"], estimators, strict=True)
    ]
    share = old["low_rank_share"] if old and old["local_kernels"] else 1.0
    parts = [_v2_part("KReTTaH", states, share) | {"weights": ensemble["weights"]}]
    if old is not None:
        parts += [_v2_part("local kernel", old["local_kernels"], 1 - share)] * bool(
            old["local_kernels"]
        )
        parts += [_v2_part("interpolation", [None], 0.0)] * old["axes"]["timed"]
        series = {key: old[key] for key in ("axes", "levels", "similar", "places")}
        series |= {"fitted": old["fitted_series"], "non_negative": old["non_negative_series"]}
        series |= {"graph": None, "axes": old["axes"] | {"shared": ()}}
        keys = ("weights", "corrections", "step", "spreads", "quantiles", "draw_scale")
        combiner = {key: old[key] for key in keys}
    kept = {"non_negative": ensemble["non_negative"], "gaps": ensemble["gaps"]}
    whole = {"shape": states[0]["model"]["shape"], "seed": seed, "flat": flat}
    whole |= {"screens": False, "restores_links": False}
    return whole | kept | {"parts": parts, "series": series, "combiner": combiner}


def _v2_imputer(fitted: Record) -> Record:
    report, stream, estimators = dict(fitted["report"]), fitted["stream"], fitted["estimators"]
    common = fitted["source"]["flat"], estimators[0]["random_state"]
    stack = _v2_stack(fitted["ensemble"], *common, estimators)
    stack["parts"][0] |= {key: report.pop(key) for key in ("settings", "trials")}
    if stream and (recent := stream["recent"]):
        uncounted = [{"max_iter": _V1_STEPS, "history": []}] * len(recent["members"])
        stream = stream | {"recent": _v2_stack(recent, *common, uncounted)}
    kept = {"source": fitted["source"], "stack": stack, "stream": stream, "report": report}
    return kept | {"outliers": np.zeros(0, int), "censored": []}


def _from_version_2(content: Record) -> Record:
    fitted, checkpoint = content["fitted"], content["checkpoint"]
    if content["estimator"] != "Imputer":
        untuned: Record = {"learned": {"settings": {}, "noise": None, "log": []}}
        return content | {"fitted": fitted and fitted | untuned}
    if checkpoint and (old := checkpoint["progress"]):
        chains = [[fit | {"history": []} for fit in chain] for chain in old["chains"]]
        search = {key: old[key] for key in ("rounds", "trials", "inherited")} | {"chains": chains}
        checkpoint = checkpoint | {
            "progress": {"seed": old["seed"], "searches": {"KReTTaH": search}}
        }
    return content | {"fitted": fitted and _v2_imputer(fitted), "checkpoint": checkpoint}


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2}


def read_current(path: PathLike) -> Record:
    """Return a file's content in the current schema."""
    version, content = read_archive(path)
    with refusing_damage(path):
        for older in range(version, VERSION):
            content = _MIGRATIONS[older](content)
        return {key: content[key] for key in ("estimator", "parameters", "fitted", "checkpoint")}
