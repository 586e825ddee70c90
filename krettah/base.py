"""What `KReTTaH` and `Imputer` share once fitted: filling, predicting, saving and resuming."""

import hashlib
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from krettah.data.containers import Input
from krettah.data.observations import Observations
from krettah.data.scaling import Scaling
from krettah.files.archive import Classes, can_store, read_archive, write_archive
from krettah.files.atomic import PathLike, check_writable
from krettah.objective.incidence import edge_list
from krettah.objective.regularizers import GraphFlow, Smoothness
from krettah.objective.structure import Component, Side
from krettah.resources import require_memory
from krettah.solver.line_search import Armijo
from krettah.solver.model import Model
from pymanopt_tt.algebra import check_indices
from pymanopt_tt.linalg import Array

# These tags, and the classes' field names, are part of the saved format.
MODEL_CLASSES: Classes = {
    "armijo": Armijo,
    "component": Component,
    "graph_flow": GraphFlow,
    "model": Model,
    "scaling": Scaling,
    "side": Side,
    "smoothness": Smoothness,
}


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Return an integer of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer, {least} or more, not {value!r}")
    return int(value)


def check_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_bounds(bounds: Any) -> tuple[float, float]:
    """Return the lower and upper bound, infinite where there is none."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise ValueError(f"bounds must be (lower, upper), with None for no bound, not {bounds!r}")
    return low, high


def draw_seed(random_state: Any) -> int:
    """Return an integer seed, leaving NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return check_count(random_state, "random_state", 0)


def _plain(value: Any) -> Any:
    """Replace graph objects by their edge lists."""
    if isinstance(value, GraphFlow):
        return replace(value, edges=edge_list(value.edges))
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return edge_list(value) if hasattr(value, "edges") else value


class Fitted(BaseEstimator):
    """An estimator whose ``model_`` can reconstruct a tensor."""

    _kind: ClassVar[str]
    _classes: ClassVar[Classes] = MODEL_CLASSES
    _free_on_resume: ClassVar[tuple[str, ...]] = ()

    bounds: Any
    model_: Any
    dtype_: str

    def _fit(self, source: Input, **options: Any) -> None:
        raise NotImplementedError

    def fit(self, data: Any, mask: Any = None, **options: Any) -> Self:
        """Fit the observed entries.

        Args:
            data: An array, masked array, DataFrame or DataArray in which NaN is missing; or a
                SciPy sparse array whose stored entries are the observed ones.
            mask: True where observed.
            **options: ``checkpoint``, a file to which progress is saved. If it exists, the fit
                resumes from it.
        """
        self._fit(Input(data, mask), **options)
        return self

    def fit_transform(self, data: Any, mask: Any = None, **options: Any) -> Any:
        """Fit as `fit` does, and return the data with its gaps filled.

        Observed entries come back exactly, in the type and with the labels that they had.
        """
        return self._fit_and_fill(Input(data, mask), **options)

    def _fit_and_fill(self, source: Input, **options: Any) -> Any:
        data = source.observations
        what = f"The filled tensor of shape {data.shape}"
        require_memory(data.size * data.values.itemsize, what, "Use fit, then predict(indices)")
        self._fit(source, **options)
        return self._fill(source)

    def transform(self, data: Any, mask: Any = None) -> Any:
        """Fill the gaps of the fitted data, or of other entries of that same tensor."""
        return self._fill(Input(data, mask))

    def _fitted_model(self) -> Any:
        if not hasattr(self, "model_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted; call fit first")
        return self.model_

    def _clip(self, values: Array) -> Array:
        if self.bounds is not None:
            np.clip(values, *check_bounds(self.bounds), out=values)
        return values

    def _fill(self, source: Input) -> Any:
        data, model = source.observations, self._fitted_model()
        if data.shape != model.shape:
            raise ValueError(f"The model is of shape {model.shape}, not {data.shape}; fit it anew")
        return source.wrap(data.paste(self._clip(model.reconstruct(data.values.dtype))))

    def reconstruct(self) -> Array:
        """Return the model's own values everywhere, observed entries included."""
        return self._clip(self._fitted_model().reconstruct(self.dtype_))

    def predict(self, indices: Any) -> Array:
        """Return the model's values at integer indices of shape ``(count, order)``."""
        model = self._fitted_model()
        rows = check_indices(indices, model.shape)
        return self._clip(model.predict(np.ravel_multi_index(tuple(rows.T), model.shape)))

    def _storable_parameters(self) -> tuple[dict[str, Any], list[str]]:
        """Return the parameters that can be saved, and the names of the others."""
        parameters = {name: _plain(value) for name, value in self.get_params(deep=False).items()}
        code = [name for name, value in parameters.items() if not can_store(value, self._classes)]
        return {name: value for name, value in parameters.items() if name not in code}, code

    def _content(self) -> dict[str, Any]:
        state = {k: v for k, v in vars(self).items() if k.endswith("_") and k[0] != "_"}
        parameters = self._storable_parameters()[0]
        return {"estimator": self._kind, "parameters": parameters, "state": state}

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fitted model, without the data, for `krettah.load`.

        Arguments that are code, such as a callback or a regularizer of your own, are left out.
        They play no part in prediction.
        """
        self._fitted_model()
        lost = [name for name in self._storable_parameters()[1] if name != "callback"]
        if lost:
            warnings.warn(f"Not saved, so pass again before refitting: {lost}", stacklevel=2)
        write_archive(path, self._content(), self._classes, overwrite)


class Checkpoint:
    """A saved estimator that also records which fit it belongs to, and how far that got.

    Attributes:
        earlier: The content of the file found at the start, or None.
    """

    def __init__(self, path: PathLike, estimator: Fitted, data: Observations) -> None:
        self._path, self._estimator = check_writable(path, overwrite=True), estimator
        digest = hashlib.sha256(repr(data.shape).encode())
        digest.update(data.positions.data)
        digest.update(data.values.data)
        self._digest, self._due = digest.hexdigest(), 0.0
        self.earlier: dict[str, Any] | None = None
        if self._path.exists():
            self.earlier = self._read(self._path)

    def _read(self, path: Path) -> dict[str, Any]:
        estimator, remedy = self._estimator, "Delete it or choose another path"
        content = read_archive(path, estimator._classes)
        if content.get("data") != self._digest or content["estimator"] != estimator._kind:
            raise ValueError(f"{path} is not a checkpoint of a fit to this data. {remedy}")
        for name, value in estimator._storable_parameters()[0].items():
            before = content["parameters"].get(name, value)
            if name not in estimator._free_on_resume and repr(before) != repr(value):
                raise ValueError(f"{path} is a checkpoint with {name}={before!r}. {remedy}")
        return content

    @property
    def due(self) -> bool:
        """Whether to save now: at most each second, and for under a twentieth of the time."""
        return time.perf_counter() >= self._due

    def save(self, progress: Any = None) -> None:
        began = time.perf_counter()
        content = {**self._estimator._content(), "data": self._digest, "progress": progress}
        write_archive(self._path, content, self._estimator._classes, overwrite=True)
        now = time.perf_counter()
        self._due = now + max(20 * (now - began), 1.0)
