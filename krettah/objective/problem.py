"""The loss as a plain `pymanopt.Problem` on a plain `Product`."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pymanopt

from krettah.objective.hessian import SecondOrder
from krettah.objective.preconditioner import Preconditioner
from krettah.objective.state import State
from krettah.objective.structure import Component, join_point, product_manifold, split_point
from krettah.objective.terms import Term
from pymanopt_tt import FixedRankTT
from pymanopt_tt.algebra import Cores
from pymanopt_tt.ambient import Ambient, Dense
from pymanopt_tt.caching import cached_property
from pymanopt_tt.linalg import Array
from pymanopt_tt.vectors import TangentVector


class _Derived:
    """A state, with what only some optimizers ask for."""

    def __init__(self, state: State, density: float) -> None:
        self.state, self._density = state, density

    @cached_property
    def second_order(self) -> SecondOrder:
        return SecondOrder(self.state)

    @cached_property
    def preconditioners(self) -> list[Preconditioner]:
        return [Preconditioner(block, self._density) for block in self.state.blocks]


class _Gradient(Ambient):
    """One train's ambient gradient. Its projection is known, and only Hessians need the rest."""

    def __init__(self, projection: TangentVector, derived: _Derived, slot: int) -> None:
        self._projection, self._derived, self._slot = projection, derived, slot

    def contract(self, left: Cores, right: Cores) -> list[Array]:
        gradients = join_point(self._derived.second_order.gradient)
        return Dense(gradients[self._slot]).contract(left, right)


class Objective:
    """The loss, with the work at the latest point kept for the next call.

    Attributes:
        terms: The data term, then the regularizers.
        manifold: The product manifold.
        eager: See `State`.
        hold_u: Whether U stays where it is: its gradient then counts as zero.
    """

    def __init__(
        self, components: Sequence[Component], terms: Sequence[Term], density: float
    ) -> None:
        self.components, self.terms, self._density = list(components), list(terms), density
        self.manifold = product_manifold(components)
        self.eager, self.hold_u = True, False
        self._known: list[tuple[Sequence[Array], _Derived]] = []

    def forget(self) -> None:
        """Release the work kept at the latest points."""
        self._known = []

    def _grouped(self, arrays: Sequence[Any]) -> list[Any]:
        items = iter(arrays)
        return [
            next(items) if n == 1 else list(islice(items, n)) for n in self.manifold.point_layout
        ]

    def _derived(self, arrays: Sequence[Array], accepted: bool) -> _Derived:
        """Find or make the state. A trial point displaces other trials, not the accepted one."""
        for index, (known, derived) in enumerate(self._known):
            if all(a is b for a, b in zip(known, arrays, strict=True)):
                if accepted:
                    self._known = [self._known[index]]
                return derived
        del self._known[0 if accepted else 1 :]
        point = [
            manifold.check_point(part) if isinstance(manifold, FixedRankTT) else part
            for manifold, part in zip(self.manifold.manifolds, self._grouped(arrays), strict=True)
        ]
        state = State(self.components, self.terms, point, self.eager, self.hold_u)
        self._known.append((arrays, _Derived(state, self._density)))
        return self._known[-1][1]

    def _cost(self, arrays: Sequence[Array]) -> float:
        # Pymanopt's line searches accept NaN, so every failure becomes infinity.
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                cost = self._derived(arrays, accepted=False).state.costs["cost"]
        except np.linalg.LinAlgError:
            return np.inf
        return cost if np.isfinite(cost) else np.inf

    def _gradient(self, derived: _Derived) -> list[Any]:
        result: list[Any] = []
        for slot, part in enumerate(join_point(derived.state.gradient)):
            if isinstance(part, TangentVector):
                result += [_Gradient(part, derived, slot)] * len(part)
            else:
                result.append(part)
        return result

    def _hessian(self, arrays: Sequence[Array]) -> list[Any]:
        half, manifolds = len(arrays) // 2, self.manifold.manifolds
        derived = self._derived(arrays[:half], accepted=True)
        direction = [
            manifold.tangent_vector(base, part) if isinstance(manifold, FixedRankTT) else part
            for manifold, base, part in zip(
                manifolds, derived.state.point, self._grouped(arrays[half:]), strict=True
            )
        ]
        parts = join_point(derived.second_order.hessian(split_point(self.components, direction)))
        result: list[Any] = []
        for manifold, part in zip(manifolds, parts, strict=True):
            result += manifold.ambient(part) if isinstance(manifold, FixedRankTT) else [part]
        return result

    def _precondition(self, point: Sequence[Any], vector: Any) -> Any:
        arrays = [a for part in point for a in (part if isinstance(part, list) else [part])]
        solvers = self._derived(arrays, accepted=True).preconditioners
        parts = zip(solvers, split_point(self.components, vector), strict=True)
        return type(vector)(join_point([solve(part) for solve, part in parts]))

    def problem(
        self, observer: Callable[[State], None] | None = None, preconditioned: bool = True
    ) -> pymanopt.Problem:
        """Return the problem. ``observer`` sees each point at which a gradient is taken."""
        function = pymanopt.function.numpy(self.manifold)

        def gradient(*arrays: Array) -> list[Any]:
            derived = self._derived(arrays, accepted=True)
            if observer is not None:
                observer(derived.state)
            return self._gradient(derived)

        return pymanopt.Problem(
            self.manifold,
            function(lambda *arrays: self._cost(arrays)),
            euclidean_gradient=function(gradient),
            euclidean_hessian=function(lambda *arrays: self._hessian(arrays)),
            preconditioner=self._precondition if preconditioned else None,
        )
