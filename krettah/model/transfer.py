"""A fitted model carried over to other times: U and K stay, and V is fitted to the new entries."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from krettah.core.observations import Observations
from krettah.core.scaling import Scaling
from krettah.model.arrangement import Arrangement
from krettah.model.model import FittedKernel, Model
from krettah.model.priors import as_term
from krettah.model.run import Solver, solve
from krettah.model.start import factors_near
from krettah.objective.factored import for_model, for_solver
from krettah.objective.fidelity import Fidelity
from krettah.objective.kernel_matrix import cast_kernel
from krettah.objective.kernels import Kernel
from krettah.objective.problem import Objective
from krettah.objective.regularizers import Regularizer
from krettah.objective.structure import Component, Parts, join_point, split_point
from krettah.objective.terms import Pair
from pymanopt_tt.linalg import Array
from pymanopt_tt.ranks import clip_ranks

MOST_STEPS, _TOLERANCE = 40, 2e-3  # the problem in V alone is nearly quadratic


class _Stored(Kernel):
    """Stands for the kernel that gave a matrix, where the covariance no longer moves."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def value(self, squared: Array) -> Array:
        return self._matrix

    def derivative(self, squared: Array) -> Array:
        raise TypeError("A stored kernel matrix has no derivatives")

    second_derivative = derivative


def can_transfer(model: Model, changed: Collection[int]) -> bool:
    """Say whether U means the same for data with other indices along these axes."""
    return all(map(model.arrangement.rows_hold_series, changed))


def _scaling(model: Model, changed: Collection[int]) -> Scaling:
    """Return the model's scaling, less whatever was particular to the old indices."""
    layout = model.arrangement
    folded = [len(layout.shape)] if layout.period else []
    axes = tuple(layout.place(axis) for axis in (*changed, *folded))
    offset, *scales = (table.mean(axis=axes, keepdims=True) for table in model.tables())
    return replace(model.scaling, offset=offset, scales=scales)


def _component(kernel: FittedKernel, layout: Arrangement) -> Component:
    v = replace(kernel.v, sizes=layout.arranged_shape[layout.split :])
    if not v.full_rank:
        v = replace(v, ranks=clip_ranks((*v.mode_sizes, len(kernel.matrix)), v.ranks))
    stored = _Stored(kernel.matrix)
    return Component(kernel.u, v, stored, kernel.landmarks, kernel.alpha, kernel.covariance)


def _first_guess(kernel: FittedKernel, fidelity: Fidelity, kernels: int) -> Array:
    """Return V by ridge regression, as if the observed entries were spread evenly."""
    left = kernel.coefficients()[0].dense @ cast_kernel(kernel.matrix, fidelity.dtype)
    products = fidelity.multiply(Pair(left, fidelity.zeros(0).right)).right
    gram = fidelity.data.density * (left.T @ left).astype(np.float64)
    # Gaps act as noise on this guess, hence a ridge that grows with them.
    ridge = (1 - fidelity.data.density + 1e-6) * np.trace(gram) / len(gram) or 1.0
    inverse = np.linalg.inv(gram + ridge * np.eye(len(gram))) / kernels
    return products @ inverse.astype(fidelity.dtype)


def transfer(
    model: Model,
    data: Observations,
    changed: Collection[int],
    priors: Sequence[Regularizer] = (),
    steps: int = MOST_STEPS,
) -> Model:
    """Return the model of new data, whose indices differ along the ``changed`` axes."""
    layout, scaling = replace(model.arrangement, shape=data.shape), _scaling(model, changed)
    dtype = model.kernels[0].u_factors[0][-1].dtype.name
    scaled = scaling.standardize(layout.apply(data), dtype)
    fidelity, rng = Fidelity(scaled, layout.split), np.random.default_rng(0)
    components, parts = [_component(kernel, layout) for kernel in model.kernels], []
    for kernel, component in zip(model.kernels, components, strict=True):
        guess = _first_guess(kernel, fidelity, len(components))
        start = Parts(kernel.u_factors, factors_near(component, component.v, guess, rng), None)
        parts.append(for_solver(component, start))
    uniform = prod(np.size(scale) for scale in scaling.scales) == 1  # not so in format version 1
    terms = [as_term(prior, layout, scaling, dtype) for prior in priors if uniform]
    objective = Objective(components, [fidelity, *terms], scaled.density)
    objective.hold_u = True
    point, _, reason = solve(objective, join_point(parts), Solver(steps, _TOLERANCE))
    if reason == "interrupted":
        raise KeyboardInterrupt
    held = map(for_model, components, split_point(components, point))
    solved = zip(model.kernels, components, held, strict=True)
    return Model(layout, scaling, [replace(k, v=c.v, v_factors=p.v) for k, c, p in solved])
