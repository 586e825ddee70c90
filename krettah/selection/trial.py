"""Fitting one candidate, stopped by held-out entries; and refitting it on all of them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krettah.data.observations import Observations
from krettah.data.scaling import Scaling, fit_scaling
from krettah.objective.offsets import FreeOffsets
from krettah.objective.problem import Objective
from krettah.objective.state import State
from krettah.objective.terms import Pair
from krettah.selection.axes import Axes
from krettah.selection.baselines import relative_error
from krettah.selection.candidate import Candidate, Graph
from krettah.selection.ensemble import Member
from krettah.solver.assembly import assemble, objective_for
from krettah.solver.model import Model
from krettah.solver.run import Record, solve
from krettah.solver.start import Spectrum
from pymanopt_tt.linalg import Array

DTYPE = "float32"


class Control:
    """Lets the caller follow and stop running fits. A copy sent elsewhere keeps the deadline."""

    def __init__(self, on_work: Callable[[float], None] | None = None) -> None:
        self.on_work, self.deadline, self.interrupted = on_work, np.inf, False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "on_work": None}

    @property
    def stopped(self) -> bool:
        return self.interrupted or time.time() > self.deadline

    def tick(self, work: float) -> None:
        if self.on_work is not None:
            self.on_work(work)


@dataclass(frozen=True)
class Task:
    """What every fit of one search shares."""

    train: Observations
    held: Observations
    axes: Axes
    graph: Graph | None
    seed: int
    control: Control
    adjust: Callable[[Candidate], Candidate] | None = None


def _ordered_axes(candidate: Candidate) -> list[int]:
    return [k for k, weight in enumerate(candidate.plan().kernels[0].smoothing) if weight]


def _standardized(
    candidate: Candidate, data: Observations, earlier: Member | None
) -> tuple[Scaling, Observations]:
    if earlier is not None and earlier.candidate.scaling_key == candidate.scaling_key:
        return earlier.model.scaling, earlier.model.scaling.standardize(data, DTYPE)
    return fit_scaling(
        data,
        range(candidate.arrangement.split),
        center=candidate.center,
        exponent=candidate.exponent,
        other_exponent=candidate.other_exponent,
        power=candidate.power,
        ordered=_ordered_axes(candidate),
        dtype=DTYPE,
    )


def _scaling_at(objective: Objective, scaling: Scaling, unfolding: Pair) -> Scaling:
    term = objective.terms[0]
    return term.scaling(unfolding) if isinstance(term, FreeOffsets) else scaling


def _model_at(objective: Objective, scaling: Scaling, point: Sequence[Any]) -> Model:
    model = Model(objective.components, point, scaling)
    return replace(model, scaling=_scaling_at(objective, scaling, model.unfolding()))


def fit_candidate(
    task: Task,
    candidate: Candidate,
    steps: tuple[int, int],
    earlier: Member | None = None,
    rival: float = np.inf,
    patience: int = 3,
) -> tuple[Member, float]:
    """Fit the training entries, and return the member and the work done.

    Args:
        task: The data.
        candidate: The settings.
        steps: The fewest and the most steps. In between, the fit goes on while the held-out
            error falls, and keeps its best step. Earlier steps do not count, since they say
            more about the start than about the settings.
        earlier: A fit of the same arrangement to start from.
        rival: An error that the fit must be on its way to beating, or it is dropped early.
        patience: Over how many steps the error must fall.
    """
    layout, held = candidate.arrangement, task.held
    scaling, scaled = _standardized(candidate, layout.apply(task.train), earlier)
    spectra = [] if earlier is None else [Spectrum.of(b.model) for b in earlier.model.blocks()]
    rng = np.random.default_rng(task.seed)
    objective, start = assemble(scaled, scaling, candidate.plan(task.graph), rng, earlier=spectra)
    positions, work = layout.positions(held.positions), candidate.step_work(task.train.density)

    def score(unfolding: Pair, scaling: Scaling) -> tuple[float, float]:
        values = scaling.restore_at(
            unfolding.at(positions).astype(np.float64), positions, scaled.shape
        )
        estimate: Array = values.reshape(layout.lags, -1).mean(axis=0)
        gain = 1.0
        if candidate.power != 1 and estimate.any():
            shape = estimate / scaling.peak
            gain = float(np.clip(shape @ held.values / (shape @ estimate), 1, 1.1))
        return relative_error(gain * estimate, held.values), gain

    curve: list[float] = []
    best: list[Any] = [np.inf, start]

    def observer(record: Record, state: State) -> bool:
        curve.append(score(state.model, _scaling_at(objective, scaling, state.model))[0])
        task.control.tick(work)
        step = len(curve) - 1
        if step <= steps[0] or curve[-1] < best[0]:
            best[:] = curve[-1], state.point
        recent = curve[max(step - patience, 0)] - min(curve[-patience:])
        hopeless = step >= 4 and curve[-1] - 4 * max(recent, 0) > 1.01 * rival
        return task.control.stopped or hopeless or (step >= steps[0] and recent < 7e-4 * curve[-1])

    if solve(objective, start, max_iter=steps[1], observer=observer).reason == "interrupted":
        raise KeyboardInterrupt
    model = _model_at(objective, scaling, best[1])
    error, gain = score(model.unfolding(), model.scaling)
    return Member(candidate, model, gain, error), work * (len(curve) + 2)


def refit(task: Task, data: Observations, member: Member, steps: int) -> Member:
    """Continue a fit for a few steps on data that includes the held-out entries."""
    if task.control.stopped:
        return member
    candidate, model = member.candidate, member.model
    scaled = model.scaling.standardize(candidate.arrangement.apply(data), DTYPE)
    objective = objective_for(scaled, model.scaling, candidate.plan(task.graph), model.components)
    work = candidate.step_work(data.density)

    def observer(record: Record, state: State) -> bool:
        task.control.tick(work)
        return task.control.stopped

    point = solve(objective, model.point, max_iter=steps, observer=observer).point
    return replace(member, model=_model_at(objective, model.scaling, point))
