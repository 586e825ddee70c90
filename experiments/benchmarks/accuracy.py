"""The error of `impute` on the reference cases, and what each of its ingredients is worth."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from krettah.search.candidate import Candidate
from krettah.search.schedule import Selection

from experiments.benchmarks.measure import timed
from experiments.datasets.cases import CASES, load_case, mape_and_rmse
from krettah import Imputer
from krettah.data.baselines import relative_error


def _unsmoothed(candidate: Candidate) -> Candidate:
    for k, kernel in enumerate(candidate.kernels):
        zeros = (0.0,) * len(kernel.smoothing)
        candidate = candidate.with_kernel(k, time_smoothing=0.0, smoothing=zeros)
    return candidate


ABLATIONS: dict[str, Callable[[Candidate], Candidate]] = {
    "learned covariances": lambda c: replace(c, learn_covariance=False),
    "Hadamard factors": lambda c: replace(c, hadamard=(1, 1)),
    "several kernels": lambda c: replace(c, kernels=c.kernels[:1]),
    "smoothing": _unsmoothed,
    "delayed copies": lambda c: replace(c, arrangement=replace(c.arrangement, lags=1)),
}


class _Ablated(Imputer):
    without = "nothing"

    def _run(self, selection: Selection) -> None:
        if self.without == "averaging":
            selection.averaging = False
        elif self.without != "nothing":
            selection.adjust = ABLATIONS[self.without]
        selection.run()


def _cases(prefixes: Sequence[str]) -> list[str]:
    names = [name for name in CASES if name.startswith(tuple(prefixes) or "")]
    if not names:
        raise ValueError(f"No case starts like that. The cases are: {', '.join(CASES)}")
    return names


def run(prefixes: Sequence[str], effort: str) -> None:
    for name in _cases(prefixes):
        problem, truth, scored = load_case(name)
        model: Any = Imputer(time_axis=problem.time_axis, effort=effort, random_state=0)
        filled, seconds = timed(lambda: model.fit_transform(problem.data))  # noqa: B023
        line = f"{name:28}NRMSE {relative_error(filled[scored], truth[scored]):.4f}"
        line += f"  estimated {model.estimated_error_:.4f}  {seconds:4.0f} s"
        if name.startswith("hangzhou"):
            line += "  MAPE / RMSE {:.2f} / {:.2f}".format(
                *mape_and_rmse(filled[scored], truth[scored])
            )
        print(line, flush=True)


def ablation(prefixes: Sequence[str], effort: str) -> None:
    """Repeat the whole selection with one ingredient forbidden."""
    for name in _cases(prefixes):
        problem, truth, scored = load_case(name)
        errors = {}
        for without in ("nothing", *ABLATIONS, "averaging"):
            model = _Ablated(time_axis=problem.time_axis, effort=effort, random_state=0)
            model.without = without
            errors[without] = relative_error(
                model.fit_transform(problem.data)[scored], truth[scored]
            )
            change = errors[without] / errors["nothing"] - 1
            print(f"{name:28}without {without:21}{errors[without]:.4f}  {change:+.1%}", flush=True)
