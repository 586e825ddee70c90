"""Imputation with no settings: `impute`, and the estimator behind it."""

import copy
import threading
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from krettah import censoring
from krettah.base import Fitted
from krettah.core.atomic import PathLike
from krettah.core.axes import Axes
from krettah.core.baselines import Lines
from krettah.core.cautions import (
    warn_of_background,
    warn_of_edges,
    warn_of_empty_slices,
    warn_of_markers,
    warn_of_other_data,
)
from krettah.core.checks import check_choice, check_count, check_level, check_weight, draw_seed
from krettah.core.containers import Input
from krettah.core.control import Control
from krettah.core.hints import axes_of, check_domain, open_gaps
from krettah.core.interrupts import gentle_interrupts
from krettah.core.kinds import Kinds, time_of_day
from krettah.core.labels import Labels, Matched
from krettah.core.limits import rounded_like
from krettah.core.observations import Observations, observe
from krettah.core.places import series_places
from krettah.core.recognition import Recognition, digest
from krettah.core.resources import require_extra, serial_blas
from krettah.core.strays import find_strays
from krettah.core.task import Graph
from krettah.estimator import KReTTaH
from krettah.ingredients.low_rank.members import Member
from krettah.ingredients.registry import REGISTRY, selected
from krettah.model.training import Training
from krettah.objective.incidence import edge_list, match_edges
from krettah.outliers import distrusted
from krettah.saving.archive import refusing_damage
from krettah.saving.checkpoint import Checkpoint
from krettah.saving.schema import Record, optional, pick
from krettah.stacking import schema
from krettah.stacking.budget import EFFORTS, total_work
from krettah.stacking.exploring import Exploration, Progress
from krettah.stacking.judging import Scores, with_errors
from krettah.stacking.learning import Learned, learn_stack, provisional
from krettah.stacking.stack import Stack
from krettah.stacking.stream import Stream, update
from krettah.stacking.survey import Survey, is_dense
from krettah.stacking.uncertainty import Distribution, correlated_scores, distribution, with_links
from krettah.summary import summarize, summarize_tiles
from pymanopt_tt.linalg import Array

if TYPE_CHECKING:
    from krettah.tiles.fit import TiledFit

_BASELINE_SLACK = 1.05  # interpolation is an ingredient, so a tie with it is no fault
_EXACT = 1e-6
_BEATS_LINE = 0.9  # on uneven times, a smaller gain is likely to be chance
# The attributes that are saved as they are, each without its last underscore.
_REPORT = (
    "estimated_error",
    "series_errors",
    "series_baseline_errors",
    "ingredient_errors",
    "shares",
    "baseline",
    "baseline_error",
    "time_axis",
    "periods",
    "interrupted",
)


def _usual_step(source: Input) -> float | None:
    if (axis := source.dated_axis()) is None:
        return None
    return float(np.median(np.abs(np.diff(np.asarray(source.times(axis)))))) or None


