"""Line searchers, with the interface that Pymanopt's optimizers expect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymanopt.manifolds import Product, SymmetricPositiveDefinite

Cost = Callable[[Any], float]


def _exact_move(manifold: Any, point: Any, vector: Any) -> Any:
    """Retract, taking the exponential map on covariances where Pymanopt approximates it."""
    if isinstance(manifold, Product):
        return list(map(_exact_move, manifold.manifolds, point, vector))
    if isinstance(manifold, SymmetricPositiveDefinite):
        moved = manifold.exp(point, vector)
        return (moved + moved.T) / 2
    return manifold.retraction(point, vector)


def _try(move: Callable[..., Any], cost: Cost, *arguments: Any) -> tuple[Any, float]:
    """Return a trial point and its cost, which is infinite if the step is absurdly long."""
    try:
        with np.errstate(all="ignore"):
            moved = move(*arguments)
        return moved, cost(moved)
    except np.linalg.LinAlgError:
        return None, np.inf


@dataclass
class Armijo:
    """The paper's rule: the first of ``initial * contraction**t`` that decreases enough.

    Args:
        initial: The paper's α.
        contraction: Its β.
        sufficient_decrease: Its γ.
    """

    initial: float = 1.0
    contraction: float = 0.5
    sufficient_decrease: float = 1e-4

    def search(
        self, objective: Cost, manifold: Any, point: Any, direction: Any, cost: float, slope: float
    ) -> tuple[float, Any]:
        """Return the length of the step and the new point; zero and the old one on failure."""
        if not (self.initial > 0 and 0 < self.contraction < 1 and 0 < self.sufficient_decrease < 1):
            raise ValueError("Armijo needs initial > 0, and its other two constants in (0, 1)")
        step = self.initial
        while -step * slope > np.spacing(abs(cost)):
            moved, value = _try(_exact_move, objective, manifold, point, step * direction)
            if cost - value >= -self.sufficient_decrease * step * slope:
                return step * manifold.norm(point, direction), moved
            step *= self.contraction
        return 0.0, point


class Interpolating:
    """Tries the step that a parabola showed to be best last time, and usually keeps it.

    Preconditioned steps vary little in length, so most searches cost one evaluation.
    """

    def __init__(self) -> None:
        self._step = 0.5

    def search(
        self, objective: Cost, manifold: Any, point: Any, direction: Any, cost: float, slope: float
    ) -> tuple[float, Any]:
        """Return the length of the step and the new point; zero and the old one on failure."""
        step, shortened, extensions = self._step, False, 0
        best: tuple[float, float, Any] | None = None
        while -step * slope > 1e-13 * abs(cost) + np.finfo(float).tiny:
            moved, value = _try(manifold.retraction, objective, point, step * direction)
            bending = value - cost - slope * step
            ratio = -slope * step / (2 * bending) if bending > 0 else np.inf
            if best is not None and not value < best[0]:
                break
            if cost - value < -0.1 * step * slope:
                step, shortened = step * float(np.clip(ratio, 0.1, 0.6)), True
                continue
            best, self._step = (value, step, moved), step * float(min(ratio, 4)) ** 0.7
            if ratio < 3 or shortened or extensions == 2:
                break
            step, extensions = step * float(min(ratio, 5)), extensions + 1
        if best is None:
            return 0.0, point
        return best[1] * manifold.norm(point, direction), best[2]
