"""Runs a Pymanopt optimizer with a history, a callback and the paper's stopping rule.

Pymanopt's optimizers have no callback, but each takes a gradient at exactly the points that it
accepts. Steps are observed there, and an exception ends the run.
"""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from krettah.objective.problem import Objective
from krettah.objective.state import ChangeMeter, State
from krettah.objective.structure import join_point
from krettah.solver.line_search import Armijo, Interpolating
from pymanopt_tt.vectors import TangentVector

Record = dict[str, float]

OPTIMIZERS = ("cg", "sd", "tr")
_MAX_INNER = 30


@dataclass
class Solution:
    """The last accepted point, one record per point, and why the run ended.

    The reason is "tol", "max_iter", "callback", "interrupted" or "optimizer".
    """

    point: list[Any]
    history: list[Record] = field(default_factory=list)
    reason: str = "optimizer"


class _Stop(Exception):
    pass


def _gradient_norm(objective: Objective, state: State) -> float:
    total = 0.0
    parts = zip(objective.manifold.manifolds, state.point, join_point(state.gradient), strict=True)
    for manifold, point, part in parts:
        if not isinstance(part, TangentVector):
            part = manifold.euclidean_to_riemannian_gradient(point, part)
        total += manifold.inner_product(point, part, part)
    return float(np.sqrt(total))


def _optimizer(choice: Any, line_search: Any, max_iter: int) -> Any:
    if not isinstance(choice, str):
        return copy.deepcopy(choice)  # running one changes it
    tiny = np.finfo(float).tiny
    limits = {
        "max_iterations": 10 * max_iter + 50,  # trust regions count rejected steps too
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
    start: Sequence[Any],
    *,
    optimizer: Any = "cg",
    line_search: Any = None,
    max_iter: int,
    tol: float = 0.0,
    observer: Callable[[Record, State], Any] | None = None,
) -> Solution:
    """Minimise the loss. Ctrl-C ends the run and keeps the last accepted point.

    Args:
        objective: The loss.
        start: A point of its manifold.
        optimizer: One of `OPTIMIZERS`, or a Pymanopt optimizer.
        line_search: A line searcher for "cg", by default `Interpolating`, or for "sd", by
            default Pymanopt's own.
        max_iter: The most accepted steps.
        tol: Stop when a step changes X by less than this fraction. At 0 it is not measured.
        observer: Called at the start and after each step; a true result ends the run.
    """
    solution, meter, began = Solution(list(start)), ChangeMeter(), time.perf_counter()
    caller_errors: Any = np.geterr()

    def observe(state: State) -> None:
        if solution.history and state.point is solution.point:
            return
        record = {
            "iteration": len(solution.history),
            **state.costs,
            "gradient_norm": _gradient_norm(objective, state),
            "change": meter.update(state.model) if tol else np.nan,
            "seconds": time.perf_counter() - began,
        }
        solution.point = state.point
        solution.history.append(record)
        with np.errstate(**caller_errors):
            stopped = observer is not None and observer(record, state)
        reasons = {
            "callback": stopped,
            "tol": record["change"] < tol or record["gradient_norm"] == 0,
            "max_iter": record["iteration"] >= max_iter,
        }
        if any(reasons.values()):
            solution.reason = next(name for name, holds in reasons.items() if holds)
            raise _Stop

    objective.eager = optimizer != "tr" and not isinstance(line_search, Armijo)
    problem, runner = objective.problem(observe), _optimizer(optimizer, line_search, max_iter)
    try:
        options = {}
        if isinstance(runner, TrustRegions):
            # In the preconditioner's norm, a step of length sqrt(2 cost) could fit everything.
            radius = np.sqrt(2 * abs(problem.cost(start))) or 1.0
            options = {"Delta0": radius / 8, "Delta_bar": 10 * radius, "maxinner": _MAX_INNER}
        with np.errstate(divide="ignore", invalid="ignore"):  # after a zero step, beta is 0 / 0
            last = runner.run(problem, initial_point=list(start), **options).point
            problem.euclidean_gradient(last)  # steepest descent ends on a step not yet seen
    except _Stop:
        pass
    except KeyboardInterrupt:
        solution.reason = "interrupted"
    objective.forget()  # a Problem refers to itself, so it would hold this until collected
    return solution
