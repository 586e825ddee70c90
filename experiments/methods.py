"""Every method of the figures, with its label, its colour and the data that it suits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from experiments.baselines import factorized, low_rank, simple, simplicial
from experiments.baselines.problem import Problem
from krettah import Armijo, GraphFlow, Imputer, KReTTaH
from pymanopt_tt.linalg import Array

Details = dict[str, float]


@dataclass(frozen=True)
class Method:
    """``run(problem, seed, **settings)`` returns a tensor, or that and some details."""

    label: str
    colour: str
    run: Callable[..., Any]
    needs_graph: bool = False
    line: str = "-"


def _zeros(tensors: list[Array]) -> Array:
    """Count the entries below 1e-3 of their tensor's largest, and all the entries."""
    return np.sum([[np.sum(np.abs(t) < 1e-3 * np.abs(t).max()), t.size] for t in tensors], axis=0)


def as_written(
    problem: Problem,
    seed: int,
    *,
    first_step: float,
    divergence: float = 0,
    curl: float = 0,
    **settings: Any,
) -> tuple[Array, Details]:
    """The paper's algorithm: raw data, a random start, and steepest descent by Armijo's rule."""
    model = KReTTaH(
        scaling=None,
        init="random",
        optimizer="sd",
        line_search=Armijo(first_step),
        regularizer=GraphFlow(problem.edges, divergence, curl) if divergence or curl else None,
        random_state=seed,
        **{"bandwidth": 1.0, **settings},
    ).fit(problem.data)
    in_u, in_v = (_zeros([parts[k] for parts in model.factors()]) for k in (0, 2))
    last = model.history_[-1]
    return model.reconstruct(), {
        "steps": model.n_iter_,
        "sparsity_u": in_u[0] / in_u[1],
        "sparsity_v": in_v[0] / in_v[1],
        "sparsity": (in_u[0] + in_v[0]) / (in_u[1] + in_v[1]),
        "fidelity": last["fidelity"],
        "penalty": last["ridge"] / model.alpha_[0],
    }


def automatic(problem: Problem, seed: int, *, effort: str) -> Array:
    model = Imputer(time_axis=problem.time_axis, effort=effort, n_jobs=1, random_state=seed)
    return model.fit(problem.data).reconstruct()


_FIXED = partial(as_written, learn_covariance=False)

METHODS = {
    "impute": Method("krettah.impute (no tuning)", "#d62728", automatic),
    "krettah-1": Method("KReTTaH as written, 1 kernel", "#000000", as_written),
    "krettah-6": Method(
        "KReTTaH as written, 6 kernels", "#5b2c91", partial(as_written, n_kernels=6)
    ),
    "fixed-1": Method("fixed bandwidth, 1 kernel", "#000000", _FIXED, line="--"),
    "fixed-6": Method(
        "fixed bandwidth, 6 kernels", "#5b2c91", partial(_FIXED, n_kernels=6), line="--"
    ),
    "rttc": Method("RTTC", "#1f77b4", low_rank.rttc),
    "ncp": Method("NCP (our approximation)", "#e0a800", factorized.ncp),
    "vkbtr": Method("VKBTR (our approximation)", "#17becf", factorized.vkbtr),
    "sttc": Method("STTC (our approximation)", "#e377c2", factorized.sttc, True),
    "ps": Method("PS (our approximation)", "#2ca02c", simplicial.product_space, True),
    "s-var": Method("S-VAR (our approximation)", "#ff7f0e", simplicial.simplicial_var, True),
    "hodgenet": Method("HodgeNet (our approximation)", "#8c564b", simplicial.hodgenet, True),
    "mean": Method("series mean", "#b0b0b0", simple.series_mean, line=":"),
    "interpolation": Method("interpolation in time", "#707070", simple.interpolation, line=":"),
    "smoother": Method("smoothing in time", "#98c379", simple.time_smoother, line=":"),
    "ppca": Method("probabilistic PCA", "#9e9ac8", simple.ppca, line=":"),
    "lrtc-tnn": Method("LRTC-TNN", "#00695c", low_rank.lrtc_tnn, line=":"),
    "cp": Method("masked CP (TensorLy)", "#c49c94", low_rank.masked_cp, line=":"),
}
PAPERS_BASELINES = ("rttc", "ncp", "vkbtr", "sttc", "ps", "s-var", "hodgenet")
