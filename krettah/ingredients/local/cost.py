"""What learning a local kernel costs, in the work of `krettah.core.control`."""

from math import prod

from krettah.ingredients.local.kernel import Schedule
from krettah.ingredients.local.layout import Layout

SCHEDULES = (Schedule(14, 12, 100), Schedule(7, 9, 60), Schedule(3, 8, 30))
_FILM_SCHEDULE = Schedule(1, 8, 19)  # from the first guess of a film, within 3% of the longest
_SOLVED_ENTRY = 1.9e-8  # one step of the solver
_SOLVER_CALLS = 1.5e-4
_ROUND_STEPS = 4  # estimating a spectrum, in steps


def learning_work(layout: Layout, schedule: Schedule, shape: tuple[int, ...]) -> float:
    steps = (schedule.rounds + 1) * _ROUND_STEPS + schedule.rounds * schedule.draw_steps
    entries = layout.sizes(shape)[0] * prod(layout.padded(shape))
    return (steps + schedule.mean_steps) * (_SOLVED_ENTRY * entries + _SOLVER_CALLS)


def affordable_schedule(layout: Layout, shape: tuple[int, ...], work: float) -> Schedule:
    """Return the longest schedule within this work, or else the shortest."""
    each = (*SCHEDULES, _FILM_SCHEDULE) if len(layout.grid) > 2 else SCHEDULES
    return next((s for s in each if learning_work(layout, s, shape) <= work), each[-1])
