"""The local kernel as an ingredient. Its state is a `LocalKernel`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from krettah.core.task import Task
from krettah.ingredients.contest import Contest
from krettah.ingredients.local.cost import SCHEDULES, affordable_schedule, learning_work
from krettah.ingredients.local.kernel import LocalKernel, Schedule, learn
from krettah.ingredients.local.layout import Layout, candidate_layouts
from krettah.ingredients.local.search import LayoutSearch
from krettah.ingredients.local.spectrum import Spectrum
from krettah.ingredients.protocol import Fill, Ingredient, Values
from krettah.saving.schema import Record, pick, read_scaling, write_scaling
from pymanopt_tt.linalg import Array

Settings = tuple[Layout, Schedule]

_DRAW_WORK = 2.0  # that a kernel learned for the draws alone may take
_LAYOUT = ("grid", "joined", "period", "centred", "placed")
_SPECTRUM = ("lengths", "common", "own", "fine", "covariances")


class Local(Ingredient):
    purpose = "looks at nearby times and at related series"

    def search(self, contest: Contest) -> LayoutSearch:
        return LayoutSearch(self, contest)

    def work(self, task: Task, settings: Settings) -> float:
        return learning_work(*settings, task.shape)

    def last_settings(self, task: Task, settings: Settings, spare: float) -> Settings:
        layout, work = settings[0], max(self.work(task, settings), spare)
        return layout, affordable_schedule(layout, task.shape, work)

    def fit_fill(self, task: Task, settings: Settings) -> tuple[LocalKernel, Fill]:
        places = task.places if settings[0].placed else None
        if places is None and settings[0].placed:
            sizes = [task.shape[axis] for axis in task.axes.across]
            places = np.indices(sizes, np.float32).reshape(len(sizes), -1).T
        stopped = task.control.stopped
        kernel, completed = learn(task.data, *settings, task.seed, places, task.threads, stopped)
        task.control.tick(self.work(task, settings))
        return kernel, Fill(completed.at)

    def fill(self, task: Task, state: LocalKernel) -> Values:
        return state.fill(task.data, SCHEDULES[0].mean_steps, task.threads).at

    def fills(self, task: Task, states: Sequence[LocalKernel], weights: Any) -> list[Fill]:
        """A covariance of old days says nothing of new ones, so that kernel is learned anew."""
        fills: list[Fill] = []
        for kernel in states:
            if set(task.changed).isdisjoint(kernel.layout.series_axes(len(task.shape))):
                fills.append(Fill(self.fill(task, kernel)))
            elif task.ample or (len(task.data) and not fills):
                anew = learn(task.data, kernel.layout, SCHEDULES[1], 0, threads=task.threads)
                fills.append(Fill(anew[1].at))
            else:
                fills.append(fills[0] if fills else Fill.none())
        return fills

    def noise(self, task: Task, states: Sequence[LocalKernel], gaps: Array) -> Callable[..., Array]:
        """A conditional draw less the conditional mean, from a kernel that runs along time."""
        data, threads = task.data, task.threads
        kernels = [each for each in states if each.layout.joined == tuple(task.axes.within[:-1])]
        layout = kernels[-1].layout if kernels else candidate_layouts(data.shape, task.axes)[0]
        schedule = affordable_schedule(layout, data.shape, _DRAW_WORK)
        kernel = (kernels or [learn(data, layout, schedule, task.seed, threads=threads)[0]])[-1]
        places = layout.locate(gaps, data.shape)

        def filled(seed: int | None) -> Array:
            return kernel.fill(data, schedule.mean_steps, threads, seed).series.reshape(-1)[places]

        mean = filled(None)
        return lambda seed: filled(seed) - mean

    def write(self, state: LocalKernel) -> Record:
        parts = pick(state.layout, *_LAYOUT) | pick(state.spectrum, *_SPECTRUM)
        return parts | pick(state, "blocks", "trending") | {"scaling": write_scaling(state.scaling)}

    def read(self, record: Record) -> LocalKernel:
        layout, spectrum = Layout(**pick(record, *_LAYOUT)), Spectrum(**pick(record, *_SPECTRUM))
        if spectrum.lengths[-1] % layout.period:
            raise ValueError("the grid is no multiple of the period")
        scaling = read_scaling(record["scaling"])
        return LocalKernel(layout, scaling, record["blocks"], record["trending"], spectrum)