class Imputer(Fitted):
    """The best fill that needs no tuning: KReTTaH models, mixed with other ingredients.

    Observed entries are held out in the pattern of the gaps. Some choose the models' settings.
    Others weight the ingredients by series and by kind of gap, train a correction from each
    gap's surroundings, calibrate the intervals and estimate the error. Then all is refitted on
    everything. Ctrl-C ends the search and keeps the best result so far.

    Args:
        time_axis: By number or name. None takes the axis with dates, or finds one, or finds
            that there is none.
        period: In steps, or as a duration such as "day" if time has dates; or a list. None finds
            the periods, or that there is none; False says that there is none.
        effort: "fast", "default" or "thorough".
        time_budget: Seconds after which to stop, roughly. Without one, the same seed gives the
            same result.
        coordinates: The sensors' places: one row for each, or a DataFrame or dict by label.
        adjacency: In place of those, which sensors are linked: a square matrix, a NetworkX
            graph, or a dict from each sensor to its neighbours.
        edges: (tail, head) pairs or a NetworkX graph, if one axis runs over a graph's edges.
            They are matched to that axis' labels if it has any, or else taken in order. The
            prior that flow is conserved is used only if it lowers the held-out error.
        edge_axis: That axis. None takes the first that fits.
        bounds: ``(lower, upper)`` for the values filled in. Each is None, a number, a dict by
            column, or an array that broadcasts against the data. A series that is never negative
            stays so in any case.
        max_gap: The longest gap to fill, in steps or as a duration such as "6h". Longer ones stay
            NaN throughout.
        leave_empty: Whether series that are never observed, such as land, stay NaN.
        rounding: Whether each series is rounded to the decimals of its observed values.
        n_jobs: How many fits run at once. None uses as many as BLAS has threads.
        random_state: Seeds the held-out entries, the landmarks and the starts.
        callback: Called, from any thread, with the fraction of the work done so far.
        ingredients: By name, your own ways of filling: each a function from an array with NaN to
            a filled one, or an `Ingredient`. They are judged on the same held-out entries, and
            kept if they help. "drop" leaves out one of ours, as in ``{"KReTTaH": "drop"}``.
        detection_limits: ``(lower, upper)``, if values were lost for being below or above them.
            Each is given as in ``bounds``. A gap with neither limit is an ordinary one.
        kinds: By column: "angle" in degrees, "total", "code", "plain", or "driver" for one that
            informs the fill and keeps its gaps. Those of the other columns are inferred.
        inside: Whether to fill only between a series' first and last readings.
        description: Of a frame's columns and times, as `krettah.describe_table` gives it; or any
            part of one.
        tiles: "auto", or sizes by dimension such as ``{"y": 200, "x": 200}``, for a cube that is
            larger than memory. Settings and weights are learned on a sample of overlapping tiles,
            and the results are lazy: each tile is a task of a Dask graph. See docs/cubes.md.

    Attributes:
        estimated_error_: The NRMSE on held-out entries that chose nothing, which estimates that
            in the gaps.
        series_errors_: The same as each series' RMSE, in its own units. It has the data's shape
            without the axes along which a series runs.
        series_baseline_errors_: The same for the simple method that suits each series best.
        shares_: The mean weight, over the gaps, of each ingredient by name.
        kinds_: By name, the kind of each column that is more than a reading.
        outliers_: In the data's shape, true at the observed entries that the fit distrusted.
        ingredient_errors_: The NRMSE of each that was kept, alone, and of their "mixture" before
            the correction.
        estimators_: The fitted `KReTTaH` models, heaviest first.
        weights_: Their weights within KReTTaH's share.
        baseline_: The name of the best simple method on the held-out entries.
        baseline_error_: Its NRMSE there.
        time_axis_: The time axis used, or None.
        periods_: The periods used, in steps.
        settings_: For each model averaged, a dict of its weight, error and settings.
        trials_: A dict of settings and held-out error for every fit of the search.
        interrupted_: Whether Ctrl-C cut the search short.
    """

    _kind = "Imputer"
    _free_on_resume = (
        "time_budget",
        "n_jobs",
        "callback",
        "bounds",
        "max_gap",
        "leave_empty",
        "rounding",
        "inside",
    )

    model_: Stack
    estimated_error_: float
    series_errors_: Array
    series_baseline_errors_: Array
    ingredient_errors_: dict[str, float]
    shares_: dict[str, float]
    baseline_: str
    baseline_error_: float
    time_axis_: int | None
    periods_: tuple[int, ...]
    settings_: list[dict[str, Any]]
    trials_: list[dict[str, Any]]
    interrupted_: bool
    _stream: Stream | None
    _outliers: Array  # their flat positions
    _censored: list[censoring.Block]
    _kinds: Kinds
    _step: float | None  # between the fitted times, in nanoseconds
    _tiled: "TiledFit | None" = None

    def __init__(
        self,
        *,
        time_axis: int | str | None = None,
        effort: str = "default",
        time_budget: float | None = None,
        edges: Any = None,
        edge_axis: int | str | None = None,
        bounds: tuple[Any, Any] | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        callback: Callable[[float], Any] | None = None,
        period: Any = None,
        coordinates: Any = None,
        adjacency: Any = None,
        max_gap: int | str | None = None,
        leave_empty: bool = False,
        rounding: bool = False,
        ingredients: Mapping[str, Any] | None = None,
        detection_limits: tuple[Any, Any] | None = None,
        kinds: Mapping[Any, str] | None = None,
        inside: bool = False,
        description: Mapping[str, Any] | None = None,
        tiles: Any = None,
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
        self.period = period
        self.coordinates = coordinates
        self.adjacency = adjacency
        self.max_gap = max_gap
        self.leave_empty = leave_empty
        self.rounding = rounding
        self.ingredients = ingredients
        self.detection_limits = detection_limits
        self.kinds = kinds
        self.inside = inside
        self.description = description
        self.tiles = tiles

    def fit(self, data: Any, y: Any = None, *, mask: Any = None, **options: Any) -> Self:
        """Fit the observed entries, as `KReTTaH.fit` does; ``domain`` says where values are wanted.

        With ``tiles``, only a sample of the cube is read, and ``checkpoint`` is a folder in which
        finished tiles are kept.
        """
        if self.tiles is None:
            return super().fit(data, y, mask=mask, **options)
        require_extra("dask.array", "dask", "tiles")
        from krettah.tiles.fit import TiledFit

        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self._tiled = TiledFit(
            self.get_params(deep=False), data, y if mask is None else mask, **options
        )
        self._report(self._tiled.scores, self._tiled.shares, self._tiled.job.plan.axes)
        return self

    def fit_transform(self, data: Any, y: Any = None, *, mask: Any = None, **options: Any) -> Any:
        """Fit as `fit` does, and return the data with its gaps filled."""
        if self.tiles is None:
            return super().fit_transform(data, y, mask=mask, **options)
        return self.fit(data, y, mask=mask, **options).transform(data, y if mask is None else mask)

    def transform(self, data: Any, mask: Any = None) -> Any:
        """Fill the gaps of the fitted tensor, or of the same series at other times."""
        if self._tiled is None:
            return super().transform(data, mask)
        return self._tiled.results(data, mask, None)[0]

    def _fitted_model(self) -> Any:
        if self._tiled is not None:
            raise ValueError(
                "A fit with tiles holds settings and weights, and no model of the cube. It has "
                "transform, interval and summary; for the rest, fit a part without tiles"
            )
        return super()._fitted_model()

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

    def _limits(
        self, source: Input, labels: Labels, shape: tuple[int, ...]
    ) -> censoring.Limits | None:
        """Return the caller's detection limits, and those of a table's own cells."""
        if self.detection_limits is None and source.limits is None:
            return None
        try:
            low, high = labels.bounds(self.detection_limits or (None, None), shape)
        except ValueError as error:
            raise ValueError(str(error).replace("bounds", "detection_limits")) from None
        if source.limits is None:
            return low, high
        cells, found = copy.copy(source), []
        for each in source.limits:
            cells.observations = observe(each, empty=True)
            found.append(labels.match(cells).data.dense())
        given = np.isnan(found).all(axis=0)
        return np.where(given, low, np.nan_to_num(found[0], nan=-np.inf)), np.where(
            given, high, np.nan_to_num(found[1], nan=np.inf)
        )

    def _survey(self, source: Input, domain: Array | None, seed: int) -> tuple[Survey, Kinds]:
        data, time_axis = source.observations, source.axis(self.time_axis, "time_axis")
        graph, dense = self._graph(source, time_axis), is_dense(data)

        def find(entries: Observations) -> Axes:
            (own := copy.copy(source)).observations = entries
            return axes_of(own, time_axis, self.period, graph.axis if graph else None, dense, seed)

        axes, wanted, outliers = find(Training(data).tamed().data), domain, data.positions[:0]
        kinds = Kinds.of(source, self.kinds, axes.within * axes.timed) if dense else Kinds()
        if (unwrapped := kinds.for_fit(data, axes.within * axes.timed)) is not data:
            data, axes = (
                unwrapped,
                replace(find(unwrapped), **pick(axes, "along", "timed", "cycle")),
            )
        if dense and (wild := distrusted(data, axes, seed)).any():
            outliers, data = data.positions[wild], data.subset(~wild)
        axes = find(data) if len(outliers) else axes
        if dense and graph is None:
            axes = replace(axes, strays=find_strays(data, axes))
        places = series_places(source, axes, self.coordinates, self.adjacency)
        # Gaps that the stack does not fill leave the domain, so that no held-out gap copies them.
        if self._leaves_gaps:
            wanted = ~self._left_open(source.observations, axes.within, source)
            wanted = wanted if domain is None else wanted & domain
        positive = bool(data.values.min() >= 0)
        survey = Survey(data, axes, wanted, graph, places, positive, dense, source.flat, outliers)
        return survey, kinds

    @property
    def kinds_(self) -> dict[str, str]:
        self._fitted_model()
        return self._kinds.named()

    @property
    def _leaves_gaps(self) -> bool:
        return self.max_gap is not None or self.leave_empty or self.inside

    def _left_open(self, data: Observations, within: Sequence[int], source: Input) -> Array:
        """Return a mask of the gaps that are not to be filled."""
        time = within if source.cycle is not None else within[-1:]
        own = source.domain is not None and source.domain.shape == data.shape
        rule = open_gaps(self.max_gap, self.inside, self.leave_empty, source, time[-1])
        return rule.of(~data.mask(), time, data.times, source.domain if own else True)

    @property
    def _time(self) -> Sequence[int]:
        return () if self.time_axis_ is None else self._labels.free

    def _finished(
        self, tensor: Array, data: Observations, source: Input, order: Sequence[int] | None = None
    ) -> Array:
        within = self._labels.free or (int(np.argmax(data.shape)),)
        if self.rounding:
            tensor = rounded_like(tensor, data.dense(), within)
        if self._kinds.columns:
            clock = time_of_day(source)
            clock = None if clock is None else clock.transpose(order or range(clock.ndim))
            tensor = self._kinds.respected(tensor.copy(), data, self._time, clock)
        tensor = super()._finished(tensor, data, source)
        if self._leaves_gaps:
            tensor[self._left_open(data, within, source)] = np.nan
        return tensor

    def _by_distance(self, tensor: Array, data: Observations) -> Array:
        """Correct, in place, the fill of a lone series whose times are uneven."""
        if data.times is not None and data.size in data.shape and self._time:
            gaps = np.flatnonzero(~data.mask())
            errors, lines = self.ingredient_errors_, Lines(data, self._time)
            trust = self.estimated_error_ < _BEATS_LINE * errors.get("interpolation", np.inf)
            tensor.flat[gaps] = lines.nearer_the_line(gaps, tensor.flat[gaps], trust)
        return tensor

    def _for_fit(self, data: Observations) -> Observations:
        return self._kinds.for_fit(data, self._time)

    def _match(self, data: Any, mask: Any) -> tuple[Input, Matched]:
        source, matched = super()._match(data, mask)
        unwrapped = self._for_fit(matched.data)
        matched = replace(matched, data=unwrapped, given=matched.data)
        facts, known = self.model_.series, digest(unwrapped) == self._recognition.digest
        if facts is not None and self._stream is None and not known:
            steps = _usual_step(source), self._step
            warn_of_other_data(self._trusted(unwrapped), facts.axes, facts.levels, steps)
        return source, matched

    def _control(self, work: float) -> Control:
        done, lock = 0.0, threading.Lock()

        def on_work(more: float) -> None:
            nonlocal done
            with lock:
                done += more
                if self.callback is not None:
                    self.callback(min(done / work, 0.99))

        return Control(on_work)

    def _estimator(self, member: Member) -> KReTTaH:
        estimator, labels = member.estimator(self.model_.seed), self._labels
        if self.bounds is not None:
            low, high = labels.bounds(self.bounds, labels.shape)
            plain = low.size == high.size == 1 or labels.placement is not None
            estimator.bounds = self.bounds if plain else (low, high)
        free = tuple(axis for axis in labels.free if axis == member.specification.time_axis)
        # Which series the other free axes hold is known only by a digest of their labels.
        labels = replace(labels, free=free, labels=labels.labels if free == labels.free else None)
        recognition = replace(self._recognition, positions=np.zeros(0, int))
        estimator._remember(labels, recognition, self.dtype_)
        return estimator

    def _set_stack(self, stack: Stack) -> None:
        self.model_, models = stack, stack.parts.get("KReTTaH")
        self.weights_ = np.array(models.weights if models else [])
        self.estimators_ = list(map(self._estimator, models.states if models else ()))
        self.settings_ = [each for part in stack.parts.values() for each in part.settings]
        self.trials_ = [each for part in stack.parts.values() for each in part.trials]

    def _report(self, scores: Scores, shares: dict[str, float], axes: Axes) -> None:
        self.estimated_error_, self.ingredient_errors_ = scores.error, scores.parts
        self.baseline_ = min(scores.baselines, key=scores.baselines.__getitem__)
        self.baseline_error_, self.shares_ = scores.baselines[self.baseline_], shares
        self.time_axis_, self.periods_ = axes.time, axes.periods

    def _set_learned(self, learned: Learned, source: Input, survey: Survey, kinds: Kinds) -> None:
        self._kinds, self._step = kinds, _usual_step(source)
        data, axes, scores = survey.data, survey.axes, learned.scores
        recognition = Recognition.of(data, learned.stack.predict)
        if len(survey.outliers):
            recognition = replace(recognition, digest=digest(source.observations))
        self._remember(Labels.of(source, axes.within), recognition, data.values.dtype.name)
        self._set_stack(learned.stack)
        self._report(scores, learned.shares, axes)
        sizes = [] if source.flat else [data.shape[axis] for axis in axes.across]
        self.series_errors_, self.series_baseline_errors_ = (
            np.zeros(0) if learned.stack.combiner is None else errors.reshape(sizes)
            for errors in (scores.series_errors, scores.series_baselines)
        )
        self.interrupted_, self._stream = False, None
        self._outliers, self._censored = survey.outliers, []

    @property
    def outliers_(self) -> Array:
        found, labels = np.zeros(self._fitted_model().shape, bool), self._labels
        found.reshape(-1)[self._outliers] = True
        found = found if labels.placement is None else labels.placement.take(found)
        return found[:, 0] if labels.flat else found

    def _progress(self, saver: Checkpoint | None) -> Progress:
        seed = draw_seed(self.random_state)
        if saver is None or saver.earlier is None:
            return Progress(seed)
        with refusing_damage(saver.path):
            record = saver.earlier["checkpoint"]["progress"]
            return Progress(int(record["seed"]), dict(record["searches"]), saver.path)

    def _fit(  # type: ignore[override]
        self, source: Input, checkpoint: PathLike | None = None, domain: Any = None
    ) -> None:
        check_choice(self.effort, "effort", tuple(EFFORTS))
        self._check_bounds(source)
        if self.tiles is not None:
            raise ValueError("A stream cannot be cut into tiles. Use fit, or drop tiles")
        self.__dict__.pop("_tiled", None)
        seconds = optional(lambda given: check_weight(given, "time_budget"), self.time_budget)
        ingredients, domain = selected(self.ingredients), check_domain(domain, source)
        saver = self._checkpoint(checkpoint, source.observations, domain)
        progress, so_far = self._progress(saver), None
        survey, kinds = self._survey(source, domain, progress.seed)
        source = copy.copy(source)
        source.observations = kinds.for_fit(
            source.observations, survey.axes.within * survey.axes.timed
        )
        limits = self._limits(source, Labels.of(source, survey.axes.within), survey.data.shape)
        warn_of_empty_slices(source, survey.domain)
        warn_of_markers(source, "is left out of the fit" if survey.dense else "is fitted as data")
        if limits is not None:
            survey = self._without_censored(survey, limits)
        elif survey.dense:
            warn_of_edges(survey.data, survey.axes, survey.domain)
        if survey.dense and not self.leave_empty and domain is source.domain:
            warn_of_background(source, survey.axes, survey.domain)
        saved = {"seed": progress.seed, "searches": progress.searches}

        def on_round(exploration: Exploration) -> None:
            nonlocal so_far
            so_far = exploration
            if saver:
                saved["searches"] = exploration.progress()
                if learned := provisional(exploration):
                    self._set_learned(learned, source, survey, kinds)
                saver.save(self._write() if learned else None, saved)

        control = self._control(work := total_work(survey.data, self.effort))
        with gentle_interrupts(control.interrupt):
            try:
                learned = learn_stack(
                    survey, ingredients, progress, work, seconds, self.n_jobs, control, on_round
                )
            except KeyboardInterrupt:
                control.interrupt()
                if so_far is None or (found := provisional(so_far)) is None:
                    raise
                learned = found
        blocks: list[censoring.Block] = []
        if limits is not None and learned.stack.gap_values is not None:
            learned, blocks = self._with_censored(learned, survey, limits)
        self._set_learned(learned, source, survey, kinds)
        self._censored = blocks
        if not blocks and learned.stack.gap_values is not None:
            self._by_distance(learned.stack.gap_values, survey.data)
        self.interrupted_ = control.interrupted
        if saver and not self.interrupted_:
            with suppress(ValueError):  # the state of the caller's ingredient may be code
                saver.save(self._write(), saved)
        if self.callback is not None:
            self.callback(1.0)
        if self.interrupted_:
            warnings.warn("Interrupted; keeping the best result so far", stacklevel=3)
        elif self.estimated_error_ > max(_BASELINE_SLACK * self.baseline_error_, _EXACT):
            warnings.warn(
                f"The model does not beat the {self.baseline_} on held-out entries: its error is "
                f"{self.estimated_error_:.3g}, against {self.baseline_error_:.3g}. The data may "
                "have too few entries, or too little structure",
                stacklevel=3,
            )

    @staticmethod
    def _without_censored(survey: Survey, limits: censoring.Limits) -> Survey:
        if not survey.dense:
            raise ValueError("Detection limits need data that can be formed as a dense array")
        wanted = survey.data.mask() | ~censoring.is_limited(limits)
        return replace(survey, domain=wanted if survey.domain is None else wanted & survey.domain)

    @staticmethod
    def _with_censored(
        learned: Learned, survey: Survey, limits: censoring.Limits
    ) -> tuple[Learned, list[censoring.Block]]:
        stack, limits = learned.stack, censoring.lifted(limits, survey.data.shape, survey.outliers)
        assert stack.gap_values is not None
        with serial_blas():
            blocks = censoring.learn(survey.data, survey.axes, limits, stack.seed)
            tails = censoring.tails(blocks, survey.data, survey.axes, limits, stack.seed)
        values, errors = tails.put(stack.gap_values, tails.mean), np.full(stack.shape, np.nan)
        tails.put(errors, tails.samples.std(axis=0))
        scores = with_errors(learned.scores, survey, values, errors)
        return replace(learned, scores=scores), blocks

    def _trusted(self, data: Observations) -> Observations:
        """Return data without its outliers: those that the fit found, or else the wild ones."""
        if digest(data) == self._recognition.digest:
            return data.subset(~np.isin(data.positions, self._outliers))
        if (facts := self.model_.series) is None or not self.model_.screens:
            return data
        return data.subset(~distrusted(data, facts.axes, 0, modelled=False))

    def _tails(
        self, source: Input, matched: Matched, seed: int | None = None, draws: int = 0
    ) -> censoring.Tails:
        data, trusted = matched.data, self._trusted(matched.data)
        if (limits := self._limits(source, self._labels, data.shape)) is None:
            return censoring.Tails(np.zeros(0, int), np.zeros((draws or 1, 0)))
        limits = censoring.lifted(
            limits, data.shape, np.setdiff1d(data.positions, trusted.positions)
        )
        axes, seed = self.model_.calibration()[0].axes, self.model_.seed if seed is None else seed
        with serial_blas():
            blocks = self._censored or censoring.learn(trusted, axes, limits, seed)
            return censoring.tails(blocks, trusted, axes, limits, seed, draws)

    def _changed(self, matched: Matched) -> Collection[int]:
        """Return the axes along which this data lies elsewhere than the fitted tensor."""
        if self._is_fitted_tensor(matched):
            return ()
        free = self._labels.free
        if not free:
            raise ValueError(
                "This is not the tensor that was fitted, and it has no time axis; fit it anew"
            )
        # Without labels, any free axis may hold other indices at the same length.
        return {free[-1], *matched.moved} if matched.moved else free

    def _streamed(self, source: Input, matched: Matched) -> tuple[Observations, Any] | None:
        """Return data for the stream to fill, after its context, and the index that cuts it out."""
        stream, data = self._stream, matched.data
        if stream is None or digest(data) == self._recognition.digest:
            return None
        times = source.times(matched.order[stream.axis])
        longer = stream.in_context(data, None if times is None else int(times[0]))
        index = (*[slice(None)] * stream.axis, slice(-data.shape[stream.axis], None))
        return data if longer is None else longer, index

    def _distribution(self, source: Input, matched: Matched) -> Distribution:
        with serial_blas() as threads:
            if self._stream is not None and (found := self._streamed(source, matched)):
                return self._stream.distribution(
                    self.model_, self._trusted(found[0]), threads
                ).part(found[1])
            task = self.model_.task(self._trusted(matched.data), self._changed(matched), threads)
            return distribution(self.model_, task, self._stored(matched.data))

    def _stored(self, data: Observations) -> Array | None:
        """Return the fill that `fit` made, if this is the very data that it had."""
        same = digest(data) == self._recognition.digest
        return self.model_.reconstruct(data.values.dtype) if same else None

    def _fill_other(self, source: Input, matched: Matched) -> Array:
        if (stored := self._stored(matched.data)) is not None:
            return stored
        if self._stream is not None:
            tensor = self._distribution(source, matched).centre
        else:
            with serial_blas() as threads:
                data, changed = self._trusted(matched.data), self._changed(matched)
                tensor = self.model_.fill(self.model_.task(data, changed, threads))
                tensor = self._by_distance(tensor, data)
        tails = self._tails(source, matched)
        return tails.put(tensor, tails.mean)

    def interval(self, data: Any, level: float = 0.9, *, mask: Any = None) -> tuple[Any, Any]:
        """Return lower and upper bounds that hold each missing value with this probability.

        They are calibrated on held-out entries, may be skewed, and have no width at observed
        entries. The data is any that `transform` takes, and each bound has its type.
        """
        level = check_level(level, "level")
        if self._tiled is not None:
            return tuple(self._tiled.results(data, mask, (1 - level) / 2, (1 + level) / 2))
        source, matched = self._match(data, mask)
        lower, upper = self._distribution(source, matched).interval(level)
        if len((tails := self._tails(source, matched)).positions):
            low, high = np.quantile(tails.samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
            tails.put(lower, np.minimum(low, tails.mean))
            tails.put(upper, np.maximum(high, tails.mean))
        return self._wrap(source, matched, lower), self._wrap(source, matched, upper)

    def sample(self, data: Any, n: int, random_state: Any = None, *, mask: Any = None) -> list[Any]:
        """Return ``n`` completed copies for multiple imputation, each of the data's type.

        The gaps get the data's noise, with its correlation in time and between series.
        """
        return list(self._draws(data, check_count(n, "n"), draw_seed(random_state), mask))

    def _draws(self, data: Any, count: int, seed: int, mask: Any = None) -> Iterator[Any]:
        source, matched = self._match(data, mask)
        found = self._distribution(source, matched)
        found = replace(found, sizes=self.model_.calibration()[1].draw_scale * found.sizes)
        with serial_blas() as threads:
            task = replace(self.model_.task(self._trusted(matched.data), (), threads), seed=seed)
            tails = self._tails(source, matched, seed, count)
            each = correlated_scores(self.model_, REGISTRY, task, found.centre, count)
            for scores, values in zip(each, tails.samples, strict=True):
                draw = found.at_scores(scores)
                if self.model_.restores_links:
                    draw = with_links(draw, found, self.model_.calibration()[0])
                yield self._wrap(source, matched, tails.put(draw, values))

    def partial_fit(self, data: Any, y: Any = None, *, mask: Any = None) -> Self:
        """Take the next stretch of time, or fit the first.

        A window of the latest data is kept. It gives context to the stretch just taken and the
        next, and now and then a second model is learned on it, which takes over as far as the
        data has drifted. Neither the time of an update nor the memory grows with the stream.
        """
        first = not hasattr(self, "model_")
        source = self._input(data, y, mask, further=not first)
        if first:
            self._fit(source)
        matched, ingredients = self._labels.match(source), selected(self.ingredients)
        stream = self._stream
        if stream is not None:
            stream = stream.after_pause(source.times(matched.order[stream.axis]))
        with serial_blas() as threads:
            stream = update(
                stream,
                self.model_,
                self._for_fit(matched.data),
                ingredients,
                self.n_jobs,
                threads,
                self._trusted,
                first,
            )
        times = source.times(matched.order[stream.axis])
        self._stream = stream.expecting(times)
        return self

    def _write(self) -> Record:
        return {
            "source": self._write_source(),
            "stack": schema.write_stack(self.model_),
            "stream": optional(schema.write_stream, self._stream),
            "outliers": self._outliers,
            "censored": self._censored,
            "kinds": pick(self._kinds, "axis", "columns"),
            "step": self._step,
            "report": {name: getattr(self, f"{name}_") for name in _REPORT},
        }

    def _read(self, record: Record) -> None:
        self._read_source(record["source"])
        ingredients = REGISTRY | selected(self.ingredients)
        self._set_stack(schema.read_stack(record["stack"], ingredients))
        self._stream = optional(lambda own: schema.read_stream(own, ingredients), record["stream"])
        self._outliers, self._censored = record["outliers"], list(record["censored"])
        self._kinds, self._step = Kinds(**record.get("kinds", {})), record.get("step")
        for name in _REPORT:
            setattr(self, f"{name}_", record["report"][name])

    def summary(self, details: bool = False) -> str:
        """Return a verdict, the errors and the shares; with ``details``, the settings too."""
        if self._tiled is not None:
            return summarize_tiles(self, self._tiled.tiling, details)
        self._fitted_model()
        return summarize(self, details)


def _in_tiles(imputer: Any, data: Any, mask: Any, **given: Any) -> Any:
    """Fill a cube, or each variable of a Dataset that has the most dimensions."""
    if not hasattr(data, "data_vars"):
        return imputer.fit(data, mask=mask, **given)._tiled.results(data, mask, None, sized=False)[
            0
        ]
    floats = {name: own for name, own in data.data_vars.items() if own.dtype.kind == "f"}
    most = max((own.ndim for own in floats.values()), default=0)
    cubes = {name: own for name, own in floats.items() if own.ndim == most}
    return data.assign({n: _in_tiles(imputer, own, mask, **given) for n, own in cubes.items()})


def impute(
    data: Any,
    mask: Any = None,
    time_axis: int | str | None = None,
    random_state: Any = None,
    **options: Any,
) -> Any:
    """Fill the gaps in a series or in multi-way data, choosing all settings from the data.

    Args:
        data: An array, masked array, Series, wide or long DataFrame, DataArray or Dataset. NaN is
            missing. It is not modified.
        mask: True where observed.
        time_axis: By number or name. None finds it, or finds that there is none.
        random_state: A seed; the same one gives the same result.
        **options: The other arguments of `Imputer`, such as ``effort`` and ``bounds``; and
            ``domain`` and ``checkpoint``, as its `fit` takes them.

    Returns:
        The data with its gaps filled, of the same type and with the same labels. Observed
        entries come back exactly. With ``tiles`` it is lazy, unless the data is a NumPy array.

    Example:
        >>> truth = np.einsum("i,j,k->ijk", *[np.linspace(1, 2, n) for n in (9, 20, 8)])
        >>> data = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, truth, np.nan)
        >>> bool(np.abs(impute(data, random_state=0) - truth).max() < 0.1)
        True
    """
    given = {name: options.pop(name, None) for name in ("domain", "checkpoint")}
    imputer = Imputer(time_axis=time_axis, random_state=random_state, **options)
    if imputer.tiles is not None:
        return _in_tiles(imputer, data, mask, **given)
    source = imputer._input(data, None, mask)
    if len(source.observations) == source.observations.size:
        whole = source.observations
        return source.wrap(whole.values.reshape(whole.shape))
    return imputer._fit_and_fill(source, **given)
