"""The sum of two problems on one manifold."""

from collections.abc import Callable
from typing import Any

import pymanopt


def _signature(manifold: Any) -> Any:
    parts = getattr(manifold, "manifolds", None)
    return str(manifold) if parts is None else list(map(_signature, parts))


class _Sum(pymanopt.Problem):
    """Riemannian derivatives add on any manifold, whatever form the Euclidean ones take."""

    def __init__(self, a: pymanopt.Problem, b: pymanopt.Problem) -> None:
        super().__init__(a.manifold, a._original_cost, preconditioner=a.preconditioner)
        self._terms = a, b

    def _added(self, name: str) -> Callable[..., Any]:
        a, b = self._terms
        return lambda *arguments: getattr(a, name)(*arguments) + getattr(b, name)(*arguments)

    @property
    def cost(self) -> Callable[..., Any]:
        return self._added("cost")

    @property
    def riemannian_gradient(self) -> Callable[..., Any]:
        return self._added("riemannian_gradient")

    @property
    def riemannian_hessian(self) -> Callable[..., Any]:
        return self._added("riemannian_hessian")

    @property
    def euclidean_gradient(self) -> Any:
        raise AttributeError("A sum of problems has only Riemannian derivatives")

    euclidean_hessian = euclidean_gradient


def add_problems(a: pymanopt.Problem, b: pymanopt.Problem) -> pymanopt.Problem:
    """Return the problem whose cost is the sum of two problems' costs.

    They may use different backends, or derivatives written by hand. The sum has their Riemannian
    gradients and Hessians added, and the preconditioner of the first.
    """
    if not (isinstance(a, pymanopt.Problem) and isinstance(b, pymanopt.Problem)):
        raise ValueError("Both terms must be a pymanopt.Problem; wrap a cost in one first")
    if _signature(a.manifold) != _signature(b.manifold):
        raise ValueError("The problems are on different manifolds; build the second on the first's")
    return _Sum(a, b)
