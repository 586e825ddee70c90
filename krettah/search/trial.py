"""One fit of the search, stopped and scored by held-out entries."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krettah.core.baselines import relative_error
from krettah.core.task import Task, Tuning
from krettah.model.fit import Fit
from krettah.model.model import Entries, Model
from krettah.model.run import Solver, Step
from krettah.model.specification import Specification
from krettah.model.training import Training
from krettah.objective.state import State
from krettah.objective.terms import Pair
from krettah.search import cost, policy
from pymanopt_tt.linalg import Array


def _training(task: Task) -> Training:
    return task.cache.get(Training) or task.cache.setdefault(
        Training, Training(task.related(), shared=True)
    )


def step_work(task: Task, specification: Specification) -> float:
    return cost.step_work(specification, task.shape, task.data.density)


@dataclass(frozen=True)
class Trial:
    """A fitted specification.

    Attributes:
        steps: All the steps that led here, those of the fits that it started from included.
        residuals: Its weighted errors on the held-out entries.
        error: Its plain NRMSE there.
        noise: Its loss over that of the levels alone, which is about its standardised error.
    """

    specification: Specification
    model: Model
    steps: int
    residuals: Array
    error: float
    noise: float = 1.0

    @property
    def loss(self) -> float:
        return float(np.linalg.norm(self.residuals))

    @classmethod
    def scored(
        cls, task: Tuning, specification: Specification, model: Model, steps: int
    ) -> "Trial":
        entries = Entries(model.arrangement, model.scaling, task.held.positions)
        unfolding = model.unfolding()
        predictions = entries.values(unfolding, model.shifts)
        levels = entries.values(Pair(*(matrix[:, :0] for matrix in unfolding)), None)
        residuals, plain = task.residuals(predictions), np.linalg.norm(task.residuals(levels))
        error = relative_error(predictions, task.held.values)
        noise = min(float(np.linalg.norm(residuals) / (plain or 1)), 1.0)
        return cls(specification, model, steps, residuals, error, noise)


def run_trial(
    task: Tuning,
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
    model = earlier.model if earlier else None
    fit = Fit(specification, _training(task), task.seed, model, task.threads)
    entries = Entries(fit.arrangement, fit.scaling, task.held.positions)
    work, (fewest, most) = step_work(task, specification), steps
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
            best[:] = losses[-1], state.point, shifts, step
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
    _, point, shifts, taken = best
    return Trial.scored(task, specification, fit.model(point, shifts), before + taken), work


def fit_steps(
    task: Task, specification: Specification, steps: int, earlier: Model | None = None
) -> tuple[Model, list[Step]]:
    """Take a given number of steps, with no held-out entries."""
    if earlier is None and specification.hadamard != (1, 1):
        # As in the search: a plain fit shows the sparse basis, and a heavy ridge empties V.
        heavy = specification.with_kernel(0, shrinkage=policy.SPARSE_SHRINKAGE)
        plain = replace(heavy, hadamard=(1, 1)).with_kernel(0, decay=policy.MOST_DECAY)
        earlier = fit_steps(task, plain, policy.COLD_STEPS[1])[0]
        last = min(policy.LONG_STEPS[1], steps // 2)
        earlier, steps = fit_steps(task, heavy, steps - last, earlier)[0], last
    fit = Fit(specification, _training(task), task.seed, earlier)
    work = step_work(task, specification)

    def observer(record: Step, state: State) -> bool:
        task.control.tick(work)
        return task.control.stopped()

    point, history, reason = fit.run(Solver(steps), observer)
    if reason == "interrupted":
        raise KeyboardInterrupt
    return fit.model(point), history
