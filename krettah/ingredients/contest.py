"""How ingredients tune themselves on the first fold, round by round and beside their rivals."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from krettah.core.task import Tuning
from krettah.core.weights import balancing, simplex_weights, size_classes, tempering
from krettah.ingredients.protocol import Fill
from pymanopt_tt.linalg import Array

Job = Callable[[], Any]


class Candidate(NamedTuple):
    """Settings worth keeping, their fit without the first fold, and its weight in an average."""

    settings: Any
    state: Any
    fill: Fill
    weight: float = 1.0


@dataclass
class Contest:
    """What all the searches of one run share.

    Attributes:
        task: The first fold of the data, or of a crop of it.
        shape, count: Of the whole data, and of its observed entries.
        work: That of the whole run.
        share: The part of it that searching may take.
        few_gaps: Whether choices on this fold are noisy, and further folds will correct them.
        block_gaps: Whether some gaps take all of a series' stretch of time.
        units: What each series' errors are divided by; 1 for the largest.
    """

    task: Tuning
    shape: tuple[int, ...]
    count: int
    work: float
    share: float
    few_gaps: bool
    block_gaps: bool
    units: Array
    searches: dict[str, "Search"] = field(default_factory=dict)

    @property
    def cropped(self) -> bool:
        return self.task.shape != self.shape

    def rivals(self, search: "Search") -> list["Search"]:
        return [other for other in self.searches.values() if other is not search]

    def reweigh(self) -> None:
        """Keep hard gaps and freak events, as untuned fits show them, from deciding everything."""
        task, best = self.task, dict[bool, Array]()
        for search, own in self.residuals().items():
            for errors in own:
                best[search.tunes] = min(best.get(search.tunes, errors), errors, key=np.linalg.norm)
        if False in best:
            factors = np.min([balancing(each, task.gaps) for each in best.values()], axis=0)
            factors *= np.min([tempering(factors * x, task.gaps) for x in best.values()], axis=0)
            self.task = replace(task, weights=task.weights * factors)
            for search in self.searches.values():
                search.reweighed()

    def mixed_loss(self, residuals: Sequence[Array]) -> float:
        """Return the loss of some fills, mixed as suits each size of gap."""
        classes = size_classes(self.task.gaps) * (not self.few_gaps)
        losses = [best_mix([r[classes == k] for r in residuals])[0] for k in np.unique(classes)]
        return float(np.linalg.norm(losses))

    def residuals(self) -> dict["Search", list[Array]]:
        """Return those of each search's fills. Where one has no value, the first stands in."""
        found = {search: search.residuals() for search in self.searches.values()}
        first = np.nan_to_num(next((own[0] for own in found.values() if own), 0.0))
        return {
            search: [np.where(np.isnan(each), first, each) for each in own]
            for search, own in found.items()
        }


def best_mix(residuals: Sequence[Array]) -> tuple[float, Array]:
    """Return the loss of the best average of some fills, and its weights."""
    if not residuals:
        return np.inf, np.zeros(0)
    stacked = np.array(residuals)
    weights = simplex_weights(stacked @ stacked.T)
    return float(np.linalg.norm(weights @ stacked)), weights


class Search(ABC):
    """One ingredient's part in a contest. The jobs of all searches run side by side.

    Attributes:
        candidates: The best so far, which in the end are those kept.
        trials: The settings and the held-out error of every fit, if it keeps a log.
        spent: The work done.
        carries_over: Whether a candidate could fill the same series at other times.
        has_seen_fold: Whether its fits go back to a run that did not hold this fold out.
        tunes: Whether it goes on for several rounds, so that its errors are tuned to the fold.
    """

    candidates: Sequence[Candidate] = ()
    trials: Sequence[dict[str, Any]] = ()
    spent = 0.0
    carries_over = True
    has_seen_fold = tunes = False

    @abstractmethod
    def jobs(self) -> list[Job] | None:
        """Return the next round's, or None if the search is over."""

    @abstractmethod
    def take(self, results: list[Any]) -> None:
        """Take the results of `jobs` or of `scale_up`."""

    @abstractmethod
    def residuals(self) -> list[Array]:
        """Return those of each fill that the candidates give."""

    @abstractmethod
    def choose(self) -> None:
        """Keep the candidates that add to the rivals'."""

    @abstractmethod
    def scale_up(self, whole: Tuning) -> list[Job]:
        """Return the jobs that fit what was chosen on a crop to the whole data."""

    def reweighed(self) -> None:
        """Score again whatever keeps its residuals, since the contest's task has new weights."""
        return None

    def progress(self) -> Any:
        """Return plain values from which `resume` can go on; or None, to start again."""
        return None

    def resume(self, progress: Any) -> None:
        raise ValueError("this search keeps no progress")
