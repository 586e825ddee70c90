"""The way out to a Pymanopt problem, further terms for it, and the way back from a point."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pymanopt
from pymanopt.autodiff import Function
from pymanopt.manifolds import Euclidean, SymmetricPositiveDefinite

from krettah.core.resources import require_memory
from krettah.core.scaling import look_up
from krettah.model.fit import Fit
from krettah.objective.problem import Objective
from krettah.objective.terms import Pair
from pymanopt_tt import FixedRankTT
from pymanopt_tt.linalg import Array

_BYTES_PER_ENTRY = 64  # the tensor, its derivatives, and the tables of `_OfTensor`


def open_problem(fit: Fit) -> pymanopt.Problem:
    problem = fit.objective.problem()
    problem._fit = fit
    return problem


class _OfTensor:
    """A function of the tensor in the data's units, which is affine in the unfolding."""

    def __init__(self, inner: pymanopt.Problem, fit: Fit) -> None:
        layout, scaling = fit.arrangement, fit.scaling
        self._inner, self._layout = inner, layout
        self._places = layout.positions(np.arange(prod(layout.shape))).reshape(layout.lags, -1)
        offset, *scales = (
            look_up(table, self._places, layout.arranged_shape)
            for table in (scaling.offset, *scaling.scales)
        )
        share = np.full(self._places.shape, scaling.peak / layout.lags)
        self._offset = (share * offset).sum(axis=0).reshape(layout.shape)
        self._gain = share * prod(scales)

    def _linear(self, pair: Pair) -> Array:
        entries = (pair.left @ pair.right.T).reshape(-1)[self._places]
        return (self._gain * entries).sum(axis=0).reshape(self._layout.shape)

    def _products(self, gradient: Array, probes: Pair) -> Pair:
        matrix = np.zeros(self._layout.sides, probes.left.dtype)
        matrix.reshape(-1)[self._places] = self._gain * np.ravel(gradient)
        return Pair(matrix @ probes.right, matrix.T @ probes.left)

    def evaluate(self, model: Pair, probes: Pair) -> tuple[float, Pair]:
        tensor = self._offset + self._linear(model)
        gradient = self._inner.euclidean_gradient(tensor)
        return float(self._inner.cost(tensor)), self._products(gradient, probes)

    def differentiate(self, model: Pair, change: Pair, probes: Pair) -> Pair:
        tensor = self._offset + self._linear(model)
        return self._products(self._inner.euclidean_hessian(tensor, self._linear(change)), probes)


def tensor_term(
    problem: pymanopt.Problem, cost: Callable[[Any], Any], backend: Any = None
) -> pymanopt.Problem:
    """Return a function of the model's X as a problem, for `pymanopt_tt.add_problems`.

    Args:
        problem: From `KReTTaH.build_problem`. Its own cost is in standardised units, in which
            the data has a mean square of 1, so weigh the term with that in mind.
        cost: Takes the whole tensor, in the data's shape and units.
        backend: What differentiates it: by default ``pymanopt.function.autograd``, or else
            Pymanopt's ``jax`` or ``pytorch``.
    """
    fit = getattr(problem, "_fit", None)
    if fit is None:
        raise ValueError("The problem must be one that KReTTaH.build_problem returned")
    if fit.scaling.rule.power != 1 or len(fit.fidelity.level):
        raise ValueError("A term of the tensor needs power=1 and fit_offsets=False")
    if isinstance(cost, Function):
        raise ValueError("Pass the plain function, and its decorator as the backend")
    layout, space = fit.arrangement, Euclidean(*fit.arrangement.shape)
    size = _BYTES_PER_ENTRY * prod(layout.arranged_shape)
    require_memory(
        size, f"A term of a tensor of shape {layout.shape}", "Use a built-in regularizer"
    )
    try:
        inner = pymanopt.Problem(space, (backend or pymanopt.function.autograd)(space)(cost))
    except RuntimeError as error:
        raise ImportError(f"{error}. Install the extra of its name, as in '.[autograd]'") from None
    bare = [replace(component, alpha=0.0) for component in fit.objective.components]
    return Objective(bare, [_OfTensor(inner, fit)], 1.0).problem(preconditioned=False)


def _adopted_part(manifold: Any, given: Any, like: Any) -> Any:
    trains = isinstance(manifold, FixedRankTT)
    arrays, wanted = (
        (list(given) if np.iterable(given) else [], list(like)) if trains else ([given], [like])
    )
    shapes = [np.shape(array) for array in wanted]
    if len(arrays) != len(wanted) or [getattr(a, "shape", None) for a in arrays] != shapes:
        raise ValueError(f"must have the shape{'s' * trains} {shapes if trains else shapes[0]}")
    if not all(np.isrealobj(array) and np.isfinite(array).all() for array in arrays):
        raise ValueError("must be real and finite")
    arrays = [np.array(array, each.dtype) for array, each in zip(arrays, wanted, strict=True)]
    if isinstance(manifold, SymmetricPositiveDefinite) and not (
        np.allclose(arrays[0], arrays[0].T) and np.linalg.eigvalsh(arrays[0])[0] > 0
    ):
        raise ValueError("must be symmetric and positive definite")
    return manifold.to_point(arrays) if trains else arrays[0]


def adopted(fit: Fit, point: Any) -> list[Any]:
    """Return a copy of the caller's point, if it lies on the fit's manifold."""
    manifolds = fit.objective.manifold.manifolds
    remedy = "Give a point of build_problem's manifold, for the same data and arguments"
    if not isinstance(point, Sequence) or len(point) != len(manifolds):
        raise ValueError(f"initial_point must be a list of {len(manifolds)} parts. {remedy}")
    parts = []
    for k, each in enumerate(zip(manifolds, point, fit.start, strict=True)):
        try:
            parts.append(_adopted_part(*each))
        except ValueError as error:
            raise ValueError(f"Part {k} of initial_point {error}. {remedy}") from None
    return parts
