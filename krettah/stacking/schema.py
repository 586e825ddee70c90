"""The rest of the schema: what only `Imputer` saves. See `krettah.saving.schema`."""

from collections.abc import Sequence
from math import prod

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import check_axis
from krettah.core.resources import require_memory
from krettah.core.series import Levels
from krettah.ingredients.local.kernel import LocalKernel
from krettah.ingredients.local.layout import Layout
from krettah.ingredients.local.spectrum import Spectrum
from krettah.model.model import Model
from krettah.model.parameters import DEFAULTS, from_specification, to_specification
from krettah.model.specification import Specification
from krettah.saving.schema import (
    Record,
    optional,
    read_model,
    read_parameters,
    read_scaling,
    write_model,
    write_parameters,
    write_scaling,
)
from krettah.stacking.combiner import Combiner
from krettah.stacking.context import TRAITS, VALUES
from krettah.stacking.exploring import Progress
from krettah.stacking.filling import Combination
from krettah.stacking.mixture import Mixture
from krettah.stacking.spread import Spread
from krettah.stacking.stack import Ensemble
from krettah.stacking.stream import Stream
from krettah.stacking.trees import Trees
from pymanopt_tt.linalg import Array


def _write_fit(specification: Specification, model: Model) -> Record:
    """A specification is saved as the arguments of `KReTTaH` that give it."""
    return {
        "parameters": write_parameters(from_specification(specification))[0],
        "model": write_model(model),
    }


def _read_fit(record: Record) -> tuple[Specification, Model]:
    model = read_model(record["model"])

    def axis(number: int | None, name: str) -> int | None:
        return None if number is None else check_axis(number, len(model.shape), name)

    return to_specification(
        DEFAULTS | read_parameters(record["parameters"]), model.shape, axis
    ), model


def _write_trees(trees: Trees) -> Record:
    return {
        "constant": trees.constant,
        "features": trees.features,
        "thresholds": trees.thresholds,
        "leaves": trees.leaves,
    }


def _read_trees(record: Record, inputs: int) -> Trees:
    keys = ("constant", "features", "thresholds", "leaves")
    return Trees(*(record[key] for key in keys)).check(inputs)


def _write_local(kernel: LocalKernel) -> Record:
    layout, spectrum = kernel.layout, kernel.spectrum
    return {
        "grid": layout.grid,
        "joined": layout.joined,
        "period": layout.period,
        "centred": layout.centred,
        "placed": layout.placed,
        "scaling": write_scaling(kernel.scaling),
        "blocks": kernel.blocks,
        "trending": kernel.trending,
        "lengths": spectrum.lengths,
        "common": spectrum.common,
        "own": spectrum.own,
        "fine": spectrum.fine,
        "covariances": spectrum.covariances,
    }


def _read_local(record: Record) -> LocalKernel:
    layout = Layout(*(record[k] for k in ("grid", "joined", "period", "centred", "placed")))
    spectrum = Spectrum(*(record[k] for k in ("lengths", "common", "own", "fine", "covariances")))
    scaling = read_scaling(record["scaling"])
    return LocalKernel(layout, scaling, record["blocks"], record["trending"], spectrum)


def _write_combination(combination: Combination) -> Record:
    axes, levels, combiner = combination.axes, combination.levels, combination.combiner
    return {
        "axes": {
            "order": axes.order,
            "along": axes.along,
            "timed": axes.timed,
            "ordered": axes.ordered,
            "spatial": axes.spatial,
            "cycle": axes.cycle,
            "periods": axes.periods,
            "own_levels": axes.own_levels,
        },
        "levels": {"offset": levels.offset, "scale": levels.scale, "peak": levels.peak},
        "local_kernels": list(map(_write_local, combination.kernels)),
        "low_rank_share": combination.low_rank_share,
        "similar": combination.similar,
        "fitted_series": combination.fitted_series,
        "non_negative_series": combination.non_negative_series,
        "places": combination.places,
        "member_weights": combiner.mixture.members,
        "weights": combiner.mixture.table,
        "corrections": list(map(_write_trees, combiner.corrections)),
        "step": combiner.step,
        "spreads": [
            {
                "series": each.series,
                "strata": each.strata,
                "trees": optional(_write_trees, each.trees),
            }
            for each in combiner.spreads
        ],
        "quantiles": combiner.quantiles,
        "draw_scale": combiner.draw_scale,
    }


