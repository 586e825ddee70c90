"""One KReTTaH model among those that are averaged: how it is fitted, and how it is saved."""

from typing import NamedTuple

import numpy as np

from krettah.core.observations import check_axis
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


def candidate(trial: Trial, weight: float) -> Candidate:
    return Candidate(Plan(trial), Member.of(trial), Fill(trial.model.predict), weight)
