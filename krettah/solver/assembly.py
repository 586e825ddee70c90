"""From scaled observations and a plan, to an objective and its starting point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from krettah.data.landmarks import choose_landmarks
from krettah.data.observations import Observations
from krettah.data.scaling import Scaling
from krettah.objective.fidelity import Fidelity
from krettah.objective.kernel import Kernel, bandwidth_for_decay
from krettah.objective.offsets import FreeOffsets
from krettah.objective.priors import as_term
from krettah.objective.problem import Objective
from krettah.objective.regularizers import Regularizer
from krettah.objective.structure import Component, Side, join_point
from krettah.objective.terms import Pair, Term
from krettah.resources import require_memory
from krettah.solver.start import (
    Spectrum,
    at_random,
    fresh_spectrum,
    from_spectrum,
    residual_spectrum,
    width_of,
)
from pymanopt_tt.linalg import Array
from pymanopt_tt.ranks import Ranks, clip_ranks

_MIDDLING = 12  # a fixed component, so that the shrinkage need not change with the rank


@dataclass(frozen=True)
class KernelPlan:
    """What is asked of one kernel. Landmarks and ranks are clipped to what is possible.

    Attributes:
        n_landmarks: The number of landmarks.
        ranks: For U and for V, each in the order of its own train.
        smoothing: One weight per axis of the data.
        alpha: The ridge; None derives it from ``shrinkage``.
        shrinkage: The ridge as a fraction of the one that would just remove pure noise of the
            data's size. It means about the same whatever the shape, density and other settings.
        bandwidth: The starting covariance is this times the identity; None derives it from
            ``decay``, as `bandwidth_for_decay` does.
    """

    n_landmarks: int
    ranks: tuple[Ranks, Ranks]
    smoothing: tuple[float, ...]
    alpha: float | None = None
    shrinkage: float = 0.1
    bandwidth: float | None = None
    decay: float = 0.5


@dataclass(frozen=True)
class Plan:
    """What is asked of a model. ``merged`` makes each side's axes one mode of its trains."""

    split: int
    kernels: Sequence[KernelPlan]
    hadamard: tuple[int, int] = (1, 1)
    landmark_dim: int = 5
    landmark_method: str = "maxmin"
    learn_covariance: bool = True
    merged: bool = False
    regularizers: Sequence[Regularizer] = ()
    random_start: bool = False
    free_offsets: bool = False


def plan_sides(shape: Sequence[int], plan: Plan, kernel: KernelPlan) -> tuple[Side, Side, int]:
    """Return U, V and the number of landmarks, clipped."""
    count = min(kernel.n_landmarks, prod(shape[plan.split :]))
    sides = []
    for k, axes in enumerate((slice(plan.split), slice(plan.split, None))):
        side = Side(tuple(shape[axes]), kernel.smoothing[axes], plan.merged, k == 1, (), 1)
        ranks = clip_ranks((*side.mode_sizes, count), kernel.ranks[k])
        sides.append(replace(side, ranks=ranks, depth=plan.hadamard[k]))
    return sides[0], sides[1], count


def check_memory(
    shape: tuple[int, ...], observed: int, plan: Plan, dtype: str, copies: int = 1
) -> None:
    """Fail before anything large is allocated if the fit would not fit."""
    numbers, widest = 0, 0
    for kernel in plan.kernels:
        *sides, count = plan_sides(shape, plan, kernel)
        numbers += 20 * count**2
        for side in sides:
            sizes = (*side.mode_sizes, count)
            cores = sum(map(prod, zip(side.ranks[:-1], sizes, side.ranks[1:], strict=True)))
            dense = side.size * (10 * side.ranks[-2] + (count if side.depth == 1 else 4 * count))
            numbers += side.depth * (dense + 14 * cores)
            widest = max(widest, side.size)
    what = f"A fit of shape {shape} at split={plan.split}, with {widest:,} rows on one side,"
    remedy = "Choose a split that balances the two sides, or lower n_landmarks, ranks or n_kernels"
    require_memory(copies * (numbers + 2 * observed) * np.dtype(dtype).itemsize, what, remedy)


