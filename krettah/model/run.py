"""Runs a Pymanopt optimizer with a history, a callback and the paper's stopping rule.

Pymanopt's optimizers have no callback, but each takes a gradient at exactly the points that it
accepts. Steps are observed there, and an exception ends the run.
"""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from krettah.model.line_search import Armijo, Interpolating
from krettah.objective.problem import Objective
from krettah.objective.state import ChangeMeter, State
from krettah.objective.structure import join_point

Step = dict[str, float]

OPTIMIZERS = ("cg", "sd", "tr")
_MAX_INNER = 30


@dataclass(frozen=True)
class Solver:
    """How to minimise.

    Attributes:
        max_iter: The most accepted steps.
        tol: Stop when a step changes X by less than this fraction. At 0 it is not measured.
        optimizer: One of `OPTIMIZERS`, or a Pymanopt optimizer.
        line_search: A line searcher for "cg", by default `Interpolating`, or for "sd", by
            default Pymanopt's own.
    """

    max_iter: int
    tol: float = 0.0
    optimizer: Any = "cg"
    line_search: Any = None


class _Stop(Exception):
    pass


def _gradient_norm(objective: Objective, state: State) -> float:
    total = 0.0
    parts = zip(objective.manifold.manifolds, state.point, join_point(state.gradient), strict=True)
    for manifold, point, part in parts:
        if isinstance(part, np.ndarray):
            part = manifold.euclidean_to_riemannian_gradient(point, part)
        total += manifold.inner_product(point, part, part)
    return float(np.sqrt(total))


def _optimizer(solver: Solver) -> Any:
    choice, line_search = solver.optimizer, solver.line_search
    if not isinstance(choice, str):
        return copy.deepcopy(choice)  # running one changes it
    tiny = np.finfo(float).tiny
    limits = {
        "max_iterations": 10 * solver.max_iter + 50,  # trust regions count rejected steps too
        "max_time": np.inf,
        "min_gradient_norm": tiny,
        "min_step_size": tiny,
        "verbosity": 0,
    }
    if choice == "tr":
        return TrustRegions(**limits)
    if choice == "sd":
        return SteepestDescent(line_searcher=line_search, **limits)
    return ConjugateGradient(line_searcher=line_search or Interpolating(), **limits)


def solve(
    objective: Objective,
    point: list[Any],
    solver: Solver,
    observer: Callable[[Step, State], Any] | None = None,
) -> tuple[list[Any], list[Step], str]:
    """Minimise the loss. Ctrl-C ends the run and keeps the last accepted point.

    Args:
        objective: The loss.
        point: Where to start.
        solver: The optimizer and its limits.
        observer: Called at the start and after each step; a true result ends the run.

    Returns:
        The last accepted point, one record per point, and why the run ended: "tol",
        "max_iter", "callback", "interrupted" or "optimizer".
    """
    history: list[Step] = []
    reason, meter, began = "optimizer", ChangeMeter(), time.perf_counter()
    caller_errors: Any = np.geterr()

    def observe(state: State) -> None:
        nonlocal point, reason
        if history and state.point is point:
            return
        record = {
            "iteration": len(history),
            **state.costs,
            "gradient_norm": _gradient_norm(objective, state),
            "change": meter.update(state.model) if solver.tol else np.nan,
            "seconds": time.perf_counter() - began,
        }
        point = state.point
        history.append(record)
        with np.errstate(**caller_errors):
            stopped = observer is not None and observer(record, state)
        reasons = {
            "callback": stopped,
            "tol": record["change"] < solver.tol or record["gradient_norm"] == 0,
            "max_iter": record["iteration"] >= solver.max_iter,
        }
        if any(reasons.values()):
            reason = next(name for name, holds in reasons.items() if holds)
            raise _Stop

    objective.eager = solver.optimizer != "tr" and not isinstance(solver.line_search, Armijo)
    problem, runner = objective.problem(observe), _optimizer(solver)
    try:
        options = {}
        if isinstance(runner, TrustRegions):
            # In the preconditioner's norm, a step of length sqrt(2 cost) could fit everything.
            radius = np.sqrt(2 * abs(problem.cost(point))) or 1.0
            options = {"Delta0": radius / 8, "Delta_bar": 10 * radius, "maxinner": _MAX_INNER}
        with np.errstate(divide="ignore", invalid="ignore"):  # after a zero step, beta is 0 / 0
            last = runner.run(problem, initial_point=list(point), **options).point
            problem.euclidean_gradient(last)  # steepest descent ends on a step not yet seen
    except _Stop:
        pass
    except KeyboardInterrupt:
        reason = "interrupted"
    objective.forget()
    vars(problem).clear()  # a Problem refers to itself, so it would hold the data until collected
    return point, history, reason
