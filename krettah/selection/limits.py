"""How much work a selection may do, and which candidates it can afford."""

from dataclasses import dataclass, replace
from math import prod

from krettah.data.observations import Observations
from krettah.selection.candidate import Candidate
from krettah.selection.trial import DTYPE
from krettah.solver.assembly import check_memory

EFFORTS = {"fast": 0.2, "default": 1.0, "thorough": 4.0}


def work_budget(data: Observations, effort: str) -> float:
    """Return the work allowed, in about core-seconds. It grows slowly with the data's size."""
    size = min(data.size, 10 * len(data)) / 2e5
    return EFFORTS[effort] * max(70 * size ** (0.37 if size > 1 else 0.65), 2.0)


def enlarged(candidate: Candidate, shape: tuple[int, ...]) -> Candidate:
    return replace(candidate, arrangement=replace(candidate.arrangement, shape=shape))


@dataclass(frozen=True)
class Limits:
    """Says whether a candidate, perhaps one for a crop, could be fitted to the whole data."""

    shape: tuple[int, ...]
    observed: int
    step_work: float

    def check_memory(self, candidate: Candidate) -> None:
        whole = enlarged(candidate, self.shape)
        layout = whole.arrangement
        # Twice, since fits run side by side.
        check_memory(layout.arranged_shape, layout.lags * self.observed, whole.plan(), DTYPE, 2)

    def work(self, candidate: Candidate) -> float:
        return enlarged(candidate, self.shape).step_work(self.observed / prod(self.shape))

    def __call__(self, candidate: Candidate) -> bool:
        try:
            self.check_memory(candidate)
        except MemoryError:
            return False
        return self.work(candidate) <= self.step_work
