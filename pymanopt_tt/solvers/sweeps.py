"""Sweeps over the cores, which widen each basis towards the residual.

The scheme is AMEn's (Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014), with the residual
factorised exactly, which also gives its norm. A sweep always runs from the first core to the last:
to go back, everything is mirrored.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tt.algebra import (
    Cores,
    dtype_of,
    left_unfolding,
    multiply_left,
    orthogonalize,
    ranks_of,
    reverse,
)
from pymanopt_tt.linalg import Array, adjoint, gram_root, qr, split_scale, svd, times_power
from pymanopt_tt.operators import Operator
from pymanopt_tt.preconditioner import Modes
from pymanopt_tt.results import AdaptiveResult
from pymanopt_tt.solvers.local import Local, Map, bandwidth
from pymanopt_tt.vectors import Point

_LEAST_GROWTH, _GROWTH_SHARE = 4, 0.5  # what one sweep may add to a bond
_AIM = 0.02  # of the present residual, for the next sweep
_MARGIN = 0.5  # of the tolerance, for all the cores' truncations together
_PROGRESS, _PATIENCE = 0.9, 8
_COST_NOISE = 1e-12
_TIGHTENING = 3.0  # of the truncation, after a sweep that gains little
_MOST_SWEEPS = 200
_ROUNDING = 2 * np.finfo(float).eps


class Side(NamedTuple):
    """An operator in one direction, with what local problems need of it."""

    operator: Operator
    modes: Callable[[], Modes]
    widths: list[int]


def prepared(operator: Operator) -> tuple[tuple[Side, Side], int]:
    """Return both directions of an operator whose typical size is 1, and the power of two lost."""
    if not isinstance(operator, Operator):
        raise ValueError("The operator must be an Operator; see Operator.from_dense")
    if operator.row_shape != operator.column_shape:
        raise ValueError(f"The operator must map a shape to itself: {operator}")
    cores, exponent, root = [], 0, np.ones((1, 1))
    for own in operator.cores:
        core, first = split_scale(own.astype(np.result_type(own, float)))
        joined = np.tensordot(root, core, 1).reshape(-1, core.shape[3]) / core.shape[1] ** 0.5
        root, second = split_scale(gram_root(joined))
        cores.append(times_power(core, -second))
        exponent += first + second
    ahead, widths = Operator(cores), list(map(bandwidth, cores))
    back = ahead.reversed
    sides = Side(ahead, cache(partial(Modes, ahead)), widths)
    return (sides, Side(back, cache(partial(Modes, back)), widths[::-1])), exponent


class Sweep:
    """A train between the environments of an operator, and of some other trains.

    It starts as a sweep ends: all cores but the last are left-orthogonal.

    Args:
        sides: From `prepared`.
        x: Left-orthogonal cores.
        trains: Others, of norm 1.
        right_side: Whether the residual is ``A x - trains[0]``; or else ``A x`` apart from x.
    """

    def __init__(
        self,
        sides: Sequence[Side],
        x: Cores,
        trains: Sequence[Cores] = (),
        right_side: bool = False,
    ) -> None:
        self._sides, self._trains, self._right_side = tuple(sides), list(trains), right_side
        dtype = np.result_type(float, *map(dtype_of, [self.side.operator.cores, x, *trains]))
        self.x, self._mirrored = [core.astype(dtype) for core in x], False
        ends = (np.ones((1, 1, 1)), *[np.ones((1, 1))] * len(trains))
        self._before, self._after = [ends] * len(x), [ends] * len(x)
        self._weights: list[tuple[Array, Array]] = []
        for j in range(len(x) - 1):
            self._pass(j)

    @property
    def side(self) -> Side:
        return self._sides[0]

    def copy(self) -> "Sweep":
        other = copy(self)
        other.x, other._before, other._after = list(self.x), list(self._before), list(self._after)
        return other

    def cores(self) -> list[Array]:
        return reverse(self.x) if self._mirrored else list(self.x)

    def _pass(self, j: int) -> None:
        (own, *others), bra = self._before[j], adjoint(left_unfolding(self.x[j]))
        acted = self.side.operator.act(j, own, self.x[j])
        self._before[j + 1] = (
            (bra @ acted.reshape(bra.shape[1], -1)).reshape(-1, *acted.shape[2:]),
            *(
                bra @ left_unfolding(multiply_left(other, train[j]))
                for other, train in zip(others, self._trains, strict=True)
            ),
        )

    def turn(self) -> tuple[Array, Array]:
        """Begin a sweep. Return ``A x``, and the right side or else x, in one orthonormal basis."""
        weights = [(np.ones((1, 1, 1)), np.ones((1, 1)))]
        for j, core in enumerate(self.x):
            acted = self.side.operator.act(j, weights[-1][0], core)
            plain = multiply_left(weights[-1][1], self._trains[0][j] if self._right_side else core)
            both = np.hstack([left_unfolding(plain), acted.reshape(len(plain) * core.shape[1], -1)])
            upper, rank = np.asarray(np.linalg.qr(both, mode="r")), plain.shape[2]
            weights.append((upper[:, rank:].reshape(-1, *acted.shape[2:]), upper[:, :rank]))
        image, plain = (part.reshape(-1) for part in weights.pop())
        self._weights, self._sides = weights[::-1], self._sides[::-1]
        self.x, self._trains = reverse(self.x), list(map(reverse, self._trains))
        self._before, self._after = self._after[::-1], self._before[::-1]
        self._mirrored = not self._mirrored
        return image, plain

    def local(self, j: int) -> Local:
        return Local(self.side.operator, j, self._before[j][0], self._after[j][0])

    def projected(self, j: int) -> list[Array]:
        """Return the other trains as flat cores at j."""
        parts = zip(self._before[j][1:], self._trains, self._after[j][1:], strict=True)
        return [(multiply_left(left, own[j]) @ right.T).reshape(-1) for left, own, right in parts]

    def on_bond(self, j: int) -> Map:
        """Return the operator on the flat matrix between core j and the next."""
        before, after = self._before[j + 1][0], self._after[j][0]
        left, right = before.reshape(-1, len(before)), after.reshape(len(after), -1).T

        def apply(bond: Array) -> Array:
            half = left @ bond.reshape(len(before), -1)
            return (half.reshape(len(before), -1) @ right).reshape(-1)

        return apply

    def _residual(self, j: int, core: Array) -> Array:
        """Return a matrix with the left singular vectors and values of the residual at a bond."""
        (image, plain), before = self._weights[j], self._before[j]
        acted = self.side.operator.act(j, before[0], core).reshape(-1, image[0].size)
        image = image.reshape(len(image), -1)
        if not self._right_side:  # the first rows lie along x's own basis
            return acted @ image[core.shape[2] :].T
        right = left_unfolding(multiply_left(before[1], self._trains[0][j]))
        return acted @ image.T - right @ plain.T

    def advance(
        self, j: int, basis: Array, bond: Array, least: float, most: int
    ) -> tuple[Array, float]:
        """Make a basis core j, widened to ``most`` columns by the residual's parts above ``least``.

        Returns:
            The bond, which the caller multiplies into the next core; and the residual left out.
        """
        shape = (-1, self.x[j].shape[1])
        residual = self._residual(j, (basis @ bond).reshape(*shape, bond.shape[1]))
        residual, left_out = residual - basis @ (adjoint(basis) @ residual), 0.0
        if residual.size and (left_out := float(np.linalg.norm(residual))) > least:
            vectors, values, _ = svd(residual)
            wanted = np.count_nonzero(np.cumsum(values[::-1] ** 2) > least**2)
            count = min(wanted, max(min(most, len(basis)) - len(bond), 0))
            left_out = float(np.linalg.norm(values[count:]))
            basis, upper = qr(np.hstack([basis, vectors[:, :count]]))
            bond = upper[:, : len(bond)] @ bond
        self.x[j] = basis.reshape(*shape, len(bond))
        self._pass(j)
        return bond, left_out


class Measure(NamedTuple):
    """Of a whole train: the cost that sweeps lower, the residual, and what that is relative to."""

    cost: float
    residual: float
    unit: float


class Alternating(ABC):
    """A problem that is solved for one core at a time."""

    @abstractmethod
    def measure(self, sweep: Sweep) -> Measure:
        """Turn the sweep, and measure its train."""

    @abstractmethod
    def update(self, sweep: Sweep, j: int, goal: float) -> tuple[Array, Map]:
        """Return a better core j, flat, and the map from a change of it to that of the residual."""

    def _sweep(self, sweep: Sweep, allowed: float, max_rank: int) -> None:
        for j in range(len(sweep.x)):
            flat, effect = self.update(sweep, j, allowed / 2)
            sweep.x[j] = flat.reshape(sweep.x[j].shape)
            if j + 1 < len(sweep.x):
                basis, bond = _truncated(left_unfolding(sweep.x[j]), effect, allowed, max_rank)
                most = len(bond) + max(int(_GROWTH_SHARE * len(bond)), _LEAST_GROWTH)
                bond = sweep.advance(j, basis, bond, allowed, min(most, max_rank))[0]
                sweep.x[j + 1] = multiply_left(bond, sweep.x[j + 1])

    def run(
        self, sweep: Sweep, tol: float, max_rank: int, sweeps: int = _MOST_SWEEPS, least: int = 0
    ) -> AdaptiveResult:
        """Sweep ``least`` times or more, until the residual is within ``tol`` or stalls."""
        history: list[dict[str, Any]] = []
        best, lowest, smallest, idle = (np.inf, 0.0, sweep.cores()), np.inf, np.inf, 0.0
        root, share = len(sweep.x) ** 0.5, np.inf
        for done in range(sweeps + 1):
            cost, residual, unit = self.measure(sweep)
            error, cores = residual / unit, sweep.cores()
            history.append({"ranks": ranks_of(cores), "cost": cost, "error": error, "steps": done})
            lower = cost < lowest - _COST_NOISE * abs(cost)
            if done >= least and self.prefers(error <= max(best[0], tol), lower):
                best = error, cost, cores
            gained, floor = error < _PROGRESS * smallest, _ROUNDING * np.linalg.norm(sweep.x[0])
            full = max(ranks_of(cores)) >= max_rank or residual < 2 * root * floor
            idle = 0 if gained else idle + (2 if full else 0.5 if lower else 1)
            lowest, smallest = min(lowest, cost), min(smallest, error)
            if (error <= tol and done >= least) or idle >= _PATIENCE or done == sweeps:
                break
            share = min(share, max(_AIM * min(error, 1), _MARGIN * tol))
            share /= 1 if gained or error > 10 * root * share else _TIGHTENING
            self._sweep(sweep, max(share * unit / root, floor), max_rank)
        error, cost, cores = best
        point = Point(orthogonalize(orthogonalize(cores, 0)))  # leaves only feasible ranks
        return AdaptiveResult(point, cost, error, ranks_of(point), error <= tol, done, history)

    def prefers(self, closer: bool, lower: bool) -> bool:
        """Say whether a train is the best so far, given whether its residual and its cost are."""
        return closer


def _truncated(matrix: Array, effect: Map, allowed: float, max_rank: int) -> tuple[Array, Array]:
    """Return a basis and a bond, of the least rank whose loss has no more than this effect."""
    left, values, right = svd(matrix)
    right = values[:, None] * right

    def harmless(rank: int) -> bool:
        return bool(np.linalg.norm(effect((left[:, rank:] @ right[rank:]).reshape(-1))) <= allowed)

    rank = 1 + bisect_left(range(1, min(len(values), max_rank)), True, key=harmless)
    return left[:, :rank], right[:rank]
