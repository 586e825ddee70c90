"""How much work `Imputer` does, and on what."""

from math import prod

from krettah.core.observations import Observations
from krettah.ingredients.local.kernel import Schedule
from krettah.ingredients.local.layout import Layout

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
SCALE_UP = 0.45
PILOTS = 0.13  # the first fit of each local kernel
REFIT = 0.12
TREES = 0.08
PILOT_OVERRUN = 2.0  # a further local kernel is tried only within this many times its share
FOLDS_FOR_TREES = 0.4  # of the work left, if the folds only serve the correction of KReTTaH
FOLD_OVERRUN = 0.9  # more for folds if gaps are few and large: there the weights are the most noisy
CHEAP = 0.04  # a local kernel that costs less is kept whatever the first fold says

MOST_MEMBERS = 8
MOST_FOLDS = 10  # further ones; by then most entries have been scored
ENOUGH_ROWS = 200_000  # more held-out entries do not improve the correction
FRESH_GAPS = 300  # the estimated error needs about this many that chose nothing
REFIT_STEPS = 6
FOLD_STEPS = (10, 40)  # of a fit from scratch: as many as the search's fit had, within these
SCALE_UP_STEPS = (6, 24)
SETUP_STEPS = 8  # the work of such a fit's start
UNNOTICED = 0.02  # a model that has seen all but this share of the entries is not refitted

LOW_RANK_GAIN = 0.012  # of the error, over the local kernel alone: the search goes on only above it
LOCAL_GAIN = 0.003  # a local kernel is dropped if it gains less,
CLOSE = 1.3  # unless few gaps judged it, and its error is within this factor of the rest
MEMBER_GAIN = 0.0012  # a model is dropped if it gains less

SCHEDULES = (Schedule(14, 12, 100), Schedule(7, 9, 60), Schedule(3, 8, 30))
_SOLVED_ENTRY = 1.9e-8  # one step of the local kernel's solver
_SOLVER_CALLS = 1.5e-4
_ROUND_STEPS = 4  # estimating a spectrum, in steps
MEAN_STEPS = SCHEDULES[0].mean_steps
CONTEXT_ENTRY = 2.5e-7  # the features of one fold, per entry of the tensor
TREE_ROW = 4e-7  # growing one tree for each part, per row
TREE_CALLS = 1.2e-2
TREE_VISIT = 8e-9  # one tree at one gap
TREE_COUNTS = (20, 200)


def total_work(data: Observations, effort: str) -> float:
    """Return the work allowed. It grows more slowly than the data."""
    size = min(data.size, _ENTRIES_PER_OBSERVED * len(data)) / _REFERENCE_ENTRIES
    return EFFORTS[effort] * max(_REFERENCE_WORK * size ** _GROWTH[size > 1], _LEAST_WORK)


def local_work(layout: Layout, shape: tuple[int, ...], schedule: Schedule = SCHEDULES[0]) -> float:
    steps = (schedule.rounds + 1) * _ROUND_STEPS + schedule.rounds * schedule.draw_steps
    entries = layout.sizes(shape)[0] * prod(layout.padded(shape))
    return (steps + schedule.mean_steps) * (_SOLVED_ENTRY * entries + _SOLVER_CALLS)


def affordable_schedule(layout: Layout, shape: tuple[int, ...], work: float) -> Schedule:
    """Return the longest schedule within this work, or else the shortest."""
    return next((s for s in SCHEDULES if local_work(layout, shape, s) <= work), SCHEDULES[-1])
