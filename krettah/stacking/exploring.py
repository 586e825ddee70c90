"""The first stage: on one fold, search KReTTaH's settings and try the local kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from krettah.core.weights import simplex_weights, tempering
from krettah.ingredients.local.kernel import Fill, LocalKernel, Schedule, learn
from krettah.ingredients.local.layout import Layout, candidate_layouts
from krettah.ingredients.low_rank import policy
from krettah.ingredients.low_rank.climber import Chain, useful
from krettah.ingredients.low_rank.cost import Limits
from krettah.ingredients.low_rank.describe import describe
from krettah.ingredients.low_rank.rounds import round_jobs, survivors
from krettah.ingredients.low_rank.starts import conformed, starting_points
from krettah.ingredients.low_rank.trial import Control, Task, Trial, run_trial
from krettah.model.model import Model
from krettah.model.specification import Specification
from krettah.stacking import budget
from krettah.stacking.combiner import Parallel
from krettah.stacking.crop import choose_crop
from krettah.stacking.survey import FEW_GAPS, Split, Survey
from pymanopt_tt.linalg import Array

_CROP_FROM = 4e6  # entries
_CROP_ENTRIES_PER_WORK = 4000
_SMALLEST_CROP = 4e5
_SPARSEST_CROP = 0.03  # sparser data has little to gain, since its steps visit the entries alone
_FEWEST_CROPPED = 1000
_START_ALLOWANCE = 2.5  # a start may cost this many times what a move may lead to
_GROWTH_ALLOWANCE = 1.3  # and the cheapest may always be varied within this factor

Saved = tuple[Specification, Model, int]


@dataclass
class Progress:
    """How far the search has come; a checkpoint stores it.

    Attributes:
        rounds: The names of the rounds that are finished.
        chains: For each line of search, its best fit and then its pool, each with its steps.
        trials: The settings, error and work of every fit made.
        inherited: How many of those were made by a search that held out other entries.
    """

    seed: int
    rounds: list[str] = field(default_factory=list)
    chains: list[list[Saved]] = field(default_factory=list)
    trials: list[dict[str, Any]] = field(default_factory=list)
    inherited: int = 0

    @property
    def work(self) -> float:
        return sum(trial["work"] for trial in self.trials[self.inherited :])


@dataclass(frozen=True)
class Workers:
    """The means and the limits of one run."""

    work: float
    threads: int
    control: Control
    parallel: Parallel
    allow_until: Callable[[float], None]


@dataclass(frozen=True)
class Pilot:
    """A local kernel learned without the first fold."""

    kernel: LocalKernel
    fill: Fill
    schedule: Schedule


def learn_local(
    survey: Survey,
    data: Any,
    layout: Layout,
    schedule: Schedule,
    seed: int,
    control: Control,
    threads: int = 1,
) -> Pilot:
    """Learn a local kernel on some of the survey's entries."""
    axes, places = survey.axes, survey.places if layout.placed else None
    if places is None and layout.placed:
        sizes = [data.shape[axis] for axis in axes.across]
        places = np.indices(sizes, np.float32).reshape(len(sizes), -1).T
    kernel, fill = learn(data, layout, schedule, seed, places, threads, control.stopped)
    control.tick(budget.local_work(layout, data.shape, schedule))
    return Pilot(kernel, fill, schedule)


def _least_loss(residuals: Sequence[Array]) -> tuple[float, Array]:
    stacked = np.array(residuals)
    weights = simplex_weights(stacked @ stacked.T)
    return float(np.linalg.norm(weights @ stacked)), weights


def _crop(survey: Survey, work: float) -> Survey | None:
    """Return a smaller problem to search on, if the whole is too large for the budget."""
    data, graph, axes = survey.data, survey.graph, survey.axes
    size = max(_CROP_ENTRIES_PER_WORK * work, _SMALLEST_CROP)
    if data.size < max(_CROP_FROM, 3 * size) or data.density < _SPARSEST_CROP:
        return None
    kept = choose_crop(data, size, {axes.time, graph.axis if graph else None}, axes.time)
    if graph and len(kept[graph.axis]) != len(graph.edges):
        return None
    small = survey.cropped(kept)
    return small if len(small.data) >= _FEWEST_CROPPED else None


