"""Hill climbing over settings: one change at a time, each fit starting from the best so far."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krettah.core.task import Tuning
from krettah.core.weights import greedy_weights
from krettah.model.specification import Specification
from krettah.search import cost, policy
from krettah.search.describe import describe, identity
from krettah.search.trial import Trial, run_trial, step_work

Change = Callable[[Specification, float], Specification]
Move = Callable[["Climber"], Any]


@dataclass(frozen=True)
class Chain:
    """One line of search: where it stands, and other fits that improve on it in an average."""

    best: Trial
    pool: list[Trial] = field(default_factory=list)


class OutOfWork(Exception):
    """The budget is spent, or the caller asked to stop."""


def useful(task: Tuning, trials: Sequence[Trial], most: int) -> list[tuple[Trial, float]]:
    """Return the trials that make the best average, with their weights, heaviest first."""
    weights = greedy_weights(np.array([trial.residuals for trial in trials]), task.gaps, most)
    return [
        (trials[k], float(weights[k])) for k in np.argsort(-weights, kind="stable") if weights[k]
    ]


class Climber:
    """Moves a chain within a budget of work.

    Args:
        task: The data.
        start: A chain to continue, or a specification from which to begin one.
        budget: The work allowed. The first fit is always made.
        limits: Says which specifications may be tried.
        tried: The `identity` of those fitted in earlier rounds.
        patience: The work after which it stops, if none of that has gained notably.

    Attributes:
        best: Where the chain stands.
        log: The settings, error and work of every fit made.
    """

    def __init__(
        self,
        task: Tuning,
        start: Chain | Specification,
        budget: float,
        limits: cost.Limits,
        tried: Collection[str] = (),
        patience: float = np.inf,
    ) -> None:
        self.task, self._left, self._limits = task, budget, limits
        self.log: list[dict[str, Any]] = []
        self._pool = list(start.pool) if isinstance(start, Chain) else []
        self._tried = set(tried)
        self.best = start.best if isinstance(start, Chain) else self._fit(start, None, np.inf)
        self._tried.add(identity(describe(self.current, task.shape)))
        self._patience, self._last_gain = patience, (self.best.loss, self._left)

    @property
    def current(self) -> Specification:
        return self.best.specification

    @property
    def spent(self) -> float:
        return sum(float(entry["work"]) for entry in self.log)

    def _fit(
        self,
        specification: Specification,
        earlier: Trial | None,
        rival: float,
        steps: tuple[int, int] | None = None,
        patience: int = policy.PATIENCE,
    ) -> Trial:
        fewest, most = steps or (policy.COLD_STEPS if earlier is None else policy.WARM_STEPS)
        if specification.hadamard != (1, 1) and steps is None:
            fewest, most = policy.HADAMARD_SLOWDOWN * fewest, policy.HADAMARD_SLOWDOWN * most
        if specification.regularizers:
            most, patience = policy.PRIOR_SLOWDOWN * most, policy.PRIOR_SLOWDOWN * patience
        affordable = self._left / step_work(self.task, specification)
        steps = fewest, int(max(min(most, affordable), fewest))
        trial, work = run_trial(self.task, specification, steps, earlier, rival, patience)
        self._left -= work
        settings = describe(specification, self.task.shape)
        self._tried.add(identity(settings))
        self.log.append({**settings, "error": trial.error, "work": work})
        return trial

    def _beats(self, trial: Trial, other: Trial) -> bool:
        """Require a gain that pays for any extra work, and is not lost in the sample's noise."""
        work, before = (step_work(self.task, each.specification) for each in (trial, other))
        needed = policy.LEAST_GAIN + policy.WORK_PENALTY * max(np.log(work / before), 0)
        if not trial.loss < (1 - needed) * other.loss:
            return False
        gains = np.bincount(self.task.gaps, other.residuals**2 - trial.residuals**2)
        return bool(gains.sum() > policy.SIGNIFICANCE * np.linalg.norm(gains))

    def _prune(self) -> None:
        kept = useful(self.task, [self.best, *self._pool], policy.POOL)
        self._pool = [trial for trial, _ in kept if trial is not self.best]

    def affords(self, specification: Specification) -> bool:
        return self._limits.allows(specification)

    def has_work_for(self, specification: Specification, steps: int) -> bool:
        return steps * step_work(self.task, specification) <= self._left

    def _propose(self, specification: Specification, rival: float) -> Trial | None:
        if self.best.loss < (1 - policy.NOTABLE_GAIN) * self._last_gain[0]:
            self._last_gain = self.best.loss, self._left
        spent = self._left <= max(self._last_gain[1] - self._patience, 0)
        if spent or self.task.control.stopped() or self.best.loss < policy.EXACT:
            raise OutOfWork
        known = identity(describe(specification, self.task.shape)) in self._tried
        if known or not self.affords(specification):
            return None
        warm = specification.arrangement(self.task.shape) == self.best.model.arrangement
        fewest = (policy.WARM_STEPS if warm else policy.COLD_STEPS)[0]
        if not self.has_work_for(specification, fewest):
            return None
        return self._fit(specification, self.best if warm else None, rival)

    def settle(self, trial: Trial) -> bool:
        """Move to a trial if it is better. The other of the two may still serve in an average."""
        better = self._beats(trial, self.best)
        loser, self.best = (self.best, trial) if better else (trial, self.best)
        if loser.loss < policy.POOL_ERROR * self.best.loss:
            self._pool.append(loser)
        if len(self._pool) > policy.POOL:
            self._prune()
        return better

    def attempt(self, specification: Specification) -> bool:
        """Move to a specification if it is better."""
        trial = self._propose(specification, self.best.loss)
        return trial is not None and self.settle(trial)

    def switch(self, **changes: Any) -> bool:
        return self.attempt(replace(self.current, **changes))

    def climb(self, change: Change, factor: float, *, both_ways: bool = True) -> bool:
        """Scale one setting by ``factor``, or else by its inverse, for as long as that helps."""
        for step in (factor, 1 / factor)[: 1 + both_ways]:
            moves, before = 0, self.best.loss
            while self.attempt(change(self.current, step)):
                moves += 1
                if self.best.loss > (1 - policy.SLOWING) * before:
                    break
                before = self.best.loss
            if moves:
                return True
        return False

    def detour(self, specification: Specification, moves: Sequence[Move]) -> bool:
        """Go to a specification even if it is worse, tune it, and come back unless it has won."""
        trial = self._propose(specification, policy.DETOUR * self.best.loss)
        return trial is not None and self.detour_to(trial, moves)

    def detour_to(self, trial: Trial, moves: Sequence[Move]) -> bool:
        origin, worst, self.best = self.best, policy.DETOUR * self.best.loss, trial
        try:
            for move in moves if trial.loss < worst else ():
                move(self)
        finally:
            reached, self.best = self.best, origin
            better = self.settle(reached)
        return better

    def persevere(
        self, specification: Specification, steps: tuple[int, int], patience: int
    ) -> None:
        """Move to a specification if it is better after a long fit."""
        if self.affords(specification) and not self.task.control.stopped():
            self.settle(self._fit(specification, self.best, self.best.loss, steps, patience))

    def stride(self, specification: Specification, earlier: Trial | None) -> Trial:
        """Fit for as long as the error falls fast. A fit that cuts it by much costs no budget."""
        left, self._left = self._left, np.inf
        trial = self._fit(
            specification, earlier, np.inf, policy.STRIDE_STEPS, policy.STRIDE_PATIENCE
        )
        free = earlier is None or trial.loss < policy.LEAP * earlier.loss
        self._left = left - (0 if free else self.log[-1]["work"])
        return trial

    def leap(self, specification: Specification) -> bool:
        """Move to a specification that is better, or smaller and no worse, whatever it costs."""
        known = identity(describe(specification, self.task.shape)) in self._tried
        if known or self.task.control.stopped() or self.best.loss < policy.EXACT:
            return False
        trial, before = self.stride(specification, self.best), self.best
        smaller = step_work(self.task, specification) < step_work(self.task, self.current)
        gains = np.bincount(self.task.gaps, before.residuals**2 - trial.residuals**2)
        doubt = min(float(np.linalg.norm(gains)), policy.TOLERATED * before.loss**2)
        if smaller and gains.sum() > -doubt:
            self.best = trial
        else:
            self.settle(trial)
        return self.best is trial

    def prolong(self) -> None:
        """Give the best fit a long run."""
        enough = policy.LONG_PATIENCE * step_work(self.task, self.current)
        if self._left > enough and not self.task.control.stopped():
            steps, patience = policy.LONG_STEPS, policy.LONG_PATIENCE
            self.settle(self._fit(self.current, self.best, np.inf, steps, patience))

    def run(self, moves: Sequence[Move]) -> None:
        """Make the moves in turn, until the work runs out."""
        with suppress(OutOfWork):
            for move in moves:
                move(self)

    def chain(self) -> Chain:
        self._prune()
        return Chain(self.best, self._pool)
