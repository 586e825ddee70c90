"""The whole selection: rounds of searches run through joblib, then the average and its refit.

That is one pass. While work remains, further passes start from the winners of the last, on
other held-out entries, and the passes' results are averaged. Every round gives its jobs budgets
of work that do not depend on the number of workers, so neither does the result.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from krettah.data.observations import Observations
from krettah.resources import serial_blas
from krettah.selection.axes import Axes
from krettah.selection.baselines import relative_error, simple_fills
from krettah.selection.candidate import Candidate, Graph
from krettah.selection.crop import choose_crop, crop
from krettah.selection.ensemble import Ensemble, Member, blend
from krettah.selection.holdout import gap_lengths, hold_out
from krettah.selection.limits import Limits, enlarged
from krettah.selection.moves import PROGRAMS, starting_candidates, unscaled
from krettah.selection.progress import Outcome, Progress
from krettah.selection.search import Chain, OutOfWork, Search
from krettah.selection.trial import Control, Task, fit_candidate, refit
from pymanopt_tt.linalg import Array

# Each round's share of the work. The rest is for the refit.
_ROUNDS = {"scout": 0.07, "screen": 0.16, "grow": 0.17, "enrich": 0.33, "polish": 0.15}
_REFIT_STEPS = 8
_MOST_PASSES = 8
_MOST_MEMBERS = 8
_FEW_GAPS = 1000


def _candidate_of(start: Chain | Candidate) -> Candidate:
    return start.best.candidate if isinstance(start, Chain) else start


def _search(
    task: Task, budget: float, start: Chain | Candidate, program: str, allowed: Limits, first: bool
) -> Chain | None:
    if task.control.stopped and isinstance(start, Candidate) and not first:
        return None
    search = Search(task, start, budget, allowed)
    with suppress(OutOfWork):
        for move in PROGRAMS[program]:
            move(search)
    return search.chain()


def _serially(job: Callable[[], Any]) -> Any:
    with serial_blas():
        return job()


@dataclass
class Selection:
    """Chooses settings for one tensor and fits them.

    Attributes:
        data: The observed entries.
        domain: Broadcasts against the data; false where nothing needs filling.
        budget: The work allowed.
        seconds: The time allowed, or None.
        on_round: Called after each round that was not cut short.
        adjust: Changes every candidate before it is tried; for ablations.
        averaging: False keeps the one best fit of one pass; for ablations.
    """

    data: Observations
    axes: Axes
    graph: Graph | None
    domain: Array | None
    budget: float
    seconds: float | None
    seed: int
    n_jobs: int | None
    control: Control
    progress: Progress
    on_round: Callable[[], None]
    adjust: Callable[[Candidate], Candidate] | None = None
    averaging: bool = True

    @cached_property
    def _gap_size(self) -> int:
        return prod(gap_lengths(self.data, self.domain))

    def _parallel(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        # Threads share the data, and the heavy work releases the GIL. A backend that the caller
        # has set with `joblib.parallel_config` takes their place.
        runner = Parallel(self.n_jobs, prefer="threads", batch_size=1)
        return runner(delayed(_serially)(job) for job in jobs)

    def _task(self, data: Observations, domain: Array | None) -> Task:
        seed = self.seed + self.progress.passes
        train = held = data
        if len(data) > 1:
            fraction = 0.2 if len(data) < 5000 else min(0.1, 2e5 / len(data))
            chosen = hold_out(data, fraction, np.random.default_rng(seed), domain)
            train, held = data.subset(~chosen), data.subset(chosen)
        return Task(train, held, self.axes, self.graph, seed, self.control, self.adjust)

    def _cropped_task(self) -> Task | None:
        """Return a smaller problem to search on, if the whole is too large for the budget."""
        size = 2e4 * max(self.budget, 60)
        if self.data.size < max(2 * size, 4e6) or self.data.density < 0.03:
            return None
        kept = choose_crop(
            self.data, size / 3, {self.axes.time, self.graph.axis if self.graph else None}
        )
        part = crop(self.data, kept)
        if len(part) < 1000 or (
            self.graph and part.shape[self.graph.axis] != len(self.graph.edges)
        ):
            return None
        domain = self.domain
        if domain is not None:
            domain = np.broadcast_to(domain, self.data.shape)[np.ix_(*kept)]
        return self._task(part, domain)

    def _limits(self, *affordable: Candidate) -> Limits:
        """Allow the work of a step that leaves room for a whole fit, or that of those given."""
        steps = 160 if self.data.size > 4e6 else 100
        limits = Limits(self.data.shape, len(self.data), self.budget / steps)
        given = [1.3 * limits.work(candidate) for candidate in affordable]
        return replace(limits, step_work=max(limits.step_work, min(given, default=0)))

    def _starts(self, task: Task) -> list[Candidate]:
        starts = starting_candidates(task.train, self.axes)
        if self._gap_size > 1:
            starts += map(unscaled, starts.copy())
        starts = starts if self.adjust is None else list(map(self.adjust, starts))
        cheapest = min(starts, key=self._limits().work)
        self._limits().check_memory(cheapest)
        limits = self._limits(cheapest)
        generous = replace(limits, step_work=2.5 * limits.step_work)
        return [start for start in starts if start is cheapest or generous(start)]

    def _jobs(self, name: str, task: Task, budget: float) -> list[tuple[Any, str]]:
        chains = self.progress.chains
        if name == "scout":
            winners = [chain.best.candidate for chain in chains]
            chains.clear()  # their fits have seen what is now held out
            return [(start, name) for start in winners or self._starts(task)]
        jobs, splits = [], [chain.best.candidate.arrangement.rows for chain in chains]
        # Early on, another split is worth more than a second variant of the same one.
        turns = [splits[:k].count(split) * (name == "screen") for k, split in enumerate(splits)]
        for chain in (chains[k] for k in np.argsort(turns, kind="stable")):
            if chain.best.error <= 1.5 * chains[0].best.error:
                jobs += [(chain, name), (chain, "lag")] if name == "enrich" else [(chain, name)]
        step = chains[0].best.candidate.step_work(task.train.density)
        return jobs[: max(2 * int(budget / (400 * step)), 2)]

    def _round(self, name: str, task: Task, budget: float) -> None:
        jobs, chains = self._jobs(name, task, budget), self.progress.chains
        search = partial(_search, task, budget / len(jobs))
        found = self._parallel(
            [
                partial(search, start, program, self._limits(_candidate_of(start)), k == 0)
                for k, (start, program) in enumerate(jobs)
            ]
        )
        found = [chain for chain in found if chain is not None]
        label = {"pass": self.progress.passes, "round": name}
        for chain in found:
            self.progress.trials += [label | trial for trial in chain.trials]
        found = [replace(chain, trials=[]) for chain in found]
        resting = [chain for chain in chains if all(chain is not start for start, _ in jobs)]
        alive: dict[Any, Chain] = {}  # the best chain of each kind absorbs the others
        for chain in sorted(found + resting, key=lambda chain: chain.best.error):
            kind = chain.best.candidate.kind
            if kind not in alive:
                alive[kind] = chain
            else:
                alive[kind] = replace(
                    alive[kind], pool=[*alive[kind].pool, chain.best, *chain.pool]
                )
        self.progress.chains = list(alive.values())[:4]

    def _blend(self, task: Task, members: Sequence[Member], budget: float, steps: int) -> Ensemble:
        """Average as many members as there is work to take ``steps`` steps with."""
        for most in range(_MOST_MEMBERS if self.averaging else 1, 0, -1):
            ensemble = blend(members, task.held.positions, task.held.values, most)
            work = sum(self._limits().work(m.candidate) for m in ensemble.members)
            if steps * work <= budget or most <= 2:
                break
        return ensemble

    def _adopt(self, task: Task, ensemble: Ensemble) -> None:
        held, progress = task.held, self.progress
        counts = len(self.data) >= 100 and bool(self.data.values.min() >= 0)
        ensemble = replace(ensemble, non_negative=counts)
        if len(progress.outcomes) > progress.passes:
            baselines = progress.outcomes.pop().baselines
        else:
            fills = simple_fills(task.train, held.positions, self.axes.time)
            baselines = {name: relative_error(fill, held.values) for name, fill in fills.items()}
        error = relative_error(ensemble.predict(held.positions), held.values)
        progress.outcomes.append(Outcome(ensemble, error, baselines))

    def _pool(self) -> list[Member]:
        return [member for chain in self.progress.chains for member in (chain.best, *chain.pool)]

    def _scale_up(self, small: Task, task: Task) -> None:
        """Fit the settings that were chosen on a crop to the whole data."""
        budget = 0.4 * self.budget
        members = self._blend(small, self._pool(), budget, 25).members
        chosen = [enlarged(member.candidate, self.data.shape) for member in members]
        work = sum(candidate.step_work(self.data.density) for candidate in chosen)
        most = int(np.clip(budget / work - 2, 6, 30))
        if self.control.stopped:  # there is no model yet, so a short fit is owed
            chosen, most, task = chosen[:1], 4, replace(task, control=Control())
        fits = self._parallel(
            [partial(fit_candidate, task, c, (min(most, 8), most)) for c in chosen]
        )
        members = [member for member, _ in fits]
        self._adopt(task, blend(members, task.held.positions, task.held.values, len(members)))

    def _finish(self, name: str) -> None:
        if not self.control.interrupted:
            self.progress.rounds.append(name)
            self.on_round()

    def _pass(self, began: float) -> None:
        progress = self.progress

        def allow_until(share: float) -> None:
            self.control.deadline = np.inf if self.seconds is None else began + share * self.seconds

        task, small = self._task(self.data, self.domain), self._cropped_task()
        earlier = 1.1 * (progress.work() - progress.work(progress.passes))  # with their refits
        budget = (self.budget - earlier) * (1.0 if small is None else 0.5)
        if small is None and len(task.held) < _FEW_GAPS * self._gap_size:
            # Choices made on so few gaps are noisy, and more passes help more than longer ones.
            budget = min(budget, max(self.budget / 6, 7.0))
        spent = 0.0
        for name, share in _ROUNDS.items():
            spent += share
            if name in progress.rounds or (progress.chains and self.control.interrupted):
                continue
            allow_until(0.8 if progress.passes else spent * (1.0 if small is None else 0.5))
            unused = spent * budget - progress.work(progress.passes)
            self._round(name, small or task, max(unused, share * budget / 2))
            if small is None:
                self._adopt(task, self._blend(task, self._pool(), 0.15 * budget, _REFIT_STEPS + 1))
            self._finish(name)
        if small is not None and "scale up" not in progress.rounds:
            allow_until(0.85)
            self._scale_up(small, task)
            self._finish("scale up")
        if not self.control.interrupted:
            allow_until(0.95)
            outcome = progress.outcomes[-1]
            steps = _REFIT_STEPS if len(task.held) > 0.05 * len(self.data) else 3
            jobs = [partial(refit, task, self.data, m, steps) for m in outcome.ensemble.members]
            outcome.ensemble = replace(outcome.ensemble, members=self._parallel(jobs))
            progress.chains = [Chain(chain.best) for chain in progress.chains if small is None]
            progress.passes, progress.rounds = progress.passes + 1, []
            self.on_round()

    def _worth_another_pass(self, began: float) -> bool:
        progress = self.progress
        if self.control.interrupted or progress.passes >= (_MOST_PASSES if self.averaging else 1):
            return False
        if not progress.passes or progress.rounds:
            return True
        if self.seconds is not None and time.time() > began + self.seconds / 2:
            return False
        enough = self.budget - 1.1 * progress.work() > 0.6 * progress.work(progress.passes - 1)
        return enough and bool(progress.chains) and progress.outcomes[-1].error > 1e-5

    def run(self) -> None:
        """Leave the result in ``progress``, going on from where that stands."""
        began = time.time()
        while not self.progress.outcomes or self._worth_another_pass(began):
            self._pass(began)