def _noise_ridge(fidelity: Fidelity, component: Component, covariance: Array) -> float:
    """Return the ridge that just removes a middling component as large as pure noise's."""
    data = fidelity.data
    spread = np.sqrt(data.sum_of_squares() / data.size)
    variances = component.u.roughness.mean_variance() * component.v.roughness.mean_variance()
    eigenvalues = np.linalg.eigvalsh(Kernel(component.landmarks, covariance).matrix)[::-1]
    middling = max(eigenvalues[min(_MIDDLING, len(eigenvalues) // 2)], 0.1)
    return float(spread * (fidelity.rows**0.5 + fidelity.columns**0.5) * variances**0.5 * middling)


def _spectra(
    fidelity: Fidelity,
    components: Sequence[Component],
    earlier: Sequence[Spectrum],
    rng: np.random.Generator,
) -> list[Spectrum]:
    """Keep what fits of each kernel's earlier spectrum, and fill up from the residual."""
    widths = list(map(width_of, components))
    kept = [spectrum.take(slice(width)) for spectrum, width in zip(earlier, widths, strict=False)]
    lacking = [
        width - (len(kept[k].values) if k < len(kept) else 0) for k, width in enumerate(widths)
    ]
    growing = [k for k, count in enumerate(lacking) if count]
    if not growing:
        return kept
    total = max(lacking) * len(growing)
    if kept:
        known = Pair.join([spectrum.pair for spectrum in kept])
        fresh = residual_spectrum(fidelity, components[growing[0]], total, known, rng)
    else:
        fresh = fresh_spectrum(fidelity, components[0], total, rng)
    dealt = len(fresh.values) == total  # else there are too few, and the kernels share them
    for turn, k in enumerate(growing):
        share = (fresh.take(slice(turn, None, len(growing))) if dealt else fresh).take(
            slice(lacking[k])
        )
        # What an earlier fit left is mostly noise, so it enters small.
        scale = (0.2 if kept else 1.0) / (1 if dealt else len(growing))
        share = share._replace(values=share.values * scale)
        if k < len(earlier):
            kept[k] = Spectrum.of(Pair.join([kept[k].pair, share.pair]))
        else:
            kept.insert(k, share)
    return kept


def _terms(
    scaled: Observations, scaling: Scaling, plan: Plan, threads: int
) -> tuple[Fidelity, list[Term]]:
    fidelity = Fidelity(scaled, plan.split, threads)
    terms = [
        as_term(prior, scaled.shape, plan.split, scaling, fidelity.dtype.name)
        for prior in plan.regularizers
    ]
    data_term = FreeOffsets(fidelity, scaling, plan.split) if plan.free_offsets else fidelity
    return fidelity, [data_term, *terms]


def objective_for(
    scaled: Observations,
    scaling: Scaling,
    plan: Plan,
    components: Sequence[Component],
    threads: int = 1,
) -> Objective:
    """Return the objective with which to continue the fit of an existing model."""
    return Objective(components, _terms(scaled, scaling, plan, threads)[1], scaled.density)


def assemble(
    scaled: Observations,
    scaling: Scaling,
    plan: Plan,
    rng: np.random.Generator,
    *,
    threads: int = 1,
    earlier: Sequence[Spectrum] = (),
) -> tuple[Objective, list[Any]]:
    """Return the objective and a starting point.

    Args:
        scaled: The standardised observations, in the dtype of the fit.
        scaling: How they were standardised.
        plan: The model wanted.
        rng: For the landmarks and the start.
        threads: The most threads for passes over the data.
        earlier: Each kernel's part of an earlier fit, to start from.
    """
    fidelity, terms = _terms(scaled, scaling, plan, threads)
    sides = [plan_sides(scaled.shape, plan, kernel) for kernel in plan.kernels]
    counts = [count for _, _, count in sides]
    landmark_sets = choose_landmarks(
        fidelity.navigators(rng), counts, plan.landmark_dim, plan.landmark_method, rng
    )
    components, covariances = [], []
    for kernel, (u, v, _), landmarks in zip(plan.kernels, sides, landmark_sets, strict=True):
        bandwidth = kernel.bandwidth or bandwidth_for_decay(landmarks, u.ranks[-2], kernel.decay)
        covariances.append(bandwidth * np.eye(plan.landmark_dim))
        fixed = None if plan.learn_covariance else covariances[-1]
        components.append(Component(u, v, landmarks, 0.0, fixed))

    spectra = [] if plan.random_start else _spectra(fidelity, components, earlier, rng)
    parts = []
    for k, (kernel, component) in enumerate(zip(plan.kernels, components, strict=True)):
        if plan.random_start:
            squares = scaled.sum_of_squares() / scaled.density / len(components)
            start, worth = (
                at_random(component, covariances[k], squares**0.5, fidelity.dtype, rng),
                1.0,
            )
        else:
            start, worth = from_spectrum(component, covariances[k], spectra[k], rng)
        alpha = kernel.alpha
        if alpha is None:
            alpha = kernel.shrinkage * worth * _noise_ridge(fidelity, component, covariances[k])
        components[k] = replace(component, alpha=float(alpha))
        parts.append(start)
    return Objective(components, terms, scaled.density), join_point(parts)
