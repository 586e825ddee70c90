"""The caller's own ingredients. Whatever goes wrong in one becomes a `Failure`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from krettah.core.checks import check_weight
from krettah.core.task import Task
from krettah.ingredients.protocol import Failure, Ingredient
from krettah.saving.archive import can_store
from pymanopt_tt.linalg import Array

_ABSURD = 1e12  # times the largest observed value; squares of more would overflow in float32


class _Function(Ingredient):
    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function = function

    def fill(self, task: Task, state: Any) -> Array:
        return self._function(task.array())


def _checked(result: Any, task: Task) -> Array:
    """Return a fill as a new array of the task's shape."""
    data, wanted = task.data, task.shape[: 1 if task.flat else None]
    if (array := np.ma.asarray(result)).dtype.kind not in "biuf":
        raise Failure(f"it returned {type(result).__name__} of {array.dtype}, not real numbers")
    if array.shape not in (wanted, task.shape):
        raise Failure(f"it returned shape {array.shape} for data of shape {wanted}")
    with np.errstate(over="ignore"):
        values = np.ma.filled(array.astype(data.values.dtype, "C"), np.nan).reshape(task.shape)
    # A series with nothing observed, such as land, may be left to the other ingredients.
    if (np.isnan(values) & (data.sums(task.axes.across) > 0)).any():
        raise Failure("it returned NaN")
    if (np.abs(values) / _ABSURD > (np.abs(data.values).max(initial=0) or 1)).any():
        raise Failure(f"it returned values over {_ABSURD:g} times as large as the data's")
    return values


class Outside(Ingredient):
    """A function of an array with gaps, or an `Ingredient`, whose results are checked."""

    def __init__(self, name: str, given: Any) -> None:
        if isinstance(given, type) or not (isinstance(given, Ingredient) or callable(given)):
            raise ValueError(
                f"The ingredient {name!r} must be a function, an instance of an Ingredient or "
                f"'drop', not {given!r}"
            )
        self._name = name
        self._own = given if isinstance(given, Ingredient) else _Function(given)

    @staticmethod
    def _call(function: Callable[[], Any]) -> Any:
        try:
            return function()
        except Failure:
            raise
        except Exception as error:
            raise Failure(f"it raised {type(error).__name__}: {error}") from error

    def applies(self, task: Task) -> bool:
        return self._call(lambda: bool(self._own.applies(task)))

    def candidates(self, task: Task) -> Sequence[Any]:
        """Pair each with its work, so that the budget never has to call the caller's code."""

        def paired(settings: Any) -> tuple[Any, float]:
            return settings, check_weight(self._own.work(task, settings), "work")

        return self._call(lambda: list(map(paired, self._own.candidates(task))))

    def work(self, task: Task, settings: Any) -> float:
        return settings[1]

    def fit(self, task: Task, settings: Any) -> Any:
        return self._call(lambda: self._own.fit(task, settings[0]))

    def fill(self, task: Task, state: Any) -> Array:
        return self._call(lambda: _checked(self._own.fill(task, state), task))

    def write(self, state: Any) -> Any:
        if not can_store(state):
            raise ValueError(
                f"The state of the ingredient {self._name!r} cannot be saved. Have its fit return "
                "only arrays, numbers and text, in lists and in dicts with text for keys"
            )
        return state
