"""A fit to a cube's sample of tiles, and the lazy results that follow from it."""

import copy
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from operator import call
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from scipy import special

from krettah.core.atomic import PathLike
from krettah.core.axes import Axes
from krettah.core.cautions import warn_of_markers
from krettah.core.checks import check_choice, check_weight, draw_seed
from krettah.core.containers import Input
from krettah.core.control import Control
from krettah.core.hints import axes_of, open_gaps
from krettah.core.kinds import Kinds
from krettah.core.limits import MOST_DECIMALS, bound_arrays, decimals
from krettah.core.resources import map_threads
from krettah.ingredients.registry import selected
from krettah.model.training import Training
from krettah.saving.schema import optional
from krettah.stacking.budget import total_work
from krettah.stacking.learning import working
from krettah.stacking.spread import SCORES
from krettah.tiles import graph, sample
from krettah.tiles.cube import Cube, lazy_values, like
from krettah.tiles.filling import Filled, Job, fill_tile
from krettah.tiles.plan import EFFORTS, Effort, Plan, learn_plan, surveyed
from krettah.tiles.tiling import Box, Index, Tiling
from pymanopt_tt.linalg import Array

_UNTILED = ("edges", "coordinates", "adjacency", "detection_limits", "description")
# The arguments that change a tile. The others act on the blend, or on how the work is done.
_IDENTITY = ("time_axis", "effort", "period", "max_gap", "leave_empty", "inside", "kinds")
_SEED_FILE = "seed"


def _seed(random_state: Any, folder: Path | None) -> int:
    """Return the seed. A run without one leaves it in its folder, to be resumed with it."""
    seed = draw_seed(random_state)
    if folder is None or random_state is not None:
        return seed
    if not (file := folder / _SEED_FILE).exists() or not file.read_text().isdigit():
        file.write_text(str(seed))
    return int(file.read_text())


def _blend(tiling: Tiling, smoothly: bool, box: Box, tiles: Mapping[Index, Filled]) -> Array:
    return tiling.blend(
        box, ((index, tile.load()) for index, tile in sorted(tiles.items())), smoothly
    )


