"""Local search over settings: one change at a time, each fit starting from the best so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from krettah.selection.candidate import Candidate
from krettah.selection.ensemble import Member, blend
from krettah.selection.trial import Task, fit_candidate

_COLD_STEPS = (8, 30)
_WARM_STEPS = (6, 14)
_POOL = 5

Change = Callable[[Candidate, float], Candidate]


@dataclass
class Chain:
    """One line of search.

    Attributes:
        best: Where it stands.
        pool: Other fits that improve on it when averaged with it.
        trials: The settings, error and work of every fit made.
    """

    best: Member
    pool: list[Member] = field(default_factory=list)
    trials: list[dict[str, Any]] = field(default_factory=list)


class OutOfWork(Exception):
    """The budget is spent, or the caller asked to stop."""


class Search:
    """Moves a chain within a budget of work.

    Args:
        task: The data.
        start: A chain to continue, or a candidate from which to begin one.
        budget: The work allowed. The first fit is always made.
        allowed: Says which candidates may be tried.
    """

    def __init__(
        self,
        task: Task,
        start: Chain | Candidate,
        budget: float,
        allowed: Callable[[Candidate], bool],
    ) -> None:
        self.task, self._left, self._allowed = task, budget, allowed
        self._density = task.train.density
        self._trials: list[dict[str, Any]] = []
        self._tried: set[Candidate] = set()
        self._pool = list(start.pool) if isinstance(start, Chain) else []
        self.best = start.best if isinstance(start, Chain) else self._fit(start, None, np.inf)

    @property
    def candidate(self) -> Candidate:
        return self.best.candidate

    def _fit(
        self,
        candidate: Candidate,
        earlier: Member | None,
        rival: float,
        steps: tuple[int, int] | None = None,
        patience: int = 3,
    ) -> Member:
        least, most = steps or (_COLD_STEPS if earlier is None else _WARM_STEPS)
        if earlier is not None and candidate.hadamard != (1, 1):
            most *= 2
        affordable = int(self._left / candidate.step_work(self._density))
        steps = least, max(min(most, affordable), least)
        member, work = fit_candidate(self.task, candidate, steps, earlier, rival, patience)
        self._left -= work
        self._tried.add(candidate)
        self._trials.append({**candidate.describe(), "error": member.error, "work": work})
        return member

    def _residual(self, member: Member) -> Any:
        held = self.task.held
        return (member.predict(held.positions) - held.values) / member.model.scaling.peak

    def _beats(self, member: Member, other: Member) -> bool:
        """Require a gain that pays for any extra work, and is not lost in the sample's noise."""
        dearer = member.candidate.step_work(self._density) / other.candidate.step_work(
            self._density
        )
        if not member.error < 0.9995 * other.error / max(dearer, 1) ** 0.003:
            return False
        gains = self._residual(other) ** 2 - self._residual(member) ** 2
        return bool(gains.mean() > 0.3 * gains.std() / np.sqrt(len(gains)))

    def _remember(self, member: Member) -> None:
        if member.error < 1.3 * self.best.error:
            self._pool.append(member)
        if len(self._pool) > 2 * _POOL:
            self._prune()

    def _prune(self) -> None:
        held = self.task.held
        useful = blend([self.best, *self._pool], held.positions, held.values, _POOL).members
        self._pool = [member for member in useful if member is not self.best]

    def _propose(self, candidate: Candidate, rival: float) -> Member | None:
        if self.task.control.stopped or self._left <= 0 or self.best.error < 1e-6:
            raise OutOfWork
        candidate = candidate if self.task.adjust is None else self.task.adjust(candidate)
        cost = 8 * candidate.step_work(self._density)
        fresh = candidate != self.candidate and candidate not in self._tried
        if not fresh or cost > self._left or not self._allowed(candidate):
            return None
        warm = candidate.arrangement == self.candidate.arrangement
        return self._fit(candidate, self.best if warm else None, rival)

    def _settle(self, member: Member) -> bool:
        better = self._beats(member, self.best)
        loser, self.best = (self.best, member) if better else (member, self.best)
        self._remember(loser)
        return better

    def attempt(self, candidate: Candidate) -> bool:
        """Move to a candidate if it is better."""
        member = self._propose(candidate, self.best.error)
        return member is not None and self._settle(member)

    def switch(self, **changes: Any) -> bool:
        return self.attempt(replace(self.candidate, **changes))

    def climb(self, change: Change, factor: float, *, both_ways: bool = True) -> bool:
        """Scale one setting by ``factor``, or else by its inverse, for as long as that helps."""
        for step in (factor, 1 / factor)[: 1 + both_ways]:
            moves, before = 0, self.best.error
            while self.attempt(change(self.candidate, step)):
                moves += 1
                if self.best.error > 0.998 * before:
                    break
                before = self.best.error
            if moves:
                return True
        return False

    def detour(self, candidate: Candidate, moves: Sequence[Callable[["Search"], Any]]) -> bool:
        """Go to a candidate even if it is worse, tune it, and come back unless it has won."""
        origin, member = self.best, self._propose(candidate, 1.15 * self.best.error)
        if member is None:
            return False
        self.best = member
        try:
            for move in moves if member.error < 1.15 * origin.error else ():
                move(self)
        finally:
            reached, self.best = self.best, origin
            better = self._settle(reached)
        return better

    def prolong(self) -> None:
        """Give the best fit a long run, for the slow gains that short ones miss."""
        work = self.candidate.step_work(self._density)
        if self._left > 20 * work and not self.task.control.stopped:
            self._settle(self._fit(self.candidate, self.best, np.inf, (6, 60), patience=15))

    def chain(self) -> Chain:
        self._prune()
        return Chain(self.best, self._pool, self._trials)
