"""Imputation with no settings: `impute`, and the estimator behind it."""

import signal
import textwrap
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from krettah.base import (
    MODEL_CLASSES,
    Checkpoint,
    Fitted,
    check_bounds,
    check_choice,
    draw_seed,
)
from krettah.data.containers import Input
from krettah.data.observations import Observations, check_mask
from krettah.files.archive import Classes
from krettah.files.atomic import PathLike
from krettah.objective.incidence import edge_list, match_edges
from krettah.objective.regularizers import check_weight
from krettah.resources import serial_blas
from krettah.selection.arrangement import Arrangement
from krettah.selection.axes import Axes, find_axes
from krettah.selection.candidate import Candidate, Graph, KernelChoice
from krettah.selection.ensemble import Ensemble, Member
from krettah.selection.limits import EFFORTS, work_budget
from krettah.selection.progress import Outcome, Progress
from krettah.selection.schedule import Selection
from krettah.selection.search import Chain
from krettah.selection.trial import Control
from pymanopt_tt.linalg import Array


@contextmanager
def _gentle_interrupts(control: Control) -> Iterator[None]:
    """Make a first Ctrl-C wind the fits down. A second one interrupts as usual."""
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handler(number: int, frame: Any) -> None:
        control.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _check_domain(domain: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(domain)
    if array.ndim != len(shape) or any(
        n not in (1, m) for n, m in zip(array.shape, shape, strict=True)
    ):
        raise ValueError(
            f"domain has shape {array.shape}; give one of shape {shape}, with 1 for any axis "
            "along which it is constant"
        )
    return check_mask(array, array.shape)


class Imputer(Fitted):
    """An average of KReTTaH models, with all settings chosen from the observed entries.

    Some observed entries are held out in the pattern of the gaps. They choose the settings,
    stop each fit and weight the average; then the chosen models are refitted on everything.
    Ctrl-C ends the search and keeps the best result so far.

    Args:
        time_axis: By number or name. None finds it, or finds that there is none.
        effort: "fast", "default" or "thorough".
        time_budget: Seconds after which to stop, roughly. Without one, the same seed gives the
            same result.
        edges: (tail, head) pairs or a NetworkX graph, if one axis runs over a graph's edges.
            They are matched to that axis' labels if it has any, or else taken in order. The
            prior that flow is conserved is used only if it lowers the held-out error.
        edge_axis: That axis. None takes the first that fits.
        bounds: ``(lower, upper)`` for the values filled in; None is no bound.
        n_jobs: How many fits run at once. None uses as many as BLAS has threads.
        random_state: Seeds the held-out entries, the landmarks and the starts.
        callback: Called, from any thread, with the fraction of the work done so far.

    Attributes:
        estimated_error_: The NRMSE on the held-out entries, which estimates that in the gaps.
        baseline_: The name of the best simple method on those entries.
        baseline_error_: Its NRMSE there.
        time_axis_: The time axis used, or None.
        settings_: For each model averaged, a dict of its weight, error and settings.
        trials_: A dict of settings and held-out error for every fit made.
        interrupted_: Whether Ctrl-C cut the search short.
    """

    _kind = "Imputer"
    _classes: ClassVar[Classes] = {
        **MODEL_CLASSES,
        "arrangement": Arrangement,
        "candidate": Candidate,
        "chain": Chain,
        "ensemble": Ensemble,
        "kernel_choice": KernelChoice,
        "member": Member,
        "outcome": Outcome,
        "progress": Progress,
    }
    _free_on_resume = ("time_budget", "n_jobs", "callback", "bounds")

    def __init__(
        self,
        *,
        time_axis: int | str | None = None,
        effort: str = "default",
        time_budget: float | None = None,
        edges: Any = None,
        edge_axis: int | str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        callback: Callable[[float], Any] | None = None,
    ) -> None:
        self.time_axis = time_axis
        self.effort = effort
        self.time_budget = time_budget
        self.edges = edges
        self.edge_axis = edge_axis
        self.bounds = bounds
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.callback = callback

    def _graph(self, source: Input, time_axis: int | None) -> Graph | None:
        if self.edges is None:
            return None
        shape, given = source.observations.shape, source.axis(self.edge_axis, "edge_axis")
        axes = [k for k in range(len(shape)) if k != time_axis] if given is None else [given]
        if given is not None and given == time_axis:
            raise ValueError("edge_axis and time_axis must be different axes")
        edges = edge_list(self.edges)
        for axis in axes if source.labels is not None else ():
            if matched := match_edges(edges, source.labels[axis]):  # type: ignore[index]
                return Graph(matched, axis)
        for axis in axes:
            if shape[axis] == len(edges):
                return Graph(edges, axis)
        raise ValueError(
            f"The graph has {len(edges)} edges, and the data has shape {shape}. Give one edge "
            "per index of the edge axis, or label that axis with (tail, head) or 'tail-head'"
        )

    def _control(self, budget: float, done: float) -> Control:
        def on_work(work: float) -> None:
            nonlocal done
            with lock:
                done += work
                if self.callback is not None:
                    self.callback(min(done / budget, 0.99))

        lock = threading.Lock()
        return Control(on_work)

    def _adopt(self, progress: Progress, axes: Axes, data: Observations) -> None:
        if not progress.outcomes:
            return
        result, known = progress.result(), 1.0 if len(data) > 1 else np.nan
        self.model_, self.dtype_ = result.ensemble, data.values.dtype.name
        self.baseline_ = min(result.baselines, key=result.baselines.__getitem__)
        self.estimated_error_ = known * result.error
        self.baseline_error_ = known * result.baselines[self.baseline_]
        self.time_axis_, self.trials_, self.interrupted_ = axes.time, progress.trials, False
        self.settings_ = [
            {
                "weight": weight,
                "error": member.error,
                "alpha": [component.alpha for component in member.model.components],
                **member.candidate.describe(),
            }
            for member, weight in zip(self.model_.members, self.model_.weights, strict=True)
        ]

    def _run(self, selection: Selection) -> None:
        selection.run()

    def _fit(  # type: ignore[override]
        self, source: Input, checkpoint: PathLike | None = None, domain: Any = None
    ) -> None:
        check_choice(self.effort, "effort", tuple(EFFORTS))
        check_bounds(self.bounds)
        data, time_axis = source.observations, source.axis(self.time_axis, "time_axis")
        graph, budget = self._graph(source, time_axis), work_budget(data, self.effort)
        domain = None if domain is None else _check_domain(domain, data.shape)
        if self.time_budget is not None:
            budget = min(budget, 2 * check_weight(self.time_budget, "time_budget") + 0.1)
        saver = None if checkpoint is None else Checkpoint(checkpoint, self, data)
        seed, progress = draw_seed(self.random_state), Progress()
        if saver and saver.earlier:
            seed, progress = saver.earlier["progress"]
        axes = find_axes(
            data, time_axis, np.random.default_rng(seed), graph.axis if graph else None
        )
        source.warn_of_empty_slices(domain)
        if hasattr(self, "model_"):
            del self.model_  # a checkpoint must not store an earlier fit's

        def on_round() -> None:
            self._adopt(progress, axes, data)
            if saver:
                saver.save((seed, progress))

        control = self._control(budget, progress.work())
        with serial_blas() as threads, _gentle_interrupts(control):
            jobs = self.n_jobs or threads
            options = budget, self.time_budget, seed, jobs, control, progress, on_round
            try:
                self._run(Selection(data, axes, graph, domain, *options))
            except KeyboardInterrupt:
                control.interrupted = True
                if not progress.outcomes:
                    raise
        self._adopt(progress, axes, data)
        self.interrupted_ = control.interrupted
        if self.callback is not None:
            self.callback(1.0)
        if self.interrupted_:
            warnings.warn("Interrupted; keeping the best result so far", stacklevel=3)
        elif self.estimated_error_ > max(self.baseline_error_, 1e-6):
            warnings.warn(
                f"The model does not beat the {self.baseline_} on held-out entries: its error is "
                f"{self.estimated_error_:.3g}, against {self.baseline_error_:.3g}. The data may "
                "have too few entries, or too little structure",
                stacklevel=3,
            )

    def summary(self) -> str:
        """Return the estimated error, the baseline's, and the chosen settings, as text."""
        self._fitted_model()
        lines = [
            f"Estimated error (NRMSE): {self.estimated_error_:.4g}",
            f"Best simple baseline:    {self.baseline_error_:.4g} ({self.baseline_})",
            f"Time axis: {'none' if self.time_axis_ is None else self.time_axis_}",
            f"Average of {len(self.settings_)} of {len(self.trials_)} fits; the main ones:",
        ]
        for settings in self.settings_[:3]:
            items = ", ".join(f"{name}={short_repr(value)}" for name, value in settings.items())
            lines.append(textwrap.fill(items, 96, initial_indent="  - ", subsequent_indent="    "))
        return "\n".join(lines)


def short_repr(value: Any) -> str:
    """Write a setting with three significant digits and no spaces."""
    if isinstance(value, list | tuple):
        items = ",".join(map(short_repr, value))
        return items if len(value) == 1 else f"({items})"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def impute(
    data: Any,
    mask: Any = None,
    time_axis: int | str | None = None,
    random_state: Any = None,
    **options: Any,
) -> Any:
    """Fill the gaps in multi-way data, choosing all settings from the observed entries.

    Args:
        data: An array, masked array, DataFrame or DataArray with at least two axes. NaN is
            missing. It is not modified.
        mask: True where observed.
        time_axis: By number or name. None finds it, or finds that there is none.
        random_state: A seed; the same one gives the same result.
        **options: The other arguments of `Imputer`, such as ``effort`` and ``bounds``.

    Returns:
        The data with its gaps filled, of the same type and with the same labels. Observed
        entries come back exactly.

    Example:
        >>> truth = np.einsum("i,j,k->ijk", *[np.linspace(1, 2, n) for n in (9, 20, 8)])
        >>> data = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, truth, np.nan)
        >>> bool(np.abs(impute(data, random_state=0) - truth).max() < 0.1)
        True
    """
    imputer = Imputer(time_axis=time_axis, random_state=random_state, **options)
    source = Input(data, mask)
    if len(source.observations) == source.observations.size:
        whole = source.observations
        return source.wrap(whole.values.reshape(whole.shape))
    return imputer._fit_and_fill(source)
