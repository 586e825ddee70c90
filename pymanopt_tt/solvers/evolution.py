"""``exp(t A)`` times a train, by projector splitting.

The integrator is that of Lubich, Oseledets and Vandereycken, SIAM J. Numer. Anal. 53 (2015): each
core goes forward, and each bond back. Before a bond does, its basis takes in the part of ``A x``
that it lacks. Each step is taken in one, two and three parts. The scheme is symmetric, so these
extrapolate to sixth order, and the first two to fourth order, which gives the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Complex
from typing import Any

import numpy as np

from pymanopt_tt.algebra import (
    Cores,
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
    round_train,
    scaled,
    shape_of,
    truncate,
)
from pymanopt_tt.linalg import Array, svd
from pymanopt_tt.operators import Operator
from pymanopt_tt.ranks import clip_ranks
from pymanopt_tt.results import DEFAULT_RANK, AdaptiveResult, check_limits, report
from pymanopt_tt.solvers.local import Map, exponential
from pymanopt_tt.solvers.sweeps import Side, Sweep, prepared
from pymanopt_tt.vectors import Point

_CUT = 0.025  # of a step's allowance, for each sweep's truncations
_SPARE = 2  # directions kept beyond need: one that is cut whenever it is small can never grow
_FAINT = 0.01  # of one truncation, for those, and for the parts of A x that a basis takes in
_KRYLOV = 0.01  # of one truncation
_SIXTH, _FOURTH = np.array([1 / 24, -16 / 15, 81 / 40]), np.array([-1 / 3, 4 / 3, 0])
_LAST_CUT = 0.1  # of a step's allowance, for rounding the extrapolation
_DOUBT = 0.3  # of the two orders' difference; while ranks grow, the error is about a tenth of it
_SPENT = 0.7  # of the tolerance, in proportion to time
_LEAST_SHARE = 0.03  # of what is left of it, for a step however short
_FACTORS = (0.25, 2.5)  # by which a step's length changes
_MOST_GROWTH = 30.0  # in the logarithm of the norm, between the ways of taking a step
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
        faint = max(_FAINT * least / abs(t), _ROUNDING)
        for j in range(len(sweep.x)):
            sweep.x[j] = self._moved(sweep.local(j), sweep.x[j], t, _KRYLOV * least)
            if j + 1 < len(sweep.x):
                left, values, right = svd(left_unfolding(sweep.x[j]))
                rank = min(rank_within(values, least) + _SPARE, rank_within(values, _FAINT * least))
                bond = values[:rank, None] * right[:rank]
                bond, missed = sweep.advance(j, left[:, :rank], bond, faint, max_rank)
                squares += values[rank:] @ values[rank:] + (abs(t) * missed) ** 2
                bond = self._moved(sweep.on_bond(j), bond, -t, _KRYLOV * least)
                sweep.x[j + 1] = multiply_left(bond, sweep.x[j + 1])
        self.lost += squares**0.5

    def after(self, t: complex, steps: int, allowed: float, max_rank: int) -> "_State":
        """Take some symmetric steps."""
        for _ in range(2 * steps):
            self._sweep(t / (2 * steps), allowed, max_rank)
        return self


def _step(
    sides: Sequence[Side], x: Cores, t: complex, allowed: float, max_rank: int
) -> tuple[list[Array], float, float, float] | None:
    """Return a train after a time at norm 1, and the logarithm of its growth; and the errors of
    the splitting and of the truncations. None if the step is too long."""
    try:
        states = [_State(Sweep(sides, x)).after(t, steps, allowed, max_rank) for steps in (1, 2, 3)]
    except _TooLong:
        return None
    growths = np.array([state.growth for state in states])
    if np.ptp(growths) > _MOST_GROWTH:
        return None

    def combined(weights: Array) -> list[Array]:
        factors = weights * np.exp(growths - growths[-1])
        return reduce(add, map(scaled, (state.sweep.cores() for state in states), factors))

    exact = combined(_SIXTH)
    cut = max(_LAST_CUT * allowed, _ROUNDING)
    needed, present = (np.array(ranks_of(truncate(exact, k * cut, max_rank))) for k in (1, _FAINT))
    ranks = np.minimum(needed + _SPARE, present).tolist()
    x = round_train(exact, clip_ranks(shape_of(x), ranks))
    lost = norm(add(exact, scaled(x, -1))) + np.abs(_SIXTH) @ [state.lost for state in states]
    x, power = normalized(x)
    made = _DOUBT * norm(combined(_SIXTH - _FOURTH))
    return x, growths[-1] + power * np.log(2), made, float(lost)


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
    left, history = float(t != 0 and power > -np.inf), list[dict[str, Any]]()
    share = min(1 / (abs(span) or 1), 1.0)
    for _ in range(max_steps):
        if not left:
            break
        share = left / np.ceil(left / share - 1e-9)
        allowed = max(_SPENT * tol * share, _LEAST_SHARE * (tol - error), _ROUNDING * len(cores))
        step = _step(sides, cores, span * share, allowed, max_rank)
        moved, growth, made, lost = step or (cores, 0.0, np.inf, 0.0)
        allowed = max(allowed - lost, lost)  # at the highest ranks, shorter steps cannot help
        if made <= allowed:
            cores, error, left = moved, error + made + lost, max(left - share, 0.0)
            power += growth / np.log(2)
            record = {"ranks": ranks_of(cores), "cost": np.nan, "error": error}
            history.append(record | {"steps": len(history) + 1, "time": t * (1 - left)})
        share *= float(np.clip(0.9 * (allowed / (made or _ROUNDING)) ** 0.3, *_FACTORS))
    if left:
        raise RuntimeError(
            f"evolve covered {1 - left:.1%} of the time in max_steps={max_steps}. Raise that or "
            "tol, or take implicit steps with solve if the operator is stiff"
        )
    point = Point(normalized(truncate(cores, _LAST_CUT * max(tol - error, 0)))[0])
    found = (point, np.nan, error, ranks_of(point), error <= tol, len(history), history)
    report(result := AdaptiveResult(*found), "evolve", "estimated error", tol, max_rank)
    x = restored(point, power)
    return (x, result) if full_output else x