def _read_combination(record: Record) -> Combination:
    inputs = 1 + record["weights"].shape[2] + VALUES + TRAITS

    def trees(each: Record) -> Trees:
        return _read_trees(each, inputs)

    combiner = Combiner(
        mixture=Mixture(record["member_weights"], record["weights"]),
        corrections=list(map(trees, record["corrections"])),
        step=record["step"],
        spreads=[
            Spread(s["series"], s["strata"], optional(trees, s["trees"])) for s in record["spreads"]
        ],
        quantiles=record["quantiles"],
        draw_scale=record["draw_scale"],
    )
    roles = ("order", "along", "timed", "ordered", "spatial", "cycle", "periods", "own_levels")
    return Combination(
        axes=Axes(*(record["axes"][k] for k in roles)),
        levels=Levels(*(record["levels"][k] for k in ("offset", "scale", "peak"))),
        kernels=list(map(_read_local, record["local_kernels"])),
        low_rank_share=record["low_rank_share"],
        similar=record["similar"],
        fitted_series=record["fitted_series"],
        non_negative_series=record["non_negative_series"],
        places=record["places"],
        combiner=combiner,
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


def write_ensemble(ensemble: Ensemble) -> Record:
    return {
        "members": list(map(_write_fit, ensemble.specifications, ensemble.models)),
        "weights": list(ensemble.weights),
        "non_negative": ensemble.non_negative,
        "combination": optional(_write_combination, ensemble.combination),
        "gaps": optional(_write_gaps, ensemble.gap_values),
    }


def read_ensemble(record: Record) -> Ensemble:
    specifications, models = zip(*map(_read_fit, record["members"]), strict=True)
    return Ensemble(
        models=list(models),
        specifications=list(specifications),
        weights=[float(weight) for weight, _ in zip(record["weights"], models, strict=True)],
        non_negative=record["non_negative"],
        combination=optional(_read_combination, record["combination"]),
        gap_values=optional(lambda gaps: _read_gaps(gaps, models[0].shape), record["gaps"]),
    )


def write_stream(stream: Stream) -> Record:
    return {
        "axis": stream.axis,
        "window": stream.window,
        "latest": stream.latest,
        "stale": stream.stale,
        "recent": optional(write_ensemble, stream.recent),
        "share": stream.share,
        "inflation": stream.inflation,
        "next_time": stream.next_time,
        "time_step": stream.time_step,
    }


def read_stream(record: Record) -> Stream:
    return Stream(
        axis=record["axis"],
        window=record["window"],
        latest=record["latest"],
        stale=record["stale"],
        recent=optional(read_ensemble, record["recent"]),
        share=record["share"],
        inflation=record["inflation"],
        next_time=record["next_time"],
        time_step=record["time_step"],
    )


def write_progress(progress: Progress) -> Record:
    return {
        "seed": progress.seed,
        "rounds": progress.rounds,
        "chains": [
            [
                {**_write_fit(specification, model), "steps": steps}
                for specification, model, steps in chain
            ]
            for chain in progress.chains
        ],
        "trials": progress.trials,
        "inherited": progress.inherited,
    }


def read_progress(record: Record) -> Progress:
    trials = [{**trial, "work": float(trial["work"])} for trial in record["trials"]]
    return Progress(
        seed=int(record["seed"]),
        rounds=list(map(str, record["rounds"])),
        chains=[
            [(*_read_fit(fit), int(fit["steps"])) for fit in chain] for chain in record["chains"]
        ],
        trials=trials,
        inherited=int(record["inherited"]),
    )
