"""Straight lines in time."""

from typing import Any

from krettah.core.baselines import Lines
from krettah.core.task import Task
from krettah.ingredients.protocol import Ingredient, Values


class Interpolation(Ingredient):
    purpose = "joins the nearest readings by a straight line"
    baseline = True

    def applies(self, task: Task) -> bool:
        return task.axes.timed

    def fill(self, task: Task, state: Any) -> Values:
        return Lines(task.data, task.axes.within).interpolate
