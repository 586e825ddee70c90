"""Fitting a train to sampled values at fixed ranks, by Pymanopt's conjugate gradients."""

from collections.abc import Sequence

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient

from pymanopt_tt.ambient import Sparse
from pymanopt_tt.linalg import Array, dot
from pymanopt_tt.line_search import QuadraticStep
from pymanopt_tt.manifold import FixedRankTT
from pymanopt_tt.sampling import Samples
from pymanopt_tt.vectors import Point, TangentVector


class LeastSquares:
    """Half the squared residual at the samples, plus ``ridge / 2`` times the squared norm.

    Args:
        indices: Shape ``(count, order)``.
        values: Of norm about 1, so that `misfit` is relative.
        shape: The tensor's shape.
        tol: The misfit at which `descend` stops.
    """

    def __init__(self, indices: Array, values: Array, shape: tuple[int, ...], tol: float) -> None:
        self.samples, self.values, self.shape = Samples(indices, shape), values, shape
        self.density = float(np.exp(np.log(len(values)) - np.log(shape).sum()))
        self.tol, self.ridge = tol, 0.0
        self._point: Point | None = None

    def _residual(self, cores: Sequence[Array]) -> Array:
        point = Point.find(cores)
        if point is None or point is not self._point:
            self._point, self._cached = point, self.samples.entries(cores) - self.values
        return self._cached

    def misfit(self, cores: Sequence[Array]) -> float:
        """Return the norm of the residual."""
        return float(np.linalg.norm(self._residual(cores)))

    def _curvature(self, point: Point, direction: TangentVector, cost: float) -> float:
        sampled = self.samples.entries(direction.to_train())
        return dot(sampled, sampled) + self.ridge * sum(
            dot(part, part) for part in direction.variations
        )

    def descend(self, point: Point, steps: int, stall: float) -> Point:
        """Take up to ``steps`` steps, or until three in a row gain under ``stall`` of the cost."""
        manifold = FixedRankTT.through(point)

        @pymanopt.function.numpy(manifold)
        def cost(*cores: Array) -> float:
            return (self.misfit(cores) ** 2 + self.ridge * dot(cores[-1], cores[-1])) / 2

        @pymanopt.function.numpy(manifold)
        def gradient(*cores: Array) -> TangentVector:
            vector = manifold.projection(cores, Sparse(self.samples, self._residual(cores)))
            vector.variations[-1] += self.ridge * cores[-1]  # the point is tangent to its cone
            return vector

        optimizer = ConjugateGradient(
            line_searcher=QuadraticStep(
                self._curvature, lambda x: self.misfit(x) <= self.tol, stall
            ),
            max_iterations=steps + 1,
            max_time=np.inf,
            min_gradient_norm=np.finfo(float).tiny,
            min_step_size=np.finfo(float).tiny,
            verbosity=0,
        )
        problem = pymanopt.Problem(manifold, cost, riemannian_gradient=gradient)
        with np.errstate(invalid="ignore", divide="ignore"):  # the last, unused beta is 0 / 0
            return optimizer.run(problem, initial_point=point).point
