"""``exp(t A)`` times a train, by projector splitting.

The integrator is that of Lubich, Oseledets and Vandereycken, SIAM J. Numer. Anal. 53 (2015): each
core goes forward, and each bond back. Before a bond does, its basis takes in the part of ``A x``
that it lacks. The error of a step is measured against two of half the length.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Complex
from typing import Any

import numpy as np

from pymanopt_tt.algebra import (
    add,
    check_cores,
    in_double,
    left_unfolding,
    multiply_left,
    norm,
    normalized,
    rank_within,
    ranks_of,
    restored,
    scaled,
    shape_of,
    truncate,
)
from pymanopt_tt.linalg import Array, svd
from pymanopt_tt.operators import Operator
from pymanopt_tt.results import DEFAULT_RANK, AdaptiveResult, check_limits, report
from pymanopt_tt.solvers.local import Map, exponential
from pymanopt_tt.solvers.sweeps import Sweep, prepared
from pymanopt_tt.vectors import Point

_CUT = 0.1  # of a step's allowance, for each sweep's truncations
_KRYLOV = 0.1  # of one truncation
_RICHARDSON = 2.0  # the halves' error is the difference over 3 at second order, and over 1 at first
_SPENT = 0.7  # of the tolerance, in proportion to time
_LEAST_SHARE = 0.01  # of what is left of it, for a step however short
_FACTORS = (0.25, 2.5)  # by which a step's length changes
_MOST_GROWTH = 30.0  # in the logarithm of the norm, between a step and its halves
_ROUNDING = 1e-14


class _TooLong(Exception):
    pass


@dataclass
class _State:
    """A train of norm 1, the logarithm of its true norm, and what truncation has cost it."""

    sweep: Sweep
    growth: float = 0.0
    lost: float = 0.0

    def _moved(self, apply: Map, array: Array, t: complex, tol: float) -> Array:
        if (found := exponential(apply, array.reshape(-1), t, tol)) is None:
            raise _TooLong
        self.growth += found[1]
        return found[0].reshape(array.shape)

    def _sweep(self, t: complex, allowed: float, max_rank: int) -> None:
        sweep, squares = self.sweep, 0.0
        sweep.turn()
        least = max(_CUT * allowed / len(sweep.x) ** 0.5, _ROUNDING)
        for j in range(len(sweep.x)):
            sweep.x[j] = self._moved(sweep.local(j), sweep.x[j], t, _KRYLOV * least)
            if j + 1 < len(sweep.x):
                left, values, right = svd(left_unfolding(sweep.x[j]))
                rank = rank_within(values, least)
                bond = values[:rank, None] * right[:rank]
                bond, missed = sweep.advance(j, left[:, :rank], bond, least / abs(t), max_rank)
                squares += values[rank:] @ values[rank:] + (abs(t) * missed) ** 2
                bond = self._moved(sweep.on_bond(j), bond, -t, _KRYLOV * least)
                sweep.x[j + 1] = multiply_left(bond, sweep.x[j + 1])
        self.lost += squares**0.5

    def after(self, t: complex, steps: int, allowed: float, max_rank: int) -> "_State":
        """Return the state some symmetric steps later, with only their growth and loss."""
        state = _State(self.sweep.copy())
        for _ in range(2 * steps):
            state._sweep(t / (2 * steps), allowed, max_rank)
        return state


def _step(state: _State, t: complex, allowed: float, max_rank: int) -> tuple[_State, float]:
    """Return the state after a time, and the error that the splitting has made."""
    try:
        whole, halves = (state.after(t, steps, allowed, max_rank) for steps in (1, 2))
    except _TooLong:
        return state, np.inf
    if abs(whole.growth - halves.growth) > _MOST_GROWTH:
        return state, np.inf
    other = scaled(whole.sweep.cores(), -np.exp(whole.growth - halves.growth))
    return halves, norm(add(halves.sweep.cores(), other)) / _RICHARDSON


def evolve(
    operator: Operator,
    start: Sequence[Any],
    t: complex,
    tol: float = 1e-6,
    *,
    max_rank: int = DEFAULT_RANK,
    max_steps: int = 2000,
    full_output: bool = False,
) -> Any:
    """Return ``exp(t A)`` times a train, at ranks and time steps that follow the tolerance.

    It warns if its estimate of the error exceeds the tolerance.

    Args:
        operator: A. For Schrödinger's equation pass ``-1j * H``, and for imaginary time ``-H``.
        start: A train.
        t: The time, which may be negative or complex.
        tol: For the sum of the steps' errors, each relative to the norm at its time. That bounds
            the final error unless A amplifies some errors more than it does the solution.
        max_rank: The most at any bond.
        max_steps: The most steps to try. A very stiff operator needs implicit ones, with `solve`.
        full_output: Whether to return the `AdaptiveResult` too, whose point has norm 1.

    Returns:
        The cores. They are left-orthogonal, unless the norm is beyond the range of float64.

    Example:
        >>> decay = Operator.from_neighbours([-np.eye(2)] * 3)
        >>> round(norm(evolve(decay, [np.eye(2)[:1, :, None]] * 3, np.log(2))), 6)
        0.125
    """
    check_limits(tol, max_rank=max_rank, max_steps=max_steps)
    if not isinstance(t, Complex) or not np.isfinite(t):
        raise ValueError(f"t must be a finite number, not {t!r}")
    (sides, exponent), cores = prepared(operator), check_cores(start)
    if shape_of(cores) != operator.row_shape:
        raise ValueError(f"start must have the shape {operator.row_shape}, not {shape_of(cores)}")
    exact, power = normalized(in_double(cores, np.asarray(t), *operator.cores))
    cores, span = truncate(exact, _ROUNDING, max_rank), t * 2.0**exponent
    error = norm(add(exact, scaled(cores, -1)))
    state, history = _State(Sweep(sides, cores)), list[dict[str, Any]]()
    left = float(t != 0 and power > -np.inf)
    share = min(1 / (abs(span) or 1), 1.0)
    for _ in range(max_steps):
        if not left:
            break
        share = left / np.ceil(left / share - 1e-9)
        allowed = max(_SPENT * tol * share, _LEAST_SHARE * (tol - error), _ROUNDING * len(cores))
        moved, made = _step(state, span * share, allowed, max_rank)
        allowed = max(allowed / 2, moved.lost)  # at the highest ranks, shorter steps cannot help
        if made <= allowed:
            state, error, left = moved, error + made + moved.lost, max(left - share, 0.0)
            power += moved.growth / np.log(2)
            record = {"ranks": ranks_of(state.sweep.cores()), "cost": np.nan, "error": error}
            history.append(record | {"steps": len(history) + 1, "time": t * (1 - left)})
        share *= float(np.clip(0.8 * (allowed / (made or _ROUNDING)) ** 0.4, *_FACTORS))
    if left:
        raise RuntimeError(
            f"evolve covered {1 - left:.1%} of the time in max_steps={max_steps}. Raise that or "
            "tol, or take implicit steps with solve if the operator is stiff"
        )
    point = Point(normalized(normalized(state.sweep.cores(), 0)[0])[0])
    found = (point, np.nan, error, ranks_of(point), error <= tol, len(history), history)
    report(result := AdaptiveResult(*found), "evolve", "estimated error", tol, max_rank)
    x = restored(point, power)
    return (x, result) if full_output else x
