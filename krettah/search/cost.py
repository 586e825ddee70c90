"""What a step costs, and which models a search can afford.

The rates were fitted to timed steps, and are in the work of `krettah.core.control`.
"""

from dataclasses import dataclass
from math import prod

from krettah.core.resources import memory_limit
from krettah.model.fit import STAGE_STEPS, ridge_stages
from krettah.model.specification import Specification
from krettah.objective.fidelity import DENSE_FROM
from krettah.objective.structure import Side

_MULTIPLY = 3.4e-11  # one multiply-add within a matrix product
_GATHERED_MULTIPLY = 1.6e-10  # and on rows that are fetched one at a time
_TILE_ENTRY = 1.5e-9
_OBSERVED_ENTRY = 4e-9
_FACTOR_ENTRY = 1.1e-8  # the optimizer's sums and inner products
_SMOOTHED_ENTRY = 4e-9  # for each smoothed axis
_CORE_ENTRY = 4e-8
_CORE_MULTIPLY = 6e-10  # orthogonalising a core, per entry and rank
_EIGENVALUES = 1.5e-7  # per entry of a small symmetric matrix
_FACTOR_CALLS = 4e-4
_CORE_CALLS = 1.3e-3
_COVARIANCE_CALLS = 1.2e-3
_PARALLEL_FITS = 2  # whose memory is needed at once

# The work before the first step, in steps.
_COLD_SETUP = 9
WARM_SETUP = 5
REFIT_SETUP = 2
CONTINUED_SETUP = 1


def _side_work(side: Side, landmarks: int) -> float:
    rank, smoothed = side.ranks[-2], sum(weight > 0 for weight in side.smoothing)
    per_entry = 4 * _MULTIPLY * landmarks + _FACTOR_ENTRY + smoothed * _SMOOTHED_ENTRY
    work = side.size * rank * per_entry + _EIGENVALUES * rank**2 + _FACTOR_CALLS
    if not side.merged:
        for a, size, b in zip(side.ranks, side.mode_sizes, side.ranks[1:], strict=False):
            work += _CORE_CALLS + a * size * b * (_CORE_MULTIPLY * (a + b) + _CORE_ENTRY)
    return side.depth * work


def step_work(specification: Specification, shape: tuple[int, ...], density: float) -> float:
    """Return the work of one step of a fit."""
    work, width = 0.0, 0
    for kernel in specification.kernels:
        u, v, count = specification.sides(shape, kernel)
        width += u.ranks[-2] if u.depth == 1 else count
        work += _side_work(u, count) + _side_work(v, count)
        work += _COVARIANCE_CALLS * specification.learn_covariance
    products = 3 * width * _MULTIPLY + _TILE_ENTRY
    if density < DENSE_FROM:
        products = 3 * width * _GATHERED_MULTIPLY * density
    entries = prod(specification.arrangement(shape).arranged_shape)
    return work + entries * (products + _OBSERVED_ENTRY * density)


def cold_setup(specification: Specification) -> int:
    """Return the work before the first step of a fit from scratch, in steps."""
    return _COLD_SETUP + len(ridge_stages(specification)) * (STAGE_STEPS + CONTINUED_SETUP)


@dataclass(frozen=True)
class Limits:
    """Says whether a model, perhaps one tried on a crop, could be fitted to the whole data."""

    shape: tuple[int, ...]
    observed: int
    most_work: float

    def work(self, specification: Specification) -> float:
        return step_work(specification, self.shape, self.observed / prod(self.shape))

    def allows(self, specification: Specification) -> bool:
        needed = _PARALLEL_FITS * specification.bytes_needed(self.shape, self.observed)
        return self.work(specification) <= self.most_work and needed <= memory_limit()