class Exploration:
    """Finds the models worth averaging, and the local kernels worth keeping.

    Attributes:
        members: Fits of the whole data without the first fold, with their weights.
        pilots: The local kernels that help, learned likewise.
        low_rank_share: KReTTaH's weight in the best average of them all.
        spent: The work done.
    """

    def __init__(
        self,
        first: Split,
        progress: Progress,
        workers: Workers,
        on_round: Callable[["Exploration"], None],
    ) -> None:
        self.first, self.progress, self._workers, self._on_round = (
            first,
            progress,
            workers,
            on_round,
        )
        self._survey, seed = first.survey, progress.seed
        small = _crop(self._survey, workers.work)
        self._split = first if small is None else next(small.splits(seed))
        self._task = self._split.task(seed, workers.control)
        self._chains: list[Chain] = []
        self.members: list[tuple[Trial, float]] = []
        self.pilots: list[Pilot] = []
        self.low_rank_share, self._local_work = 1.0, 0.0

    @property
    def _cropped(self) -> bool:
        return self._split is not self.first

    @property
    def few_gaps(self) -> bool:
        """Whether choices on the first fold are noisy, and further folds will correct them."""
        return self._split.fold.n_gaps < FEW_GAPS and not self._cropped

    @property
    def spent(self) -> float:
        return self._local_work + self.progress.work

    def on_whole_data(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run jobs side by side; or one by one, to bound the memory, if the data is large."""
        batches = [[job] for job in jobs] if self._cropped else [jobs]
        return [result for batch in batches for result in self._workers.parallel(batch)]

    def _limits(self, *affordable: Specification) -> Limits:
        """Allow the work of a step that leaves room for a whole fit, or that of those given."""
        data = self._survey.data
        limits = Limits(data.shape, len(data), self._workers.work / policy.STEPS_PER_SEARCH)
        given = [_GROWTH_ALLOWANCE * limits.work(each) for each in affordable]
        return replace(limits, most_work=max(limits.most_work, min(given, default=0)))

    def _starts(self) -> list[Specification]:
        survey, whole = self._split.survey, self._survey.data
        mixed = survey.units.min() * policy.MIXED_UNITS < 1
        starts = starting_points(self._split.train, survey.axes, self._split.block_gaps, mixed)
        cheapest = min(starts, key=self._limits().work)
        cheapest.check_memory(whole.shape, len(whole))
        limits = self._limits(cheapest)
        generous = replace(limits, most_work=_START_ALLOWANCE * limits.most_work)
        return [start for start in starts if start is cheapest or generous.allows(start)]

    def _pilot_jobs(self) -> list[Callable[[], Pilot]]:
        survey, workers = self._split.survey, self._workers
        if not survey.dense or len(survey.data) == 1 or workers.control.stopped():
            return []
        layouts = candidate_layouts(survey.data.shape, survey.axes, survey.places is not None)
        jobs: list[Any] = []
        share = budget.PILOTS * workers.work / len(layouts) / (2 if self._cropped else 1)
        for layout in layouts:
            schedule = budget.affordable_schedule(layout, survey.data.shape, share)
            work = budget.local_work(layout, survey.data.shape, schedule)
            if jobs and work > budget.PILOT_OVERRUN * share and len(layout.grid) == 1:
                continue
            self._local_work += work
            arguments = self._split.train, layout, schedule, self.progress.seed, workers.control
            jobs.append(partial(learn_local, survey, *arguments))
        return jobs

    def _log(self, name: str, trials: Sequence[dict[str, Any]]) -> None:
        self.progress.trials += [{"pass": 0, "round": name, **trial} for trial in trials]

    def _finish(self, name: str) -> None:
        progress = self.progress
        if not self._workers.control.interrupted:
            progress.rounds.append(name)
            progress.chains = [
                [
                    (trial.specification, trial.model, trial.steps)
                    for trial in (chain.best, *chain.pool)
                ]
                for chain in self._chains
            ]
            self._on_round(self)

    def _take_pilots(self, pilots: Sequence[Pilot]) -> None:
        """Keep them, temper the weights by their errors, and rank the chains."""
        self.pilots += pilots
        task = self._task
        if pilots and self.few_gaps:
            errors = np.nan_to_num(task.residuals(pilots[-1].fill.at(task.held.positions)))
            task = self._task = replace(task, weights=task.weights * tempering(errors, task.gaps))

            def rescored(trial: Trial) -> Trial:
                return Trial.scored(task, trial.specification, trial.model, trial.steps)

            self._chains = [
                Chain(rescored(c.best), list(map(rescored, c.pool))) for c in self._chains
            ]
        self._chains = survivors(self._chains, task.shape)

    def _round(self, name: str, work: float, pilots: Sequence[Callable[[], Pilot]] = ()) -> None:
        starts: Any = self._chains or self._starts()
        current = [chain.best.specification for chain in self._chains] or starts
        jobs, resting = round_jobs(
            name,
            starts,
            self._task,
            work,
            self._limits(*current),
            self.progress.trials[self.progress.inherited :],
        )
        results = self._workers.parallel([*pilots, *jobs])
        found = [outcome for outcome in results[len(pilots) :] if outcome is not None]
        self._log(name, [trial for _, log in found for trial in log])
        self._chains = [*(chain for chain, _ in found), *resting]
        self._take_pilots(results[: len(pilots)])
        if not self._cropped:
            self.members = self._affordable(budget.REFIT, budget.REFIT_STEPS)
        self._finish(name)

    def _refitted(
        self, name: str, task: Task, fits: Sequence[Any], steps: tuple[int, int]
    ) -> list[Trial]:
        """Fit each pair of a specification and an earlier trial, or None."""
        jobs = [
            partial(run_trial, task, specification, steps, earlier)
            for specification, earlier in fits
        ]
        results = self.on_whole_data(jobs)
        log = [
            {**describe(t.specification, task.shape), "error": t.error, "work": w}
            for t, w in results
        ]
        self._log(name, log)
        return [trial for trial, _ in results]

    def _resume(self) -> None:
        progress, task = self.progress, self._task
        if progress.inherited and not progress.rounds:
            # These fits were scored on other entries, and perhaps made on another crop.
            heads = [Trial(*chain[0], np.zeros(0), np.nan) for chain in progress.chains]
            fits = [(conformed(head.specification, task.shape), head) for head in heads]
            trials = self._refitted("resume", task, fits, policy.COLD_STEPS)
            self._chains = survivors(list(map(Chain, trials)), task.shape)
            self._finish("scout")
        else:
            chains = ([Trial.scored(task, *fit) for fit in chain] for chain in progress.chains)
            self._chains = [Chain(best, pool) for best, *pool in chains]

    def _affordable(self, share: float, steps: int) -> list[tuple[Trial, float]]:
        """Average as many fits as there is work to take some steps with on the whole data."""
        trials = [trial for chain in self._chains for trial in (chain.best, *chain.pool)]
        for most in range(budget.MOST_MEMBERS, 0, -1):
            members = useful(self._task, trials, most)
            work = steps * sum(self._limits().work(trial.specification) for trial, _ in members)
            if work <= share * self._workers.work or most <= 2:
                break
        return members

    def _pruned(self, members: list[tuple[Trial, float]]) -> list[tuple[Trial, float]]:
        """Drop the models that gain next to nothing, the costliest first."""

        def loss(chosen: list[tuple[Trial, float]]) -> float:
            return float(np.linalg.norm(sum(weight * t.residuals for t, weight in chosen)))

        trials = [trial for trial, _ in members]
        for trial in sorted(trials, key=lambda each: -self._task.step_work(each.specification)):
            rest = [other for other, _ in members if other is not trial]
            if rest and loss(fewer := useful(self._task, rest, len(rest))) < (
                1 + budget.MEMBER_GAIN
            ) * loss(members):
                members = fewer
        return members

    def _choose_members(self) -> None:
        share, steps = budget.REFIT, budget.REFIT_STEPS
        if self._cropped:
            share, steps = budget.SCALE_UP, sum(budget.SCALE_UP_STEPS) // 2 + budget.SETUP_STEPS
        self.members = self._affordable(share, steps)
        if not self._low_rank_pays():
            self.members = useful(self._task, [trial for trial, _ in self.members], 1)
        elif not self.few_gaps:
            self.members = self._pruned(self.members)
        else:  # so few gaps cannot rule a line of search out; the further folds will weigh them all
            heads = [chain.best for chain in self._chains]
            heads = [head for head in heads if head.loss < policy.CHAIN_ERROR * heads[0].loss]
            extra = [head for head in heads if all(head is not each for each, _ in self.members)]
            self.members += [(head, 0.0) for head in extra]

    def _residuals(self) -> list[Array]:
        """Return those of the models' average, and then those of each pilot."""
        members = self._affordable(1.0, 0)
        low_rank = np.sum([weight * trial.residuals for trial, weight in members], axis=0)
        local = (
            self._task.residuals(pilot.fill.at(self._task.held.positions)) for pilot in self.pilots
        )
        return [low_rank, *(np.where(np.isnan(each), low_rank, each) for each in local)]

    def _low_rank_pays(self) -> bool:
        residuals = self._residuals()
        if len(residuals) == 1:
            return True
        return (
            _least_loss(residuals)[0] < (1 - budget.LOW_RANK_GAIN) * _least_loss(residuals[1:])[0]
        )

    def _keep_useful_pilots(self) -> None:
        residuals, shape = self._residuals(), self._survey.data.shape
        # New data needs a local kernel if no model can be carried over to it.
        needed = not any(
            trial.model.arrangement.rows_hold_series(self._survey.axes.along)
            for trial, _ in self.members
        )
        for k in reversed(range(len(self.pilots))):
            rest = residuals[: k + 1] + residuals[k + 2 :]
            cheap = (
                budget.local_work(self.pilots[k].kernel.layout, shape)
                < budget.CHEAP * self._workers.work
            )
            helps = _least_loss(residuals)[0] < (1 - budget.LOCAL_GAIN) * _least_loss(rest)[0]
            close = np.linalg.norm(residuals[k + 1]) < budget.CLOSE * _least_loss(rest)[0]
            helps |= self.few_gaps and bool(close)
            if not (helps or (k == 0 and (cheap or (needed and len(self.pilots) == 1)))):
                del self.pilots[k], residuals[k + 1]
        self.low_rank_share = float(_least_loss(residuals)[1][0])

    def _scale_up(self) -> None:
        """Fit what was chosen on a crop to the whole data."""
        workers, survey, seed = self._workers, self._survey, self.progress.seed
        task = self.first.task(seed, workers.control)
        chosen = [(trial.specification, None) for trial, _ in self.members]
        work = sum(task.step_work(specification) for specification, _ in chosen)
        fewest, most = budget.SCALE_UP_STEPS
        most = int(
            np.clip(budget.SCALE_UP * workers.work / work - budget.SETUP_STEPS, fewest, most)
        )
        if (
            workers.control.stopped()
        ):  # there is no model of the whole yet, so one short fit is made
            chosen, most, task, self.pilots = (
                chosen[:1],
                fewest,
                replace(task, control=Control()),
                [],
            )
        trials = self._refitted("scale up", task, chosen, (fewest, most))
        self.members = useful(task, trials, len(trials))
        layouts = [pilot.kernel.layout for pilot in self.pilots]
        self.pilots = []
        for layout in () if workers.control.stopped() else layouts:
            share = (1 - budget.SEARCH_ON_CROP - budget.SCALE_UP) * workers.work / len(layouts)
            schedule = budget.affordable_schedule(layout, survey.data.shape, share)
            self._local_work += budget.local_work(layout, survey.data.shape, schedule)
            arguments = layout, schedule, seed, workers.control, workers.threads
            self.pilots.append(learn_local(survey, self.first.train, *arguments))

    def run(self) -> None:
        """Go on from where the progress stands."""
        progress, workers = self.progress, self._workers
        share = budget.SEARCH_WITH_FEW_GAPS if self.few_gaps else budget.SEARCH
        share = budget.SEARCH_ON_CROP if self._cropped else share
        workers.allow_until(share)
        pilots = self._pilot_jobs()
        if progress.chains:
            self._resume()
            self._take_pilots(workers.parallel(pilots))
            pilots = []
        allowed = 0.0
        for name, part in policy.ROUNDS.items():
            allowed += part * share * workers.work
            if name in progress.rounds or (self._chains and workers.control.stopped()):
                continue
            untried = self._survey.graph is not None  # its prior may yet change everything
            if progress.rounds[-1:] == ["screen"] and not (untried or self._low_rank_pays()):
                break
            unused = allowed - progress.work
            self._round(name, max(unused, part * share * workers.work / 2), pilots)
            pilots = []
        self._choose_members()
        self._keep_useful_pilots()
        self._chains, progress.chains = [], []  # frees the fits that were not chosen
        if self._cropped:
            workers.allow_until(1 - budget.TREES)
            self._scale_up()
