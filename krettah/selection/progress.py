"""The state of a selection between rounds, and the result that it amounts to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krettah.selection.ensemble import Ensemble
from krettah.selection.search import Chain


@dataclass
class Outcome:
    """The best model of one pass, and held-out errors: its own, and each baseline's by name."""

    ensemble: Ensemble
    error: float
    baselines: dict[str, float]


@dataclass
class Progress:
    """How far a selection has come; a checkpoint stores it.

    Attributes:
        passes: The number of passes finished.
        rounds: The names of the rounds finished in the current pass.
        chains: The lines of search still alive, best first.
        outcomes: One for each pass that has a model of the whole data.
        trials: The settings, error and work of every fit made.
    """

    passes: int = 0
    rounds: list[str] = field(default_factory=list)
    chains: list[Chain] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    trials: list[dict[str, Any]] = field(default_factory=list)

    def work(self, number: int | None = None) -> float:
        """Return the work of one pass, or of all."""
        return sum(trial["work"] for trial in self.trials if number in (None, trial["pass"]))

    def result(self) -> Outcome:
        """Average the finished passes, or give the first as it stands."""
        parts = self.outcomes[: max(self.passes, 1)]
        members = [member for part in parts for member in part.ensemble.members]
        weights = [weight / len(parts) for part in parts for weight in part.ensemble.weights]
        order = np.argsort(-np.array(weights), kind="stable")
        ensemble = replace(
            parts[0].ensemble,
            members=[members[k] for k in order],
            weights=[weights[k] for k in order],
        )
        names = parts[0].baselines
        baselines = {name: _pooled([part.baselines[name] for part in parts]) for name in names}
        return Outcome(ensemble, _pooled([part.error for part in parts]), baselines)


def _pooled(errors: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
