"""A line searcher for Pymanopt's conjugate gradients, for costs that are nearly quadratic."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_tt.manifold import FixedRankTT
from pymanopt_tt.vectors import Point, TangentVector

_SUFFICIENT = 1e-4
_HALVINGS = 20
_STALLED_STEPS = 3


class QuadraticStep:
    """Backtracks from the exact step in the tangent space. A step of zero ends the run.

    Args:
        curvature: Given the point, a direction and the cost, returns the second derivative of
            the cost along the straight line.
        done: Says whether a point is good enough.
        stall: The run ends after three steps in a row that gain under this share of the cost.
    """

    def __init__(
        self,
        curvature: Callable[[Point, TangentVector, float], float],
        done: Callable[[Point], bool] = lambda point: False,
        stall: float = -np.inf,
    ) -> None:
        self._curvature, self._done, self._stall = curvature, done, stall
        self._stalled = 0

    def __deepcopy__(self, memo: Any) -> "QuadraticStep":
        # The optimizer copies its line searcher for each run, and the data needs no copy.
        return QuadraticStep(self._curvature, self._done, self._stall)

    def search(
        self,
        objective: Callable[[Point], float],
        manifold: FixedRankTT,
        point: Point,
        direction: TangentVector,
        cost: float,
        slope: float,
    ) -> tuple[float, Point]:
        if self._done(point) or self._stalled >= _STALLED_STEPS or not slope < 0:
            return 0.0, point
        step = -slope / self._curvature(point, direction, cost)
        for _ in range(_HALVINGS if np.isfinite(step) else 0):
            moved = manifold.retraction(point, step * direction)
            gain = cost - objective(moved)
            if gain >= -_SUFFICIENT * step * slope:
                self._stalled = self._stalled + 1 if gain < self._stall * abs(cost) else 0
                return step * float(manifold.norm(point, direction)), moved
            step /= 2
        return 0.0, point
