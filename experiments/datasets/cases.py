"""The cases on which accuracy is reported: real or simulated data, with fixed masks."""

import numpy as np
from scipy.io import loadmat

from experiments.baselines.problem import Problem
from experiments.datasets.catalog import Truth, load
from experiments.datasets.sources import locate
from pymanopt_tt.linalg import Array


def load_case(name: str) -> tuple[Problem, Array, Array]:
    """Return the problem, the truth, and a mask of the entries that are scored."""
    source, share = name.split("-")[0], int(name[-2:]) / 100
    if source in ("hangzhou", "birmingham"):  # the published protocol, in which a zero is unknown
        kind = "random_tensor" if "random" in name else "random_matrix"
        counts = loadmat(locate(f"{source}_tensor.mat"))["tensor"].astype(float, order="C")
        draws = loadmat(locate(f"{source}_{kind}.mat"))[kind].reshape(*counts.shape[:2], -1)
        data = np.where((draws > share) & (counts > 0), counts, np.nan)
        return Problem(data, 2), counts, (draws <= share) & (counts > 0)
    if source == "fmri":
        truth = load("studyforrest")
    else:
        with np.load(locate(f"{source}_flows.npz")) as stored:
            truth = Truth(stored["flows"].astype(float), 1, stored["edges"])
    problem = truth.sample(share, 0)
    return problem, truth.values, ~problem.seen


def mape_and_rmse(estimate: Array, truth: Array) -> tuple[float, float]:
    errors = estimate - truth
    return float(100 * np.mean(np.abs(errors) / truth)), float(np.sqrt(np.mean(errors**2)))
