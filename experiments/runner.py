"""Running fits through joblib. Each result is a file, so a stopped run resumes."""

import hashlib
import json
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from experiments.datasets.catalog import load
from experiments.methods import METHODS
from experiments.profiles import Profile, Settings
from krettah.data.baselines import relative_error
from krettah.files.atomic import replacing

METRICS = {"all": "NRMSE over all entries", "hidden": "NRMSE over hidden entries"}


class Fit(NamedTuple):
    dataset: str
    ratio: float
    method: str
    seed: int
    settings: Settings


class Contest(NamedTuple):
    """A method on one problem, and the settings from which it may choose."""

    dataset: str
    ratio: float
    method: str
    grid: list[Settings]
    label: str = ""


@cache
def _versions() -> str:
    names = ("krettah", "pymanopt", "numpy", "scipy", "scikit-learn", "tensorly", "uxsim")
    return " ".join(f"{name}={version(name)}" for name in names)


def _measure(fit: Fit) -> tuple[Fit, dict[str, Any]]:
    truth = load(fit.dataset)
    problem = truth.sample(fit.ratio, fit.seed)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        # The thread's own clock, so that times do not depend on what else is running.
        began = time.thread_time()
        result = METHODS[fit.method].run(problem, fit.seed, **fit.settings)
        seconds = time.thread_time() - began
    estimate, details = result if isinstance(result, tuple) else (result, {})
    hidden = ~problem.seen
    return fit, {
        **fit._asdict(),
        "settings": json.dumps(fit.settings, sort_keys=True),
        "all": relative_error(estimate, truth.values),
        "hidden": relative_error(estimate[hidden], truth.values[hidden]),
        "seconds": seconds,
        **details,
        "versions": _versions(),
    }


@dataclass
class Runner:
    profile: Profile
    folder: Path
    n_jobs: int = -1

    def _path(self, fit: Fit) -> Path:
        key = hashlib.sha256(json.dumps(fit, sort_keys=True).encode()).hexdigest()[:16]
        return self.folder / "fits" / f"{fit.method}-{key}.json"

    def run(self, fits: Sequence[Fit]) -> pd.DataFrame:
        """Return one row per fit, making those that have no file yet."""
        (self.folder / "fits").mkdir(parents=True, exist_ok=True)
        missing = {self._path(fit): fit for fit in fits if not self._path(fit).exists()}
        for name in dict.fromkeys(fit.dataset for fit in missing.values()):
            load(name)  # simulate or download once, before the workers all try
        if missing:
            parallel = Parallel(self.n_jobs, return_as="generator_unordered", batch_size=1)
            results = parallel(delayed(_measure)(fit) for fit in missing.values())
            for fit, row in tqdm(results, total=len(missing), disable=None, leave=False):
                with replacing(self._path(fit), overwrite=True) as temporary:
                    temporary.write_text(json.dumps(row))
        return pd.DataFrame([json.loads(self._path(fit).read_text()) for fit in fits])

    def tune(
        self, contests: Sequence[Contest], metrics: Sequence[str] = tuple(METRICS)
    ) -> pd.DataFrame:
        """Choose settings on the truth of seed 0, as the paper does, and run them on all seeds.

        Each error gets its own choice, named in the column ``tuned_for``. The rows of the grids
        themselves have "grid" there.
        """
        grids = self.run([Fit(*c[:3], 0, settings) for c in contests for settings in c.grid])
        grids["label"] = [contest.label for contest in contests for _ in contest.grid]
        fits, notes, start = [], [], 0
        for contest in contests:
            rows = grids[start : (start := start + len(contest.grid))]
            for metric in metrics:
                best = contest.grid[int(np.argmin(rows[metric].fillna(np.inf)))]
                note = {
                    "label": contest.label,
                    "tuned_for": metric,
                    "tuning_seconds": rows.seconds.sum(),
                }
                fits += [Fit(*contest[:3], seed, best) for seed in range(self.profile.runs)]
                notes += [note] * self.profile.runs
        chosen = self.run(fits).join(pd.DataFrame(notes))
        return pd.concat([chosen, grids.assign(tuned_for="grid")], ignore_index=True)
