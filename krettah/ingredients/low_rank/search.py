"""The search over KReTTaH's settings: its rounds, and the choice of the models to average."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from krettah.core.control import Control
from krettah.core.task import Tuning
from krettah.ingredients.contest import Contest, Job, Search
from krettah.ingredients.low_rank.members import Member, candidate
from krettah.ingredients.low_rank.rounds import round_jobs, survivors
from krettah.model.specification import Specification
from krettah.saving.schema import Record
from krettah.search import policy
from krettah.search.climber import Chain, useful
from krettah.search.cost import Limits
from krettah.search.describe import describe
from krettah.search.starts import conformed, starting_points
from krettah.search.trial import Trial, run_trial, step_work
from pymanopt_tt.linalg import Array

Average = list[tuple[Trial, float]]


def _fit(task: Tuning, specification: Specification, *arguments: Any) -> tuple[Chain, list[Any]]:
    """Make one trial, and return it as a round's job would."""
    trial, work = run_trial(task, specification, *arguments)
    return Chain(trial), [
        describe(specification, task.shape) | {"error": trial.error, "work": work}
    ]


def _mixed(members: Average) -> Array:
    return np.sum([weight * trial.residuals for trial, weight in members], axis=0)


class ModelSearch(Search):
    tunes = True

    def __init__(self, contest: Contest) -> None:
        self._contest, self._task = contest, contest.task
        self.trials: list[dict[str, Any]] = []
        self._inherited = 0  # how many of those were made by a search that held out other entries
        self._finished: list[str] = []
        self._round = ""
        self._chains: list[Chain] = []
        self._resting: list[Chain] = []

    def progress(self) -> Record:
        return {
            "rounds": list(self._finished),
            "chains": [[Member.of(t).write() for t in (c.best, *c.pool)] for c in self._chains],
            "trials": list(self.trials),
            "inherited": self._inherited,
        }

    def resume(self, progress: Record) -> None:
        self._finished, self._inherited = (
            [*map(str, progress["rounds"])],
            int(progress["inherited"]),
        )
        self._log(progress["trials"])
        self._task.control.tick(self.spent)
        for chain in progress["chains"]:
            best, *pool = (Trial(*Member.read(fit)[:3], np.zeros(0), np.nan) for fit in chain)
            self._chains.append(Chain(best, pool))
        self._round, self.has_seen_fold = "resume", bool(self._inherited)

    def _log(self, trials: Sequence[dict[str, Any]]) -> None:
        self.trials += [{"pass": 0, "round": self._round, **trial} for trial in trials]
        self.spent = sum(float(trial["work"]) for trial in self.trials[self._inherited :])

    def _limits(self, *affordable: Specification) -> Limits:
        """Allow the work of a step that leaves room for a whole fit, or that of those given."""
        contest = self._contest
        limits = Limits(contest.shape, contest.count, contest.work / policy.STEPS_PER_SEARCH)
        given = [policy.GROWTH_ALLOWANCE * limits.work(each) for each in affordable]
        return replace(limits, most_work=max(limits.most_work, min(given, default=0)))

    def _starts(self) -> list[Specification]:
        contest, task = self._contest, self._task
        mixed = contest.units.min() * policy.MIXED_UNITS < 1
        starts = starting_points(task.data, task.axes, contest.block_gaps, mixed)
        cheapest = min(starts, key=self._limits().work)
        cheapest.check_memory(contest.shape, contest.count)
        limits = self._limits(cheapest)
        generous = replace(limits, most_work=policy.START_ALLOWANCE * limits.most_work)
        return [start for start in starts if start is cheapest or generous.allows(start)]

    def _resuming_jobs(self) -> list[Job]:
        task, heads = self._task, [chain.best for chain in self._chains]
        if self._finished:
            self._resting = self._rescored(self._chains)
            return []
        # These fits were scored on other entries, and perhaps made on another crop.
        return [
            partial(_fit, task, conformed(head.specification, task.shape), policy.COLD_STEPS, head)
            for head in heads
        ]

    def jobs(self) -> list[Job] | None:
        contest, task, names = self._contest, self._task, list(policy.ROUNDS)
        if self._round == "resume" and self._chains:
            return self._resuming_jobs()
        done = len(self._finished)
        if done == len(names) or (self._chains and task.control.stopped()):
            return None
        untried = task.graph is not None  # its prior may yet change everything
        if self._finished[-1:] == ["screen"] and not (untried or self._pays()):
            return None
        hasty = not (untried or contest.few_gaps)  # among few gaps, a gain is hard to see
        if hasty and self._finished[-1:] == ["enrich"] and self._gain() < policy.ROUND_GAIN:
            self.spent = max(self.spent, contest.share * contest.work)  # nor are folds worth it
            return None
        works = [part * contest.share * contest.work for part in policy.ROUNDS.values()]
        work = max(sum(works[: done + 1]) - self.spent, works[done] / 2)
        starts: Any = self._chains or self._starts()
        limits = self._limits(*[chain.best.specification for chain in self._chains] or starts)
        self._round, log = names[done], self.trials[self._inherited :]
        patience = policy.IDLE_SHARE if hasty else np.inf
        jobs, self._resting = round_jobs(self._round, starts, task, work, limits, log, patience)
        return jobs

    def _gain(self) -> float:
        """Return the share by which the last round lowered the least error."""
        log = self.trials[self._inherited :]
        earlier = [each["error"] for each in log if each["round"] != self._finished[-1]]
        return 1 - min(each["error"] for each in log) / (min(earlier, default=np.inf) or np.inf)

    def _rescored(self, chains: Sequence[Chain]) -> list[Chain]:
        def scored(trial: Trial) -> Trial:
            return Trial.scored(self._task, trial.specification, trial.model, trial.steps)

        return [Chain(scored(chain.best), list(map(scored, chain.pool))) for chain in chains]

    def reweighed(self) -> None:
        self._task = self._contest.task
        self._chains = survivors(self._rescored(self._chains), self._task.shape)

    def take(self, results: list[Any]) -> None:
        found = [outcome for outcome in results if outcome is not None]
        self._log([trial for _, log in found for trial in log])
        chains, self._resting = [*(chain for chain, _ in found), *self._resting], []
        if self._round == "scale up":
            self._keep(useful(self._task, [chain.best for chain in chains], len(chains)))
            return
        self._chains = survivors(chains, self._task.shape)
        if results:
            self._finished.append(list(policy.ROUNDS)[len(self._finished)])
        self._round = ""
        self._keep(self._affordable(policy.REFIT, policy.REFIT_STEPS))

    def _keep(self, members: Average) -> None:
        self.candidates = [candidate(self._task, *member) for member in members]
        layouts = (trial.model.arrangement for trial, _ in members)
        self.carries_over = any(each.rows_hold_series(self._task.axes.along) for each in layouts)

    def _affordable(self, share: float, steps: int) -> Average:
        """Average as many fits as there is work to take some steps with on the whole data."""
        trials = [trial for chain in self._chains for trial in (chain.best, *chain.pool)]
        for most in range(policy.MOST_MEMBERS, 0, -1):
            members = useful(self._task, trials, most)
            work = steps * sum(self._limits().work(trial.specification) for trial, _ in members)
            if work <= share * self._contest.work or most <= 2:
                break
        return members

    def residuals(self) -> list[Array]:
        return [_mixed(self._affordable(1.0, 0))] if self._chains else []

    def _pays(self) -> bool:
        residuals = self._contest.residuals()
        own, rivals = residuals.pop(self), [each for found in residuals.values() for each in found]
        with_it, without = map(self._contest.mixed_loss, ([*own, *rivals], rivals))
        return with_it < (1 - policy.GAIN_OVER_RIVALS) * without

    def _pruned(self, members: Average) -> Average:
        """Drop the models that gain next to nothing, the costliest first."""
        task, trials = self._task, [trial for trial, _ in members]
        for trial in sorted(trials, key=lambda each: -step_work(task, each.specification)):
            if rest := [other for other, _ in members if other is not trial]:
                fewer = useful(task, rest, len(rest))
                without, with_it = (np.linalg.norm(_mixed(each)) for each in (fewer, members))
                members = fewer if without < (1 + policy.MEMBER_GAIN) * with_it else members
        return members

    def choose(self) -> None:
        share, steps = policy.REFIT, policy.REFIT_STEPS
        if self._contest.cropped:
            share, steps = policy.SCALE_UP, sum(policy.SCALE_UP_STEPS) // 2 + policy.SETUP_STEPS
        members = self._affordable(share, steps)
        if not self._pays():
            members = useful(self._task, [trial for trial, _ in members], 1)
        elif not self._contest.few_gaps:
            members = self._pruned(members)
        else:  # so few gaps cannot rule a line of search out; the further folds will weigh them all
            heads = [chain.best for chain in self._chains]
            heads = [head for head in heads if head.loss < policy.CHAIN_ERROR * heads[0].loss]
            members += [(head, 0.0) for head in heads if all(head is not t for t, _ in members)]
        self._keep(members)

    def scale_up(self, whole: Tuning) -> list[Job]:
        chosen = [each.state.specification for each in self.candidates]
        work, (fewest, most) = sum(step_work(whole, each) for each in chosen), policy.SCALE_UP_STEPS
        steps = policy.SCALE_UP * self._contest.work / work - policy.SETUP_STEPS
        most = int(np.clip(steps, fewest, most))
        if whole.control.stopped():  # there is no model of the whole yet, so one short fit is made
            chosen, most, whole = chosen[:1], fewest, replace(whole, control=Control())
        self._task, self._round, self._chains = whole, "scale up", []
        return [partial(_fit, whole, specification, (fewest, most)) for specification in chosen]
