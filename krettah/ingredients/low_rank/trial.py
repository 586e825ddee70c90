"""One fit of the search, stopped and scored by held-out entries."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krettah.core.axes import Axes
from krettah.core.baselines import relative_error
from krettah.core.observations import Observations
from krettah.ingredients.low_rank import cost, policy
from krettah.model.fit import Fit
from krettah.model.model import Entries, Model
from krettah.model.run import Solver, Step
from krettah.model.specification import Specification
from krettah.model.training import Training
from krettah.objective.incidence import Edge
from krettah.objective.state import State
from pymanopt_tt.linalg import Array


class Control:
    """Lets the caller follow and stop running fits. A copy sent elsewhere keeps the deadline."""

    def __init__(self, on_work: Callable[[float], None] | None = None) -> None:
        self.on_work, self.deadline, self.interrupted = on_work, np.inf, False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "on_work": None}

    def interrupt(self) -> None:
        self.interrupted = True

    def stopped(self) -> bool:
        return self.interrupted or time.time() > self.deadline

    def tick(self, work: float) -> None:
        if self.on_work is not None:
            self.on_work(work)


@dataclass(frozen=True)
class Graph:
    """The edges along one axis of the data."""

    edges: list[Edge]
    axis: int


@dataclass(frozen=True)
class Task:
    """What every fit of one search shares.

    Attributes:
        training: The entries to fit.
        held: The entries to score on.
        weights: Multiply their errors, so that the norm is a relative error in which series
            count alike and each kind of gap counts as much as it does among the real gaps.
        gaps: A number shared by those that were held out as one gap.
        non_negative: Whether the whole data, and not just this part of it, has no negative value.
    """

    training: Training
    held: Observations
    weights: Array
    gaps: Array
    axes: Axes
    graph: Graph | None
    non_negative: bool
    seed: int
    control: Control

    @property
    def shape(self) -> tuple[int, ...]:
        return self.training.data.shape

    def step_work(self, specification: Specification) -> float:
        return cost.step_work(specification, self.shape, self.training.data.density)

    def residuals(self, predictions: Array) -> Array:
        return (predictions - self.held.values) * self.weights


@dataclass(frozen=True)
class Trial:
    """A fitted specification.

    Attributes:
        steps: All the steps that led here, those of the fits that it started from included.
        residuals: Its weighted errors on the held-out entries.
        error: Its plain NRMSE there.
    """

    specification: Specification
    model: Model
    steps: int
    residuals: Array
    error: float

    @property
    def loss(self) -> float:
        return float(np.linalg.norm(self.residuals))

    @classmethod
    def scored(cls, task: Task, specification: Specification, model: Model, steps: int) -> "Trial":
        predictions = model.predict(task.held.positions)
        error = relative_error(predictions, task.held.values)
        return cls(specification, model, steps, task.residuals(predictions), error)


def run_trial(
    task: Task,
    specification: Specification,
    steps: tuple[int, int],
    earlier: Trial | None = None,
    rival: float = np.inf,
    patience: int = policy.PATIENCE,
) -> tuple[Trial, float]:
    """Fit the training entries, and return the trial and the work done.

    Args:
        task: The data.
        specification: The settings.
        steps: The fewest and the most steps. In between, the fit goes on while the held-out
            error falls, and keeps its best step.
        earlier: A fit to start from, as far as `Fit` can.
        rival: A loss that the fit must be on its way to beating, or it is dropped early.
        patience: Over how many steps the loss must fall.
    """
    fit = Fit(specification, task.training, task.seed, earlier.model if earlier else None)
    entries = Entries(fit.arrangement, fit.scaling, task.held.positions)
    work, (fewest, most) = task.step_work(specification), steps
    losses: list[float] = []
    best: list[Any] = []

    def observer(record: Step, state: State) -> bool:
        task.control.tick(work)
        step, stopped = record["iteration"], task.control.stopped()
        if step < fewest - patience and not stopped:
            return False
        shifts = fit.shifts(state.model)
        predictions = entries.values(state.model, shifts)
        losses.append(float(np.linalg.norm(task.residuals(predictions))))
        if step <= fewest or not best or losses[-1] < best[0]:
            best[:] = losses[-1], state.point, shifts, predictions, step
        if stopped or len(losses) <= patience:
            return stopped
        gain = losses[-patience - 1] - min(losses[-patience:])
        hopeless = losses[-1] - policy.HOPE * max(gain, 0) > rival
        return hopeless or gain < policy.LEAST_PROGRESS * losses[-1]

    point, history, reason = fit.run(Solver(most), observer)
    if reason == "interrupted":
        raise KeyboardInterrupt
    before, setup = 0, cost.cold_setup(specification)
    if earlier and earlier.model.arrangement == fit.arrangement:
        before, setup = earlier.steps, cost.CONTINUED_SETUP if fit.continued else cost.WARM_SETUP
    work *= len(history) + setup
    if not best:  # an exact fit ends before any step is scored
        return Trial.scored(task, specification, fit.model(point), before + len(history)), work
    _, point, shifts, predictions, taken = best
    error = relative_error(predictions, task.held.values)
    model = fit.model(point, shifts)
    return Trial(specification, model, before + taken, task.residuals(predictions), error), work


def fit_steps(
    specification: Specification,
    training: Training,
    steps: int,
    seed: int,
    control: Control,
    earlier: Model | None = None,
) -> tuple[Model, list[Step]]:
    """Take a given number of steps, with no held-out entries."""
    if earlier is None and specification.hadamard != (1, 1):
        # As in the search: a plain fit shows the sparse basis, and a heavy ridge empties V.
        heavy = specification.with_kernel(0, shrinkage=policy.SPARSE_SHRINKAGE)
        plain = replace(heavy, hadamard=(1, 1)).with_kernel(0, decay=policy.MOST_DECAY)
        earlier = fit_steps(plain, training, policy.COLD_STEPS[1], seed, control)[0]
        last = min(policy.LONG_STEPS[1], steps // 2)
        earlier, steps = fit_steps(heavy, training, steps - last, seed, control, earlier)[0], last
    fit = Fit(specification, training, seed, earlier)
    work = cost.step_work(specification, training.data.shape, training.data.density)

    def observer(record: Step, state: State) -> bool:
        control.tick(work)
        return control.stopped()

    point, history, reason = fit.run(Solver(steps), observer)
    if reason == "interrupted":
        raise KeyboardInterrupt
    return fit.model(point), history
