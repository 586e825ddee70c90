"""One choice of all settings, and what a step with it costs."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

from krettah.objective.fidelity import DENSE_FROM
from krettah.objective.incidence import Edge
from krettah.objective.regularizers import GraphFlow
from krettah.selection.arrangement import Arrangement
from krettah.solver.assembly import KernelPlan, Plan, plan_sides


@dataclass(frozen=True)
class KernelChoice:
    """One kernel's settings. `KernelPlan` explains the shrinkage.

    Attributes:
        rank: The rank between the data's axes and the landmarks.
        time_smoothing: The penalty on differences in time.
        smoothing: The penalty on differences along each axis; that of time is ignored.
    """

    rank: int
    shrinkage: float
    time_smoothing: float
    smoothing: tuple[float, ...]


@dataclass(frozen=True)
class Graph:
    """The edges along one axis of the data."""

    edges: list[Edge]
    axis: int


@dataclass(frozen=True)
class Candidate:
    """All the settings of one model. `fit_scaling` explains those of the scaling.

    Attributes:
        inner_rank: The trains' ranks between the data's axes. None merges each side's axes.
        divergence: The weight of the graph prior.
    """

    arrangement: Arrangement
    kernels: tuple[KernelChoice, ...]
    inner_rank: int | None = None
    hadamard: tuple[int, int] = (1, 1)
    decay: float = 0.5
    learn_covariance: bool = True
    center: bool = True
    exponent: float = 0.5
    other_exponent: float = 0.0
    power: float = 1.0
    divergence: float = 0.0

    def with_kernel(self, k: int, **changes: Any) -> "Candidate":
        kernels = list(self.kernels)
        kernels[k] = replace(kernels[k], **changes)
        return replace(self, kernels=tuple(kernels))

    @property
    def scaling_key(self) -> tuple[Any, ...]:
        return self.arrangement, self.center, self.exponent, self.other_exponent, self.power

    @property
    def sides(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        shape, split = self.arrangement.arranged_shape, self.arrangement.split
        return prod(shape[:split]), prod(shape[split:])

    def plan(self, graph: Graph | None = None) -> Plan:
        layout, kernels = self.arrangement, []
        counts = layout.split, len(layout.arranged_shape) - layout.split
        for kernel in self.kernels:
            rank = min(kernel.rank, *self.sides)
            u, v = (
                (*[self.inner_rank] * (n - 1), rank) if self.inner_rank else rank for n in counts
            )
            smoothing = [0.0] * len(layout.arranged_shape)
            for axis, weight in enumerate(kernel.smoothing):
                smoothing[layout.place(axis)] = (
                    kernel.time_smoothing if axis == layout.time_axis else weight
                )
            kernels.append(
                KernelPlan(
                    rank + rank // 4 + 3,
                    (u, v),
                    tuple(smoothing),
                    shrinkage=kernel.shrinkage,
                    decay=self.decay,
                )
            )
        priors = []
        if graph is not None and self.divergence:
            priors.append(GraphFlow(graph.edges, self.divergence, axis=layout.place(graph.axis)))
        return Plan(
            layout.split,
            kernels,
            hadamard=self.hadamard,
            learn_covariance=self.learn_covariance,
            merged=self.inner_rank is None,
            regularizers=priors,
            free_offsets=self.center and not priors,  # the graph prior takes them as fixed
        )

    @property
    def kind(self) -> tuple[Arrangement, bool]:
        """What makes two candidates different in nature, not just in degree."""
        plan = self.plan()
        u, v, _ = plan_sides(self.arrangement.arranged_shape, plan, plan.kernels[0])
        return self.arrangement, u.constrained or v.constrained

    def step_work(self, density: float) -> float:
        """Return the work of one step, in units of about a second of one core.

        Budgets count this instead of time, so that a result does not depend on the clock.
        """
        plan, shape = self.plan(), self.arrangement.arranged_shape
        work, width = 0.0, 0
        for kernel in plan.kernels:
            u, v, count = plan_sides(shape, plan, kernel)
            width += u.ranks[-2]
            work += 1e-9 * count**3
            for side in (u, v):
                rank = side.ranks[-2]
                work += (
                    side.depth
                    * side.size
                    * rank
                    * (1e-10 * count + (1.5e-8 if side.roughness else 5e-9))
                )
                for a, size, b in zip(side.ranks, side.mode_sizes, side.ranks[1:], strict=False):
                    work += side.depth * (1.2e-3 + a * size * b * (5e-10 * (a + b) + 3e-8))
        per_entry = 7e-11 * width if density >= DENSE_FROM else 4e-10 * width * density
        return work + prod(shape) * (per_entry + 2e-9 * density) * (1.7 if self.center else 1)

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain values."""
        layout, plan = self.arrangement, self.plan()
        sides = [plan_sides(layout.arranged_shape, plan, kernel) for kernel in plan.kernels]
        places = [layout.place(axis) for axis in range(len(layout.shape))]
        return {
            "row_axes": layout.rows,
            "merged_axes": self.inner_rank is None,
            "lags": layout.lags,
            "n_kernels": len(self.kernels),
            "n_landmarks": [count for _, _, count in sides],
            "ranks": [(u.ranks[1:-1], v.ranks[-2:0:-1]) for u, v, _ in sides],
            "hadamard": self.hadamard,
            "shrinkage": [kernel.shrinkage for kernel in self.kernels],
            "smoothing": [tuple(k.smoothing[place] for place in places) for k in plan.kernels],
            "kernel_decay": self.decay,
            "learn_covariance": self.learn_covariance,
            "center": self.center,
            "scale_exponents": (self.exponent, self.other_exponent),
            "power": self.power,
            "divergence": self.divergence,
        }
