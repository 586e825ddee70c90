"""A round of the search: several chains climb side by side, and the poor ones are dropped.

Each job's budget of work is fixed beforehand, so the result does not depend on the workers.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from krettah.core.task import Tuning
from krettah.model.specification import Specification
from krettah.search import policy
from krettah.search.climber import Chain, Climber
from krettah.search.cost import Limits
from krettah.search.describe import identity
from krettah.search.moves import PROGRAMS
from krettah.search.starts import kind
from krettah.search.trial import step_work

Start = Chain | Specification
Outcome = tuple[Chain, list[dict[str, Any]]] | None


def _climb(
    task: Tuning,
    start: Start,
    program: str,
    budget: float,
    limits: Limits,
    tried: set[str],
    patience: float,
    first: bool,
) -> Outcome:
    if task.control.stopped() and isinstance(start, Specification) and not first:
        return None
    climber = Climber(task, start, budget, limits, tried, patience * budget)
    climber.run(PROGRAMS[program])
    return climber.chain(), climber.log


def _continued(
    name: str, chains: Sequence[Chain], task: Tuning, budget: float
) -> Sequence[tuple[Start, str]]:
    """Return the chains that go on, each with its program."""
    alive = [
        chain for chain in chains if chain.best.loss <= policy.CHAIN_ERROR * chains[0].best.loss
    ]
    step = step_work(task, chains[0].best.specification)
    count = 2 * max(int(budget / (2 * policy.STEPS_PER_CHAIN * step)), 1)
    if name == "screen":  # early on, another split is worth more than a variant of the same one
        splits = [chain.best.specification.row_axes for chain in alive]
        turns = [splits[:k].count(split) for k, split in enumerate(splits)]
        alive = [alive[k] for k in np.argsort(turns, kind="stable")]
    if name != "enrich":
        return [(chain, name) for chain in alive[:count]]
    # Delayed copies need merged axes. The other chain is then the one that differs most from it.
    lagged = next((chain for chain in alive if chain.best.specification.merge_axes), alive[0])
    others = [chain for chain in alive if chain is not lagged] + [lagged]
    return [(lagged, "lag"), *((chain, name) for chain in others)][:count]


def round_jobs(
    name: str,
    starts: Sequence[Start],
    task: Tuning,
    budget: float,
    limits: Limits,
    log: Sequence[dict[str, Any]],
    patience: float,
) -> tuple[list[Callable[[], Outcome]], list[Chain]]:
    """Return a round's jobs, and the chains that rest during it.

    Args:
        name: One of `policy.ROUNDS`.
        starts: Specifications for the first round; afterwards the chains, best first.
        task: The data.
        budget: The work of all the jobs together.
        limits: What may be tried.
        log: The trials so far, which are not repeated.
        patience: The share of its work that a job may spend without a notable gain.
    """
    tried = set(map(identity, log))
    chains = [start for start in starts if isinstance(start, Chain)]
    plan = _continued(name, chains, task, budget) if chains else [(start, name) for start in starts]
    jobs: list[Callable[[], Outcome]] = [
        partial(_climb, task, start, program, budget / len(plan), limits, tried, patience, k == 0)
        for k, (start, program) in enumerate(plan)
    ]
    return jobs, [chain for chain in chains if all(chain is not start for start, _ in plan)]


def survivors(chains: Sequence[Chain], shape: tuple[int, ...]) -> list[Chain]:
    """Return the best chain of each kind, with the others' fits in its pool; best first."""
    alive: dict[Any, Chain] = {}
    for chain in sorted(chains, key=lambda chain: chain.best.loss):
        key = kind(chain.best.specification, shape)
        if key in alive:
            chain = replace(alive[key], pool=[*alive[key].pool, chain.best, *chain.pool])
        alive[key] = chain
    return list(alive.values())[: policy.CHAINS]
