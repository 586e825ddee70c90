"""A check of a cost of one's own, before an optimizer is blamed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymanopt

from pymanopt_tt.algebra import multiply_left, multiply_right
from pymanopt_tt.linalg import Array
from pymanopt_tt.manifold import FixedRankTT, normal_sampler
from pymanopt_tt.vectors import Point

_STEPS = np.logspace(-9, -1, 25)  # relative to the point
_WINDOW = 4  # steps, over one decade
_ABOVE_NOISE = 300
_SLOPE_SLACK = 0.3
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class CostCheck:
    """What `check_cost` measured. Print it to read what that means.

    Attributes:
        gradient_slope: Of the first-order model's error against the step, on log scales. It is 2
            for a right gradient and 1 for a wrong one; infinite if there is no error to measure.
        hessian_slope: The same for the second-order model: 3, or 2 if wrong. NaN if there is none.
        asymmetry: Of the Hessian, relative to its size.
        gauge_change: By how much the cost changes, relative to its variation, when the same
            tensor is given by other cores.
    """

    gradient_slope: float
    hessian_slope: float
    asymmetry: float
    gauge_change: float

    @property
    def faults(self) -> list[str]:
        """One sentence for each check that failed."""
        found = []
        if self.gauge_change > _TOLERANCE:
            found.append(
                "The cost changes when the same tensor has other cores. Write it with to_dense, "
                "entries or Operator.quadratic_form, not with single cores."
            )
        if not self.gradient_slope > 2 - _SLOPE_SLACK:
            found.append(f"The gradient is wrong: its slope is {self.gradient_slope:.2f}, not 2.")
        elif self.hessian_slope < 3 - _SLOPE_SLACK:
            found.append(f"The Hessian is wrong: its slope is {self.hessian_slope:.2f}, not 3.")
        if self.asymmetry > _TOLERANCE:
            found.append(f"The Hessian is not symmetric: it is off by {self.asymmetry:.1e}.")
        return found

    def __bool__(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        hessian = (
            "there is no Hessian"
            if np.isnan(self.hessian_slope)
            else f"Hessian {self.hessian_slope:.2f}"
        )
        return (
            "\n".join(self.faults)
            or f"All is well. Slopes: gradient {self.gradient_slope:.2f}; {hessian}."
        )


def _slope(errors: Array, noise: float) -> float:
    """Return the slope at the shortest steps whose errors stand clear of the rounding."""
    clear = np.abs(errors) > _ABOVE_NOISE * noise
    for first in range(len(errors) - _WINDOW + 1):
        if clear[window := slice(first, first + _WINDOW)].all():
            return float(np.polyfit(np.log(_STEPS[window]), np.log(np.abs(errors[window])), 1)[0])
    return np.inf if np.isfinite(errors).all() else np.nan


def _regauged(manifold: Any, point: Any, rng: np.random.Generator, orthogonal: bool) -> Any:
    if hasattr(manifold, "manifolds"):
        return [
            _regauged(*pair, rng, orthogonal)
            for pair in zip(manifold.manifolds, point, strict=True)
        ]
    if not isinstance(manifold, FixedRankTT):
        return point
    cores = list(point)
    for j, rank in enumerate(manifold.ranks[1:-1]):
        rotation = -np.linalg.qr(normal_sampler(rng, manifold.is_complex)((rank, rank)))[0]
        change = rotation * (1 if orthogonal else rng.uniform(0.5, 2, rank))
        cores[j], cores[j + 1] = (
            multiply_right(cores[j], change),
            multiply_left(np.linalg.inv(change), cores[j + 1]),
        )
    return cores


def _size(point: Any) -> float:
    if isinstance(point, Point) or not isinstance(point, list):
        return float(np.linalg.norm(point[-1] if isinstance(point, Point) else point))
    return min(map(_size, point))


def check_cost(problem: pymanopt.Problem, point: Any = None, random_state: int = 0) -> CostCheck:
    """Check a problem's derivatives, and that its cost sees the cores only through the tensor.

    Args:
        problem: On a `FixedRankTT`, or on a ``Product`` with some.
        point: Where to check; by default at random. It should be of full rank.
        random_state: Seeds the point and the directions. NumPy's global generator is left as it is.

    Returns:
        A result that is true if all is well, and says what is wrong when printed.
    """
    manifold, state = problem.manifold, np.random.get_state()
    try:
        np.random.seed(random_state)  # Pymanopt's manifolds take no seed
        point = manifold.random_point() if point is None else point
        point = manifold.check_point(point) if isinstance(manifold, FixedRankTT) else point
        direction, other = (manifold.random_tangent_vector(point) for _ in range(2))
    finally:
        np.random.set_state(state)
    cost, gradient = float(problem.cost(point)), problem.riemannian_gradient(point)
    # A random direction is nearly orthogonal to the gradient, and would hide a wrong length of it.
    direction = direction + gradient / (float(manifold.norm(point, gradient)) or 1.0)
    direction = (_size(point) or 1.0) / float(manifold.norm(point, direction) or 1) * direction
    slope = float(manifold.inner_product(point, gradient, direction))
    costs = np.array(
        [float(problem.cost(manifold.retraction(point, t * direction))) for t in _STEPS]
    )
    first, variation = costs - cost - _STEPS * slope, float(np.abs(costs - cost).max())
    nearby = (
        float(problem.cost(manifold.retraction(point, t * 1e-16 * direction))) for t in range(4)
    )
    noise = max(np.ptp([cost, *nearby]), np.finfo(float).eps * (abs(cost) + variation))
    hessian_slope = asymmetry = np.nan
    try:
        images = [problem.riemannian_hessian(point, vector) for vector in (direction, other)]
    except NotImplementedError:
        pass
    else:
        curvature = float(manifold.inner_product(point, images[0], direction))
        hessian_slope = _slope(first - _STEPS**2 * curvature / 2, noise)
        gap = manifold.inner_product(point, images[0], other) - manifold.inner_product(
            point, direction, images[1]
        )
        asymmetry = abs(float(gap)) / (float(manifold.norm(point, images[0])) or 1.0)
    rng = np.random.default_rng(random_state)
    try:
        changed = float(problem.cost(_regauged(manifold, point, rng, orthogonal=False)))
    except ValueError:  # the cost insists on a point of the manifold
        changed = float(problem.cost(_regauged(manifold, point, rng, orthogonal=True)))
    change = max(abs(changed - cost) - _ABOVE_NOISE * noise, 0) / (variation or abs(cost) or 1.0)
    return CostCheck(_slope(first, noise), hessian_slope, asymmetry, change)