class TiledFit:
    """Learns on a sample of tiles at once. All that it returns is lazy.

    Args:
        options: The arguments of `Imputer`.
        data, mask, domain: As its `fit` takes them.
        checkpoint: A folder for the finished tiles, which every worker can reach.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        data: Any,
        mask: Any = None,
        domain: Any = None,
        checkpoint: PathLike | None = None,
    ) -> None:
        if given := [name for name in _UNTILED if options[name] is not None]:
            raise ValueError(f"`{given[0]}` needs the data in one piece. Drop it, or `tiles`")
        check_choice(options["effort"], "effort", tuple(EFFORTS))
        values, self._cube = lazy_values(data, mask), Cube.of(data, options["time_axis"], domain)
        self._bounds = bound_arrays(options["bounds"], self._cube.shape, None)
        if (folder := None if checkpoint is None else Path(checkpoint).absolute()) is not None:
            folder.mkdir(exist_ok=True)
        seed, effort = _seed(options["random_state"], folder), EFFORTS[options["effort"]]
        limits = options["max_gap"], options["inside"], options["leave_empty"]
        whole_time = limits[0] is not None or any(limits[1:])
        self.tiling, chosen, depth = sample.choose(
            values, self._cube, options["tiles"], whole_time, effort.sample + 1
        )
        boxes = list(map(self.tiling.tile, chosen))
        parts = list(map(self._cube.part, boxes))
        sources = list(map(Cube.source, parts, dask.compute(*(values[box] for box in boxes))))
        axes = self._axes(sources[0], options["period"], seed)
        if whole_time and self.tiling.counts[axes.along] > 1:
            raise ValueError(
                "`max_gap`, `inside` and `leave_empty` need whole series. Name `time_axis`, and "
                "do not cut it into tiles"
            )
        left = open_gaps(*limits, sources[0], axes.along)
        warn_of_markers(sources[0], "is left out of the fit")
        rounded = [own.observations.values for own in sources if options["rounding"]]
        self._decimals = max((decimals(own, None).item() for own in rounded), default=MOST_DECIMALS)
        plan = self._learn(options, parts, sources, axes, effort.at_depth(depth), seed)
        settings = [repr(options[name]) for name in _IDENTITY]
        identity = tokenize(
            version("krettah"), self.tiling.shape, seed, settings, list(self.shares)
        )
        self.job, self._name = Job(plan, left, folder, identity), uuid.uuid4().hex

    def _learn(
        self,
        options: Mapping[str, Any],
        parts: Sequence[Cube],
        sources: Sequence[Input],
        axes: Axes,
        effort: Effort,
        seed: int,
    ) -> Plan:
        kinds = Kinds.of(sources[0], options["kinds"], axes.within * axes.timed, part=True).named()
        same_series = all(n == 1 for k, n in enumerate(self.tiling.counts) if k in axes.across)
        seconds = optional(partial(check_weight, name="time_budget"), options["time_budget"])
        first, ingredients = sources[0].observations, selected(options["ingredients"])
        work = total_work(first, effort.name)
        with working(work, seconds, options["n_jobs"], first.size, Control()) as workers:
            pairs = zip(sources, parts, strict=True)
            jobs = [partial(surveyed, own, part.domain_of(own), axes, kinds) for own, part in pairs]
            surveys = [survey for survey, _ in map_threads(call, jobs, workers.threads)]
            plan, self.scores, self.shares = learn_plan(
                surveys, kinds, same_series, ingredients, effort, seed, workers
            )
        return plan

    def _axes(self, source: Input, period: Any, seed: int) -> Axes:
        """Return the axes' roles. Days follow each other only if no tile cuts them apart."""
        (tamed := copy.copy(source)).observations = Training(source.observations).tamed().data
        axes = axes_of(tamed, self._cube.time, period, None, True, seed)
        cut = axes.cycle is not None and self.tiling.counts[axes.cycle] > 1
        return replace(axes, cycle=None) if cut else axes

    def tiles(
        self, data: Any, mask: Any = None, aloud: bool = True, sized: bool = True
    ) -> dict[Index, Any]:
        """Return a lazy `Filled` for each tile of the fitted cube, or of another like it."""
        values, tiling, cube = lazy_values(data, mask), self.tiling, self._cube
        other = Cube.of(data, cube.time if len(data.shape) == len(cube.shape) else None, None)
        if (other.shape, other.names) != (cube.shape, cube.names):
            raise ValueError(
                f"The tiles were laid out for {dict(zip(cube.names, cube.shape, strict=True))}. "
                "Give a cube of that shape, or fit this one"
            )
        cube = replace(cube, labels=other.labels)

        def task(index: Index) -> Any:
            return partial(
                fill_tile, cube.part(tiling.tile(index)), tiling.tile(index), tiling.cell(index)
            )

        name = f"fill-{tokenize(self._name, values.name, aloud, sized)}"
        return graph.map_tiles(
            task, values, tiling, replace(self.job, aloud=aloud, sized=sized), name
        )

    def planes(
        self, tiles: Mapping[Index, Any], dtype: Any, chunks: Sequence[Index] | None = None
    ) -> Any:
        """Return the blend of lazy or finished tiles: the values, and their errors' sizes."""
        blend = partial(_blend, self.tiling, self.job.plan.is_smooth)
        return graph.mosaic(blend, tiles, self.tiling, chunks or self.tiling.chunks, dtype)

    def values(self, planes: Any, probability: float | None = None) -> Any:
        """Return the fill, or the quantile of its distribution at some probability."""
        plan, (centre, sizes) = self.job.plan, (planes[0], planes[1])
        result = centre
        if probability is not None:
            error = np.interp(special.ndtri(probability), SCORES, plan.combiner.quantiles)
            result = centre + sizes * float(max(error, 0) if probability > 0.5 else min(error, 0))
            result = (
                da.where(centre >= 0, da.maximum(result, 0), result)
                if plan.non_negative
                else result
            )
        if self._decimals < MOST_DECIMALS:
            result = da.round(result, self._decimals)
        if any(np.isfinite(bound).any() for bound in self._bounds):
            result = da.clip(result, *self._bounds).astype(centre.dtype)
        return centre if result is centre else da.where(sizes > 0, result, centre)

    def results(
        self, data: Any, mask: Any, *probabilities: float | None, sized: bool = True
    ) -> list[Any]:
        """Return `values` for each probability, in the type of the data.

        Results that are all ``sized`` share their tiles, if they are computed together.
        """
        planes = self.planes(self.tiles(data, mask, sized=sized), lazy_values(data).dtype)
        return like(data, [self.values(planes, each) for each in probabilities])
