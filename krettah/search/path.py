"""How `KReTTaH` tunes itself: one warm-started path."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from krettah.core.axes import Axes
from krettah.core.holdout import folds, wanted_entries
from krettah.core.observations import Observations
from krettah.core.task import RobustTuning, Tuning
from krettah.core.weights import balancing, robust_spread, tempering
from krettah.model.model import Model
from krettah.model.specification import Specification
from krettah.search import capacity, moves, policy
from krettah.search.climber import Climber, Move
from krettah.search.cost import Limits
from krettah.search.starts import train_starts

FEWEST_ENTRIES = 60  # fewer cannot spare enough to judge by
_HELD_SHARE, _MOST_HELD = 0.1, 60_000
_GROWTH = 8.0  # a step may come to cost this many times the first fit's,
_ANY_STEP = 0.05  # or this much work

_RIDGE: list[Move] = [capacity.ridge, partial(moves.shrinkage, k=None)]
_EVERYTHING: list[Move] = [
    capacity.ridge,
    capacity.ranks,
    moves.time_smoothing,
    moves.other_smoothing,
    moves.flat_kernel,
    moves.centering,
    moves.exponents,
    capacity.ridge,
    capacity.ranks,
    moves.shrinkage,
    partial(moves.time_smoothing, factor=policy.FINE_SMOOTHING_FACTOR),
    moves.lags,
    moves.second_kernel,
    capacity.ranks,
]


@dataclass(frozen=True)
class Path:
    """Where a path ended.

    Attributes:
        model: Fitted without the held-out entries.
        noise: The standard deviation of its errors there, in the data's units.
        log: The settings and the error of every fit.
    """

    specification: Specification
    model: Model
    noise: float
    log: list[dict[str, Any]]
    interrupted: bool


def follow(
    data: Observations, axes: Axes, given: Specification, seed: int, threads: int, only_ridge: bool
) -> Path:
    """Learn the ridge of the given model; or else its split, ranks, scaling and smoothing too."""
    share = min(_HELD_SHARE, _MOST_HELD / len(data))
    fold = next(folds(data, axes, wanted_entries(data, axes, None), share, seed))
    held = data.subset(fold.scored)
    size = robust_spread(held.values) or 1.0
    weights = np.full(len(held), 1 / size / np.sqrt(len(held)))
    task = (RobustTuning if given.loss == "huber" else Tuning)(
        data.subset(~fold.hidden),
        axes,
        seed,
        threads=threads,
        held=held,
        weights=weights,
        gaps=fold.gaps,
    )
    limits = Limits(data.shape, len(data), np.inf)
    starts = [given] if only_ridge else train_starts(data, axes, given)
    starts[0].check_memory(data.shape, len(data))
    limits = replace(limits, most_work=max(_GROWTH * limits.work(starts[0]), _ANY_STEP))
    for _ in range(
        2 * (np.bincount(fold.gaps).max() > 1)
    ):  # a heavy ridge hides how easy the easy gaps are
        (pilot := Climber(task, starts[0], np.inf, limits)).run([capacity.ridge])
        factors = balancing(pilot.best.residuals, task.gaps)
        factors *= tempering(factors * pilot.best.residuals, task.gaps)
        if (factors == 1).all():
            break
        task = replace(task, weights=task.weights * factors)
    climbers: list[Climber] = []
    interrupted = False
    try:
        for start in filter(limits.allows, starts) if limits.allows(starts[0]) else starts[:1]:
            climbers.append(Climber(task, start, np.inf, limits))
            climbers[-1].run([] if only_ridge else [*moves.PROGRAMS["scout"], capacity.ridge])
        climbers.sort(key=lambda climber: -climber.best.loss)
        climbers[-1].run(_RIDGE if only_ridge else _EVERYTHING)
    except KeyboardInterrupt:
        if not climbers:
            raise
        interrupted = True
    best = min((climber.best for climber in climbers), key=lambda trial: trial.loss)
    log = [entry for climber in climbers for entry in climber.log]
    errors = best.model.predict(held.positions) - held.values
    noise = (
        robust_spread(errors)
        if given.loss == "huber"
        else size * np.sqrt(np.mean((errors / size) ** 2))
    )
    return Path(best.specification, best.model, float(noise), log, interrupted)
