"""Every method of the figures, with its look and the data that it suits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from experiments import paper_model
from experiments.baselines import factorized, low_rank, simple, simplicial
from experiments.baselines.hodgenet import hodgenet
from experiments.baselines.problem import Problem, Result
from experiments.baselines.tensor_ring import vkbtr
from krettah import Imputer, KReTTaH


@dataclass(frozen=True)
class Method:
    """``run(problem, seed, **settings)`` returns a `Result`."""

    label: str
    colour: str
    marker: str
    run: Callable[..., Result]
    line: str = "-"

    @property
    def short(self) -> str:
        return self.label.split(" (")[0]


def automatic(problem: Problem, seed: int, *, effort: str) -> Result:
    model = Imputer(time_axis=problem.time_axis, effort=effort, n_jobs=1, random_state=seed)
    return Result(model.fit(problem.data).reconstruct())


def untuned(problem: Problem, seed: int) -> Result:
    model = KReTTaH(time_axis=problem.time_axis, random_state=seed)
    return Result(model.fit(problem.data).reconstruct())


_SIX = partial(paper_model.fit, n_kernels=6)
_FIXED_ONE, _FIXED_SIX = (partial(run, learn_covariance=False) for run in (paper_model.fit, _SIX))

METHODS = {
    "krettah-1": Method("KReTTaH, 1 kernel", "#000000", "x", paper_model.fit),
    "krettah-6": Method("KReTTaH, 6 kernels", "#5b2c91", "+", _SIX),
    "fixed-1": Method("tuned bandwidth, 1 kernel", "#0072b2", "s", _FIXED_ONE, "--"),
    "fixed-6": Method("tuned bandwidth, 6 kernels", "#e69f00", "o", _FIXED_SIX, "--"),
    "traced": Method("KReTTaH, traced", "#000000", "x", paper_model.traced),
    "oracle": Method("KReTTaH, true landmarks", "#000000", "x", paper_model.on_true_landmarks),
    "rttc": Method("RTTC", "#d55e00", "o", low_rank.rttc),
    "ncp": Method("NCP (approximation)", "#e69f00", "D", factorized.ncp),
    "vkbtr": Method("VKBTR", "#0072b2", "*", vkbtr),
    "sttc": Method("STTC (approximation)", "#cc79a7", "^", factorized.sttc),
    "ps": Method("PS (approximation)", "#009e73", "p", simplicial.product_space),
    "s-var": Method("S-VAR", "#8c564b", "v", simplicial.simplicial_var),
    "hodgenet": Method("HodgeNet", "#56b4e9", "s", hodgenet),
    "impute": Method("krettah.impute (not tuned)", "#c1121f", "P", automatic),
    "untuned": Method("KReTTaH() (not tuned)", "#e07b00", "X", untuned),
    "mean": Method("series mean", "#a0a0a0", "<", simple.series_mean, line=":"),
    "interpolation": Method(
        "interpolation in time", "#606060", ">", simple.interpolation, line=":"
    ),
    "smoother": Method("smoothing in time", "#6a994e", "h", simple.time_smoother, line=":"),
    "ppca": Method("probabilistic PCA", "#7b6fd0", "d", simple.ppca, line=":"),
    "lrtc-tnn": Method("LRTC-TNN", "#00897b", "8", low_rank.lrtc_tnn, line=":"),
    "cp": Method("masked CP (TensorLy)", "#b5838d", "X", low_rank.masked_cp, line=":"),
}
PAPERS_BASELINES = ("rttc", "ncp", "vkbtr", "sttc", "ps", "s-var", "hodgenet")
SCEPTICS = ("impute", "untuned", "mean", "interpolation", "smoother", "ppca", "lrtc-tnn", "cp")
