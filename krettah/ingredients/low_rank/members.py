"""One KReTTaH model among those that are averaged: how it is fitted, and how it is saved."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import check_axis
from krettah.core.task import Task
from krettah.estimator import KReTTaH
from krettah.ingredients.contest import Candidate
from krettah.ingredients.protocol import Fill
from krettah.model.model import Model
from krettah.model.parameters import DEFAULTS, from_specification, to_specification
from krettah.model.run import Step
from krettah.model.specification import Specification
from krettah.saving.schema import Record, read_model, read_parameters, write_model, write_parameters
from krettah.search import policy
from krettah.search.trial import Trial
from pymanopt_tt.linalg import Array

_CLONE_STEPS = (15, 200)


class Plan(NamedTuple):
    """How to repeat a trial on other entries: from scratch, or ``warm`` from its model."""

    trial: Trial
    warm: bool = False

    @property
    def steps(self) -> int:
        specification = self.trial.specification
        if self.warm:
            slowdown = (policy.REFIT_RIDGE / specification.kernels[0].shrinkage) ** 0.5
            return int(policy.REFIT_STEPS * np.clip(slowdown, 1, policy.REFIT_SLOWDOWN))
        sparse = specification.hadamard != (1, 1)
        return int(np.clip(self.trial.steps, *policy.SPARSE_STEPS if sparse else policy.FOLD_STEPS))


class Member(NamedTuple):
    """A fitted model, the steps that the search took to it, and the history of its last fit."""

    specification: Specification
    model: Model
    steps: int
    history: list[Step]

    @classmethod
    def of(cls, trial: Trial) -> "Member":
        return cls(trial.specification, trial.model, trial.steps, [])

    def estimator(self, seed: int) -> KReTTaH:
        """Return it as a fitted estimator, whose clones take about as many steps."""
        estimator = KReTTaH(**from_specification(self.specification))
        estimator.set_params(max_iter=int(np.clip(self.steps, *_CLONE_STEPS)), random_state=seed)
        estimator._set_model(self.model, self.history, "max_iter")
        return estimator

    def write(self) -> Record:
        """A specification is saved as the arguments of `KReTTaH` that give it."""
        return {
            "parameters": write_parameters(from_specification(self.specification))[0],
            "model": write_model(self.model),
            "steps": self.steps,
            "history": self.history,
        }

    @classmethod
    def read(cls, record: Record) -> "Member":
        model, parameters = read_model(record["model"]), read_parameters(record["parameters"])

        def axis(number: int | None, name: str) -> int | None:
            return None if number is None else check_axis(number, len(model.shape), name)

        specification = to_specification(DEFAULTS | parameters, model.shape, axis)
        return cls(specification, model, int(record["steps"]), record["history"])


def _related(predict: Callable[[Array], Array], axes: Axes, shape: Any, positions: Array) -> Array:
    return np.where(axes.is_stray(positions, shape), np.nan, predict(positions))


def without_strays(predict: Callable[[Array], Array], task: Task) -> Callable[[Array], Array]:
    """Return a model's values as a fill. It has none for the series that it has left out."""
    return (
        partial(_related, predict, task.axes, task.shape)
        if task.axes.strays and len(task.data)
        else predict
    )


def candidate(task: Task, trial: Trial, weight: float) -> Candidate:
    return Candidate(
        Plan(trial), Member.of(trial), Fill(without_strays(trial.model.predict, task)), weight
    )
