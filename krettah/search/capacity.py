"""The moves that fit a model's ridge and ranks to the noise and the signal in the data.

The ridge is a fixed multiple of the noise, so it takes a fit only when the noise has changed.
Ranks are cut where the singular values show a gap, and raised where they show none.
"""

from dataclasses import replace
from math import prod

import numpy as np

from krettah.model.specification import Specification
from krettah.model.spectra import ThinSVD
from krettah.search import policy
from krettah.search.climber import Climber
from krettah.search.starts import centred, inner_rank, unscaled, with_ranks
from krettah.search.trial import Trial
from pymanopt_tt.linalg import Array


def _with_ridge(specification: Specification, shrinkage: float) -> Specification:
    factor = float(np.clip(shrinkage, *policy.SHRINKAGE_RANGE)) / specification.kernels[0].shrinkage
    kernels = (replace(k, shrinkage=factor * k.shrinkage) for k in specification.kernels)
    return replace(specification, kernels=tuple(kernels))


def ridge(climber: Climber) -> None:
    """Follow the noise. In clean data most of it may be the ridge's own bias, so go on down."""
    wanted = policy.RIDGE_PER_NOISE * climber.best.noise
    factor = wanted / climber.current.kernels[0].shrinkage
    if climber.best.noise > policy.CLEAN and abs(np.log(factor)) > np.log(policy.RIDGE_SLACK):
        climber.attempt(_with_ridge(climber.current, wanted))
    while climber.best.noise <= policy.CLEAN:
        lighter = climber.current.kernels[0].shrinkage / policy.SHRINKAGE_FACTOR
        lighter, before = min(policy.RIDGE_PER_NOISE * climber.best.noise, lighter), climber.best
        climber.leap(_with_ridge(climber.current, lighter))
        if not climber.best.loss < policy.RUNG_GAIN * before.loss:
            return


def _spectra(trial: Trial) -> list[Array]:
    """Return the singular values between U's axes, between V's, and then between U and V."""
    (kernel,), found = trial.model.kernels, []
    svd = ThinSVD.of(trial.model.unfolding())
    for side, vectors in (kernel.u, svd.left), (kernel.v, svd.right):
        tensor = side.to_train_order(vectors * svd.values)
        for bond, rank in enumerate(side.ranks[1:-2], 1):
            matrix = tensor.reshape(prod(tensor.shape[:bond]), -1)
            found.append(np.linalg.svd(matrix, compute_uv=False)[:rank])
    return [*found, svd.values]


def _with_bonds(trial: Trial, ranks: list[int]) -> Specification:
    *inner, last = ranks
    count, merged = len(trial.model.kernels[0].u.modes) - 1, trial.specification.merge_axes
    sides = (last, last) if merged else ((*inner[:count], last), (*inner[count:], last))
    return trial.specification.with_kernel(0, n_landmarks=last, ranks=sides)


def _before_gap(values: Array, least: float) -> int:
    gaps = np.flatnonzero(values[:-1] > least * values[1:])
    return int(gaps[-1]) + 1 if len(gaps) else len(values)


def _pruned(climber: Climber) -> bool:
    """Cut the ranks at their last gaps, for as long as that does no harm. Say if any was cut."""
    best, cut = climber.best, False
    if (
        len(best.model.kernels) > 1
        or best.specification.hadamard != (1, 1)
        or best.noise > policy.NOISY
    ):
        return False
    for bond in reversed(range(len(_spectra(best)))):
        while True:
            spectra = _spectra(climber.best)
            ranks, kept = list(map(len, spectra)), _before_gap(spectra[bond], policy.RANK_GAP)
            lost = np.linalg.norm(spectra[bond][kept:]) / (np.linalg.norm(spectra[bond]) or 1)
            few = kept > (1 - policy.LEAST_CUT) * ranks[bond]
            if few or not lost < policy.SPARE_SHARE * climber.best.noise:
                break
            ranks[bond] = kept
            if not climber.leap(_with_bonds(climber.best, ranks)):
                break
            cut = True
    return cut


def ranks(climber: Climber) -> None:
    shape = climber.task.shape

    def last(current: Specification, step: float) -> Specification:
        rank = round(current.kernels[0].n_landmarks * step)
        return with_ranks(current, shape, inner_rank(current), rank)

    def inner(current: Specification, step: float) -> Specification:
        return with_ranks(current, shape, round((inner_rank(current) or 1) * step))

    if _pruned(climber):
        return
    if not climber.current.merge_axes:
        climber.climb(inner, policy.RANK_FACTOR, both_ways=False)
    climber.climb(last, policy.RANK_FACTOR, both_ways=False)


def is_scarce(specification: Specification, shape: tuple[int, ...], count: int) -> bool:
    """Say whether so few entries leave a model of these ranks poorly determined."""
    *sides, _ = specification.sides(shape, specification.kernels[0])
    sizes = (zip(side.ranks, side.mode_sizes, side.ranks[1:], strict=False) for side in sides)
    return count < policy.ENTRIES_PER_PARAMETER * sum(prod(core) for own in sizes for core in own)


def from_below(climber: Climber) -> None:
    """Where entries are scarce, spare ranks trap a fit. So raise them all from next to nothing."""
    task, trial = climber.task, None
    if not is_scarce(climber.current, task.shape, len(task.data)):
        return
    plain = centred(unscaled(climber.current), False)
    plain = plain.with_kernel(0, smoothing=(0.0,) * len(plain.kernels[0].smoothing))
    best, failures, ahead, before = None, 0, False, climber.spent
    for rank in policy.RANK_LADDER:
        rung = with_ranks(plain, task.shape, None if plain.merge_axes else rank, rank)
        if (
            task.control.stopped()
            or failures == policy.LADDER_PATIENCE
            or not climber.affords(rung)
            or (not ahead and climber.spent - before > policy.LADDER_WORK)
        ):
            break
        earlier: Trial | None = trial if trial and trial.noise < policy.NO_SIGNAL else None
        start = earlier or (climber.best if climber.best.noise < policy.NO_SIGNAL else None)
        shrinkage = policy.LADDER_RIDGE * (earlier.noise if earlier else 1)
        trial = climber.stride(_with_ridge(rung, shrinkage), start)
        ahead = trial.loss < policy.LEAP * climber.best.loss  # or else it must catch up fast
        if best is None or trial.loss < (policy.RUNG_GAIN if ahead else policy.LEAP) * best.loss:
            best, failures = trial, 0
        elif earlier or rank > policy.LEAST_RUNG:
            failures += 1
    if best is not None and best.loss < policy.LADDER_GAIN * climber.best.loss:
        climber.detour_to(best, [ridge, _pruned, ridge, _pruned])
