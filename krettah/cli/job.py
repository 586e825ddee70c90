"""From a command's arguments to the data to fill and the estimator to fill it."""

import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from krettah.cli.console import Notes, progress_bar
from krettah.cli.flags import with_flags
from krettah.core.atomic import check_readable
from krettah.core.observations import check_axis
from krettah.estimator import KReTTaH
from krettah.formats.dataset import Dataset, ReadOptions
from krettah.formats.endings import read
from krettah.formats.graphs import read_adjacency, read_coordinates, read_graph
from krettah.formats.masks import read_brain, read_censored, read_mask
from krettah.formats.text import read_text
from krettah.imputer import Imputer
from krettah.ingredients.registry import REGISTRY
from krettah.loading import load
from krettah.objective.incidence import Edge
from krettah.tables.description import with_description
from pymanopt_tt.linalg import Array

_FIXED = ("ranks", "split", "n_kernels", "n_landmarks", "hadamard", "alpha", "max_iter")


def marked_gaps(arguments: Namespace, dataset: Dataset, notes: Notes) -> Iterator[Array]:
    values = dataset.values
    if arguments.mask:
        yield (gaps := ~read_mask(arguments.mask, arguments.mask_variable, dataset))
        if gaps.size < values.size and gaps.mean() > 0.5:
            notes.say(f"Warning: {arguments.mask} has mostly 0. If 1 means censored, use --censor")
    if arguments.censor:
        yield (gaps := read_censored(arguments.censor, dataset))
        if gaps.mean() > 0.5:
            notes.say(
                f"Warning: {arguments.censor} censors {gaps.sum()} of {gaps.size} volumes. Its "
                "flags may be the wrong way round; if 1 means keep, use --mask"
            )
    for text in () if dataset.source else arguments.missing_value:  # a table has read its own
        marker = _number(text, "--missing-value")
        # Scaled integers come back up to half a step off, and with the rounding of their factor.
        slack = max(dataset.step / 2, 0 if dataset.affine is None else 2e-7 * abs(marker))
        yield np.isclose(values, values.dtype.type(marker), rtol=0, atol=slack)


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} needs a number here, not {text!r}") from None


def _bound(given: list[str], flag: str, dataset: Dataset) -> Any:
    """Return one of the estimator's bounds: None, a number, or a dict by label."""
    pairs = (text.rpartition("=") for text in given)
    named = {name: _number(number, flag) for name, _, number in pairs}
    rest, table = named.pop("", None), dataset.source and dataset.source.table
    if (
        table
        and [table.cells.columns[k].name for k in table.roles.values]
        == [*named][:2]
        == [*named][:1]
    ):
        return named.popitem()[1]
    for labels in dataset.labelled.labels if dataset.labelled and named else ():
        if isinstance(labels, list) and set(named) <= set(labels):
            return dict.fromkeys(labels, rest) | named
    if named:
        raise ValueError(
            f"{flag} names {', '.join(named)}. Name columns that are filled, in their spelling"
        )
    return rest


def _ingredient(text: str) -> str:
    """Return an ingredient's name, typed in any case and perhaps with a hyphen for a space."""
    return next((n for n in REGISTRY if n.lower() == text.lower().replace("-", " ")), text)


def _saved_model(arguments: Namespace) -> Any:
    if not getattr(arguments, "model", None):
        return None
    searching = ("checkpoint", "time_budget", "drop", "graph", "coordinates", "adjacency", *_FIXED)
    if given := [name for name in searching if getattr(arguments, name) is not None]:
        flag = given[0].removeprefix("n_").replace("_", "-")
        raise ValueError(f"--model fills with what was learned, so drop --{flag}")
    model = load(arguments.model)
    if not hasattr(model, "model_"):
        raise ValueError(f"{arguments.model} is a checkpoint with no model yet. Finish its fit")
    return model


