"""What the stack asks of a way of filling gaps, and what it gives it to work on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from krettah.core.task import Task
from pymanopt_tt.linalg import Array

# A whole tensor, or a function of flat positions. It is in the data's units, and NaN is no value.
Values = Array | Callable[[Array], Array]


class Failure(Exception):
    """An ingredient cannot give a fill. The stack warns, and goes on without it."""


class Fill(NamedTuple):
    """Values for one tensor's gaps.

    Attributes:
        lost: The share of them that could not be carried over to new data. The next fill stands
            in for it.
    """

    values: Values
    lost: float = 0.0

    @classmethod
    def none(cls) -> "Fill":
        return cls(_nothing, 1.0)

    def at(self, positions: Array) -> Array:
        values = self.values
        return values(positions) if callable(values) else values.reshape(-1)[positions]


def _nothing(positions: Array) -> Array:
    return np.full(len(positions), np.nan)


class Ingredient:
    """A way of filling gaps, for ``Imputer(ingredients={"name": YourIngredient()})``.

    A subclass defines `fill`, and may define `fit`, `candidates`, `applies` and `work`. They get
    a task, with ``array()``, ``shape``, ``time_axis`` and ``seed``. They are called once for each
    fold and for all the data, perhaps from several threads or processes, so they keep nothing in
    ``self``. The other members serve the ingredients of this package.

    Example:
        >>> class Means(Ingredient):
        ...     def fit(self, task, settings):
        ...         return {"means": np.nanmean(task.array(), axis=0)}
        ...
        ...     def fill(self, task, state):
        ...         return np.broadcast_to(state["means"], task.shape)
    """

    purpose = "is a method of your own"  # follows its name in the report
    averaged = False  # its states are averaged into one fill; otherwise each gives its own
    standalone = False  # its states model every entry, and need neither the data nor dense arrays
    baseline = False  # it is always kept, and no series may be filled clearly worse than by it

    def applies(self, task: Task) -> bool:
        """Say whether it can fill such data at all."""
        return True

    def candidates(self, task: Task) -> Sequence[Any]:
        """Return the settings to try. The one that does best on the first fold is kept."""
        return [None]

    def work(self, task: Task, settings: Any) -> float:
        """Return about how many seconds a fit takes. Fewer folds are filled to make up for it."""
        return 0.0

    def fit(self, task: Task, settings: Any) -> Any:
        """Return the state that `fill` needs: arrays, numbers and text, in lists and dicts."""
        return None

    def fill(self, task: Task, state: Any) -> Values:
        """Return the filled array, of the fitted data or of the same series at other times."""
        raise NotImplementedError(f"{type(self).__name__} must define fill(task, state)")

    def fit_fill(self, task: Task, settings: Any) -> tuple[Any, Fill]:
        """Fit and fill. A fit that gives the fill on its way says so here."""
        state = self.fit(task, settings)
        return state, Fill(self.fill(task, state))

    def fills(self, task: Task, states: Sequence[Any], weights: Sequence[float]) -> list[Fill]:
        """Return a fill for each state, or one for all if they are `averaged`."""
        return [Fill(self.fill(task, state)) for state in states]

    def search(self, contest: Any) -> Any:
        """Return a `krettah.ingredients.contest.Search`, if `candidates` is not enough."""
        return None

    def last_settings(self, task: Task, settings: Any, spare: float) -> Any:
        """Return the settings for the fit to all the data, which may take this much work."""
        return settings

    def noise(self, task: Task, states: Sequence[Any], gaps: Array) -> Callable[..., Array] | None:
        """Return a function from a seed to errors at the gaps, correlated as the true ones are."""
        return None

    def write(self, state: Any) -> Any:
        """Return a state as plain values for the saved format. `read` undoes it."""
        return state

    def read(self, record: Any) -> Any:
        return record

    def describe(self, settings: Any, state: Any) -> dict[str, Any] | None:
        """Return a fit's entry for ``Imputer.settings_``, if it has one."""
        return None

    def in_words(self, description: dict[str, Any]) -> str:
        """Return such an entry for a reader who does not know the method."""
        return ", ".join(f"{name} {value}" for name, value in description.items())
