"""How much work `Imputer` does, and on what. `krettah.core.control` has the unit."""

from krettah.core.observations import Observations

EFFORTS = {"fast": 0.19, "default": 1.0, "thorough": 4.0}

_REFERENCE_ENTRIES = 2e5
_REFERENCE_WORK = 28.0  # by default, for a tensor of that many entries
_GROWTH = (0.65, 0.47)  # the exponent of the size, below the reference and above it
_LEAST_WORK = 2.5
_ENTRIES_PER_OBSERVED = 10  # a sparser tensor counts as one of this density
WORK_PER_SECOND = 1.5  # what a time budget is taken to allow; the clock enforces it

# Shares of the work.
SEARCH = 0.68
SEARCH_WITH_FEW_GAPS = 0.45  # choices made on few gaps are noisy, and further folds help more
SEARCH_ON_CROP = 0.22
TREES = 0.08
FOLDS_FOR_TREES = 0.4  # of the work left, if the folds only serve to correct a standalone model
FOLD_OVERRUN = 0.9  # more for folds if gaps are few and large: there the weights are the most noisy

MOST_FOLDS = 10  # further ones; by then most entries have been scored
ENOUGH_ROWS = 200_000  # more held-out entries do not improve the correction
FRESH_GAPS = 300  # the estimated error needs about this many that chose nothing
UNNOTICED = 0.02  # a tuned fit that has seen all but this share of the entries is not made again

CONTEXT_ENTRY = 2.5e-7  # the features of one fold, per entry of the tensor
_TREE_ROW = 4e-7  # growing one tree for each hand of gaps, per row
_TREE_CALLS = 1.2e-2
_TREE_VISIT = 8e-9  # one tree at one gap
_TREE_COUNTS = (20, 200)


def total_work(data: Observations, effort: str) -> float:
    """Return the work allowed. It grows more slowly than the data."""
    size = min(data.size, _ENTRIES_PER_OBSERVED * len(data)) / _REFERENCE_ENTRIES
    return EFFORTS[effort] * max(_REFERENCE_WORK * size ** _GROWTH[size > 1], _LEAST_WORK)


def tree_count(data: Observations, rows: int, work: float) -> int:
    """Return how many trees this work grows on some held-out entries; 0 if too few to help."""
    count = int(work / (_TREE_CALLS + _TREE_ROW * rows + _TREE_VISIT * (data.size - len(data))))
    return min(count, _TREE_COUNTS[1]) if count >= _TREE_COUNTS[0] else 0
