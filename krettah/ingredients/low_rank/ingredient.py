"""An average of KReTTaH models as an ingredient. Its states are `Member`s."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from krettah.core.task import Task
from krettah.ingredients.contest import Contest
from krettah.ingredients.low_rank.members import Member, Plan, without_strays
from krettah.ingredients.low_rank.search import ModelSearch
from krettah.ingredients.protocol import Fill, Ingredient, Values
from krettah.model.model import Model, average
from krettah.model.transfer import MOST_STEPS, can_transfer, transfer
from krettah.saving.schema import Record
from krettah.search import cost, policy
from krettah.search.describe import describe, in_words
from krettah.search.trial import fit_steps, step_work

_NEGLIGIBLE = 0.02  # a share of the fill for which new data gets no model of its own
# A model with a small share of the fill need not converge; the steps rise between these shares.
_TRANSFER_SHARES, _TRANSFER_STEPS = (0.02, 0.3), (7, MOST_STEPS)


def _carried_over(task: Task, member: Member, weight: float) -> Model | None:
    """Return the member's model of the task's data, if there can be one."""
    specification, model = member.specification, member.model
    if not task.changed:
        return model
    if can_transfer(model, task.changed):
        steps = int(np.interp(task.share * weight, _TRANSFER_SHARES, _TRANSFER_STEPS))
        return transfer(model, task.related(), task.changed, specification.regularizers, steps)
    if task.ample and task.share > _NEGLIGIBLE:
        return fit_steps(task, specification, policy.FOLD_STEPS[0])[0]
    return None


class LowRank(Ingredient):
    purpose = "finds a few patterns that the series share"
    averaged = standalone = True

    def search(self, contest: Contest) -> ModelSearch:
        return ModelSearch(contest)

    def work(self, task: Task, settings: Plan) -> float:
        specification = settings.trial.specification
        setup = cost.REFIT_SETUP if settings.warm else cost.cold_setup(specification)
        return (settings.steps + setup) * step_work(task, specification)

    def last_settings(self, task: Task, settings: Plan, spare: float) -> Plan:
        return settings._replace(warm=True)

    def fit(self, task: Task, settings: Plan) -> Member:
        trial = settings.trial
        earlier = trial.model if settings.warm else None
        model, history = fit_steps(task, trial.specification, settings.steps, earlier)
        return Member(trial.specification, model, trial.steps, history)

    def fill(self, task: Task, state: Member) -> Values:
        model = _carried_over(task, state, 1.0)
        return Fill.none().values if model is None else without_strays(model.predict, task)

    def fills(self, task: Task, states: Sequence[Member], weights: Sequence[float]) -> list[Fill]:
        models = [_carried_over(task, *pair) for pair in zip(states, weights, strict=True)]
        carried = np.array([model is not None for model in models])
        if not carried.any():
            return [Fill.none()]
        kept, lost = np.array(weights)[carried], np.array(weights)[~carried]
        tensor = average([*filter(None, models)], list(kept / kept.sum()), task.data.values.dtype)
        if task.axes.strays and len(task.data):
            tensor.reshape(-1)[task.axes.is_stray(np.arange(tensor.size), task.shape)] = np.nan
        return [Fill(tensor, float(lost.sum()))]

    def write(self, state: Member) -> Record:
        return state.write()

    def read(self, record: Record) -> Member:
        return Member.read(record)

    def describe(self, settings: Plan, state: Member) -> dict[str, Any]:
        fitted = {"error": settings.trial.error, "alpha": [k.alpha for k in state.model.kernels]}
        return fitted | describe(state.specification, state.model.shape)

    def in_words(self, description: dict[str, Any]) -> str:
        return in_words(description)
