"""Regularizers as terms of the loss."""

from math import prod

import numpy as np

from krettah.core.observations import check_axis
from krettah.core.resources import require_memory
from krettah.core.scaling import Scaling
from krettah.model.arrangement import Arrangement
from krettah.objective.regularizers import AxisQuadratic, Regularizer, Smoothness
from krettah.objective.terms import Pair, Term
from pymanopt_tt.linalg import Array


class _Quadratic:
    """A form along one axis touches one thin matrix, and the rest is small Gram matrices."""

    def __init__(self, prior: AxisQuadratic, layout: Arrangement, dtype: str) -> None:
        shape, split = layout.arranged_shape, layout.split
        axis = layout.place(check_axis(prior.axis, len(layout.shape), "The regularizer's axis"))
        self._matrix = prior.matrix(shape[axis]).astype(dtype)
        self._on_right = axis >= split
        self._before = prod(shape[split if self._on_right else 0 : axis])

    def _apply(self, thin: Array) -> Array:
        size = self._matrix.shape[0]
        moved = thin.reshape(self._before, size, -1).swapaxes(0, 1).reshape(size, -1)
        image = (self._matrix @ moved).reshape(size, self._before, -1)
        return image.swapaxes(0, 1).reshape(thin.shape)

    def evaluate(self, model: Pair, probes: Pair) -> tuple[float, Pair]:
        left, right = model
        image = Pair(left, self._apply(right)) if self._on_right else Pair(self._apply(left), right)
        value = np.sum((left.T @ image.left) * (right.T @ image.right), dtype=np.float64) / 2
        times_right = image.left @ (image.right.T @ probes.right)
        return float(value), Pair(times_right, image.right @ (image.left.T @ probes.left))

    def differentiate(self, model: Pair, change: Pair, probes: Pair) -> Pair:
        return self.evaluate(change, probes)[1]


class _General:
    """A caller's regularizer, given the whole tensor multiplied by ``unit``."""

    def __init__(self, prior: Regularizer, layout: Arrangement, unit: float) -> None:
        what = f"A regularizer of your own on a tensor of shape {layout.shape}"
        require_memory(4 * 8 * prod(layout.shape), what, "Use a built-in regularizer")
        self._prior, self._layout, self._shape, self._unit = prior, layout, layout.shape, unit

    def _tensor(self, pair: Pair) -> Array:
        unfolding = self._unit * pair.left.astype(np.float64) @ pair.right.T
        return self._layout.undo(unfolding.reshape(self._layout.arranged_shape))

    def _products(self, gradient: Array, probes: Pair) -> Pair:
        if np.shape(gradient) != self._shape:
            raise ValueError(f"The regularizer's derivatives must have shape {self._shape}")
        gradient = np.transpose(gradient, self._layout.order)
        matrix = (gradient / self._unit).reshape(len(probes.left), -1).astype(probes.left.dtype)
        return Pair(matrix @ probes.right, matrix.T @ probes.left)

    def evaluate(self, model: Pair, probes: Pair) -> tuple[float, Pair]:
        tensor = self._tensor(model)
        value = float(self._prior.cost(tensor)) / self._unit**2
        return value, self._products(self._prior.gradient(tensor), probes)

    def differentiate(self, model: Pair, change: Pair, probes: Pair) -> Pair:
        return self._products(self._prior.hessian(*map(self._tensor, (model, change))), probes)


class _Uncentred:
    """A term of ``X + offset``, with one offset per row."""

    def __init__(self, term: Term, offset: Array) -> None:
        self._term, self._offset = term, offset

    def _shifted(self, model: Pair) -> Pair:
        ones = np.ones((len(model.right), 1), model.right.dtype)
        return Pair.join([model, Pair(self._offset, ones)])

    def evaluate(self, model: Pair, probes: Pair) -> tuple[float, Pair]:
        return self._term.evaluate(self._shifted(model), probes)

    def differentiate(self, model: Pair, change: Pair, probes: Pair) -> Pair:
        return self._term.differentiate(self._shifted(model), change, probes)


def acts_in_data_units(prior: Regularizer) -> bool:
    """Say whether a regularizer must see through the scaling."""
    return not isinstance(prior, Smoothness)


def as_term(prior: Regularizer, layout: Arrangement, scaling: Scaling, dtype: str) -> Term:
    """Return a regularizer as a function of the standardised unfolding."""
    if isinstance(prior, Smoothness):
        return _Quadratic(prior, layout, dtype)
    offset = np.broadcast_to(scaling.offset, layout.row_shape)
    scale = np.asarray(prod(scaling.scales)).item()  # one for all, under such a prior
    term: Term
    if isinstance(prior, AxisQuadratic):
        term = _Quadratic(prior, layout, dtype)
    else:
        term = _General(prior, layout, scale * scaling.peak)
    return _Uncentred(term, (offset.reshape(-1, 1) / scale).astype(dtype))
