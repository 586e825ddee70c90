"""What every solver reports, and the checks of their common arguments."""

import warnings
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymanopt_tt.algebra import restored
from pymanopt_tt.vectors import Point

DEFAULT_RANK = 100


@dataclass(frozen=True)
class AdaptiveResult:
    """What a solver found.

    Attributes:
        point: Left-orthogonal cores.
        cost: There, or NaN if the solver minimises nothing.
        error: Measured on the whole result, by other means than those that steered the solver.
        ranks: All ``N + 1``.
        converged: Whether the error is within the tolerance.
        steps: Of the optimizer, or sweeps, or steps in time.
        history: After each round, a dict of the ``ranks``, ``cost``, ``error`` and ``steps``.
    """

    point: Point
    cost: float
    error: float
    ranks: tuple[int, ...]
    converged: bool
    steps: int
    history: list[dict[str, Any]]

    def rescaled(self, point: int, cost: int) -> "AdaptiveResult":
        """Return it with the point and the costs times these powers of two."""
        with np.errstate(over="ignore"):
            history = [each | {"cost": np.ldexp(each["cost"], cost)} for each in self.history]
            value = float(np.ldexp(self.cost, cost))
        return replace(self, point=Point(restored(self.point, point)), cost=value, history=history)


def check_limits(tol: Any, **counts: Any) -> None:
    if not (isinstance(tol, Real) and float(tol) >= 0):
        raise ValueError(f"tol must be zero or more, not {tol!r}")
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise ValueError(f"{name} must be a positive integer, not {count!r}")


def report(result: AdaptiveResult, name: str, what: str, tol: float, max_rank: int) -> None:
    """Warn the solver's caller if it did not converge."""
    if not result.converged:
        remedy = "max_rank or tol" if max(result.ranks) >= max_rank else "tol"
        warnings.warn(
            f"{name} did not converge: the {what} is {result.error:.2g}, above tol={tol:g}, at "
            f"ranks up to {max(result.ranks)}. Raise {remedy}",
            RuntimeWarning,
            stacklevel=3,
        )
