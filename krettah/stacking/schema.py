"""The records of a stack and a stream; see `krettah.saving.schema`. Ingredients write their own."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from math import prod
from typing import Any

import numpy as np

from krettah.core.axes import Axes
from krettah.core.resources import require_memory
from krettah.core.series import Levels
from krettah.core.task import Graph
from krettah.ingredients.protocol import Ingredient
from krettah.saving.schema import Record, optional, pick
from krettah.stacking.combiner import Combiner
from krettah.stacking.context import TRAITS, VALUES
from krettah.stacking.filling import Part
from krettah.stacking.spread import Spread
from krettah.stacking.stack import SeriesFacts, Stack
from krettah.stacking.stream import Stream
from krettah.stacking.trees import Trees
from pymanopt_tt.linalg import Array

_TREES = ("constant", "features", "thresholds", "leaves")
_AXES = [each.name for each in fields(Axes)]
_LEVELS = ("offset", "scale", "peak")
_SERIES = ("similar", "fitted", "non_negative", "places")
_COMBINER = ("weights", "step", "quantiles", "draw_scale")
_PART = ("weights", "share", "settings", "trials")
_STACK = ("shape", "seed", "flat", "non_negative", "screens", "restores_links")
_STREAM = ("axis", "window", "latest", "stale", "share", "inflation", "next_time", "time_step")


def _write_series(series: SeriesFacts) -> Record:
    nested = {"axes": pick(series.axes, *_AXES), "levels": pick(series.levels, *_LEVELS)}
    if (graph := series.graph) is not None:  # nodes are numbered, since they may be any object
        numbers: dict[Any, int] = {}
        edges = [[numbers.setdefault(node, len(numbers)) for node in edge] for edge in graph.edges]
        nested["graph"] = {"edges": np.array(edges), "axis": graph.axis}
    return {"graph": None} | pick(series, *_SERIES) | nested


def _read_series(record: Record) -> SeriesFacts:
    axes, levels = Axes(**record["axes"]), Levels(**pick(record["levels"], *_LEVELS))
    graph = optional(
        lambda g: Graph([*map(tuple, g["edges"].tolist())], g["axis"]), record["graph"]
    )
    return SeriesFacts(axes, levels, **pick(record, *_SERIES), graph=graph)


def _write_combiner(combiner: Combiner) -> Record:
    return pick(combiner, *_COMBINER) | {
        "corrections": [pick(trees, *_TREES) for trees in combiner.corrections],
        "spreads": [
            pick(each, "series", "strata") | {"trees": each.trees and pick(each.trees, *_TREES)}
            for each in combiner.spreads
        ],
    }


def _read_combiner(record: Record, fills: int) -> Combiner:
    def trees(each: Record) -> Trees:
        return Trees(**pick(each, *_TREES)).check(1 + fills + VALUES + TRAITS)

    if record["weights"].shape[2] != fills:
        raise ValueError("weights of the wrong shape")
    spreads = record["spreads"]
    return Combiner(
        corrections=list(map(trees, record["corrections"])),
        spreads=[Spread(s["series"], s["strata"], optional(trees, s["trees"])) for s in spreads],
        **pick(record, *_COMBINER),
    )


def _write_gaps(tensor: Array) -> Record:
    gaps = ~np.isnan(tensor)
    return {"where": np.packbits(gaps), "values": tensor[gaps]}


def _read_gaps(record: Record, shape: Sequence[int]) -> Array:
    values = record["values"]
    require_memory(prod(shape) * values.itemsize, "The model's fill", "Load it on a larger machine")
    tensor = np.full(prod(shape), np.nan, values.dtype)
    tensor[np.unpackbits(record["where"], count=len(tensor)).view(bool)] = values
    return tensor.reshape(shape)


def write_stack(stack: Stack) -> Record:
    return pick(stack, *_STACK) | {
        "parts": [
            pick(part, *_PART)
            | {"name": name, "states": [*map(part.ingredient.write, part.states)]}
            for name, part in stack.parts.items()
        ],
        "series": optional(_write_series, stack.series),
        "combiner": optional(_write_combiner, stack.combiner),
        "gaps": optional(_write_gaps, stack.gap_values),
    }


def read_stack(record: Record, ingredients: Mapping[str, Ingredient]) -> Stack:
    parts = {}
    for each in record["parts"]:
        ingredient = ingredients[each["name"]]
        states = [ingredient.read(s) for s, _ in zip(each["states"], each["weights"], strict=True)]
        parts[each["name"]] = Part(ingredient, states, **pick(each, *_PART))
    fills = sum(part.width for part in parts.values())
    return Stack(
        parts=parts,
        series=optional(_read_series, record["series"]),
        combiner=optional(lambda each: _read_combiner(each, fills), record["combiner"]),
        gap_values=optional(lambda gaps: _read_gaps(gaps, record["shape"]), record["gaps"]),
        **pick(record, *_STACK),
    )


def write_stream(stream: Stream) -> Record:
    return pick(stream, *_STREAM) | {"recent": optional(write_stack, stream.recent)}


def read_stream(record: Record, ingredients: Mapping[str, Ingredient]) -> Stream:
    recent = optional(lambda each: read_stack(each, ingredients), record["recent"])
    return Stream(recent=recent, **pick(record, *_STREAM))