def read_options(arguments: Namespace) -> ReadOptions:
    """Return the flags that concern reading, with the description's fields for those not given."""
    names = [field.name for field in fields(ReadOptions) if hasattr(arguments, field.name)]
    options = ReadOptions(**{name: getattr(arguments, name) for name in names})
    if not arguments.description:
        return with_description(options, {"kinds": options.kinds})
    try:
        description = json.loads(read_text(check_readable(arguments.description))[0])
    except json.JSONDecodeError as error:
        raise ValueError(f"{arguments.description} is not JSON ({error}). Correct it") from None
    return with_description(with_description(options, {"kinds": options.kinds}), description)


def _read_options(arguments: Namespace, saved: Any) -> ReadOptions:
    options = read_options(arguments)
    placed = arguments.graph or arguments.coordinates or arguments.adjacency
    options = replace(options, fill_empty=bool(placed))
    if saved is None or not (axes := saved._labels.names):
        return options
    if folded := axes[-2:] == ["period", "step"]:
        options = replace(options, period=options.period or str(saved._labels.shape[-1]))
    series = saved._labels.labels[0] if axes[0] == "column" else ()
    return replace(options, expected=(axes[: -1 - folded], series))


@dataclass
class Job:
    """A file, and the box within it that is fitted."""

    arguments: Namespace
    dataset: Dataset
    edges: list[Edge] | None
    brain: Array | None
    saved: Any = None

    @classmethod
    def from_arguments(cls, arguments: Namespace, notes: Notes) -> "Job":
        saved = _saved_model(arguments)
        dataset = read(arguments.input, options := _read_options(arguments, saved))
        arguments.period = arguments.period or (None if saved else options.period)
        for note in dataset.notes:
            notes.say(note)
        if arguments.time_axis is not None:
            dataset.time_axis = check_axis(arguments.time_axis, dataset.values.ndim, "--time-axis")
        brain = read_brain(arguments.brain_mask, dataset) if arguments.brain_mask else None
        for gaps in marked_gaps(arguments, dataset, notes):
            np.copyto(dataset.values, np.nan, where=gaps if brain is None else gaps & brain)
        edges = read_graph(arguments.graph) if arguments.graph else None
        return cls(arguments, dataset, edges, brain, saved)

    @property
    def box(self) -> tuple[slice, ...]:
        """The smallest box that holds the brain; everything, if there is no brain mask."""
        places = () if self.brain is None else np.nonzero(self.brain)[:3]
        return tuple(slice(index.min(), index.max() + 1) for index in places)

    @property
    def domain(self) -> Array | None:
        """Where, within the box, values are wanted."""
        return self.dataset.domain if self.brain is None else self.brain[self.box]

    def values(self) -> Array:
        """Return the box's values, with NaN wherever the fit must not look."""
        values = self.dataset.values
        return (
            values
            if self.brain is None
            else np.where(self.brain[self.box], values[self.box], np.nan)
        )

    def _period(self) -> Any:
        """Return the period that is left to the estimator: a table has been folded by it."""
        period, labelled = self.arguments.period, self.dataset.labelled
        if period == "none":
            return False
        return None if labelled is not None and labelled.cycle is not None else period

    def _finishing(self, model: Any) -> Any:
        """Give a model the arguments that act on its fill. A table leaves its own long gaps."""
        arguments, dataset = self.arguments, self.dataset
        if arguments.min or arguments.max:
            bounds = (
                _bound(arguments.min, "--min", dataset),
                _bound(arguments.max, "--max", dataset),
            )
            model.set_params(bounds=bounds)
        limits = None
        if pairs := [text.rpartition("=") for text in arguments.detection_limits]:
            if any(pair.count(":") != 1 for *_, pair in pairs):
                raise ValueError("--detection-limits takes LOW:HIGH, such as 0.5: or :100")
            sides = ([f"{name}={pair.split(':')[k]}" for name, _, pair in pairs] for k in (0, 1))
            limits = tuple(
                _bound([x for x in side if x[-1] != "="], "--detection-limits", dataset)
                for side in sides
            )
        given = {
            "detection_limits": limits,
            "rounding": arguments.round,
            "leave_empty": arguments.leave_empty,
            "inside": arguments.inside,
            "kinds": None if dataset.source else arguments.kinds,
            "max_gap": None if dataset.source else arguments.max_gap,
        }
        given = {name: value for name, value in given.items() if value}
        if (given or arguments.kinds) and not isinstance(model, Imputer):
            raise ValueError(
                "--round, --max-gap, --leave-empty, --inside, --kinds and --detection-limits need "
                "the search: drop --ranks and the like"
            )
        return model.set_params(**given)

    def _estimator(self, advance: Any) -> Any:
        arguments = self.arguments
        common = {
            "time_axis": self.dataset.time_axis,
            "bounds": (None, None),
            "random_state": arguments.seed,
        }
        fixed = {name: value for name in _FIXED if (value := getattr(arguments, name)) is not None}
        if not fixed:
            search = {"effort": arguments.effort, "time_budget": arguments.time_budget}
            if arguments.drop:
                search["ingredients"] = dict.fromkeys(map(_ingredient, arguments.drop), "drop")
            if arguments.coordinates:
                search["coordinates"] = read_coordinates(arguments.coordinates)
            if arguments.adjacency:
                search["adjacency"] = read_adjacency(arguments.adjacency)
            return Imputer(
                period=self._period(),
                edges=self.edges,
                n_jobs=arguments.jobs,
                callback=advance,
                **search,
                **common,
            )
        searching = arguments.coordinates or arguments.adjacency or arguments.drop
        if self.edges or searching or arguments.time_budget or arguments.effort != "default":
            raise ValueError(
                "--graph, --coordinates, --adjacency, --drop, --effort and --time-budget need the "
                "search: drop --ranks and the like"
            )
        if period := self._period():
            fixed["period"] = int(period) if period.isdigit() else period
        model = KReTTaH(**fixed, **common)
        return model.set_params(
            callback=lambda record: advance(record["iteration"] / model.max_iter)
        )

    def estimator(self, advance: Any = None) -> Any:
        return self._finishing(self._estimator(advance))

    def labelled(self, values: Array) -> Any:
        """Return values of the box's shape as an estimator takes them."""
        labelled = self.dataset.labelled
        return values if labelled is None else replace(labelled, values=values)

    def fill(self, values: Array, checkpoint: str | None = None) -> tuple[Any, Array]:
        """Fit values of the box's shape, and return the estimator and the filled values."""
        if self.saved is not None:
            return self.saved, self._finishing(self.saved).transform(self.labelled(values))
        with progress_bar() as advance:
            model = self.estimator(advance)
            options = {"domain": self.domain} if isinstance(model, Imputer) else {}
            return model, model.fit_transform(
                self.labelled(values), checkpoint=checkpoint, **options
            )

    @property
    def is_calibrated(self) -> bool:
        """Whether the model will have intervals."""
        if self.saved is not None:
            return isinstance(self.saved, Imputer) and self.saved.model_.combiner is not None
        return all(getattr(self.arguments, name) is None for name in _FIXED)

    def whole(self, result: Array) -> Array:
        """Return the file's array with a result for the box written into it."""
        if (domain := self.domain) is None:
            return result
        whole = self.dataset.values.copy()
        np.copyto(whole[self.box], result, where=domain)
        return whole


def summary(model: Any, details: bool = False) -> str:
    if isinstance(model, Imputer):
        return with_flags(model.summary(details))
    return (
        f"One model, with ranks {model.ranks_} and {model.n_landmarks_} landmarks; stopped after "
        f"{model.n_iter_} steps ({model.stop_reason_})."
    )


def exit_status(model: Any) -> int:
    stopped = (
        getattr(model, "interrupted_", False) or getattr(model, "stop_reason_", "") == "interrupted"
    )
    return 130 if stopped else 0


def error_table(errors: dict[str, float]) -> str:
    lines = [f"{name:<16}{errors[name]:.4g}" for name in sorted(errors, key=errors.__getitem__)]
    return "\n".join([f"{'method':<16}NRMSE on the hidden entries", *lines])
