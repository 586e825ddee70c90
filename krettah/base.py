"""What `KReTTaH` and `Imputer` share: scikit-learn's conventions, predicting and saving."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import TransformerTags

from krettah.core.atomic import PathLike
from krettah.core.cautions import far_fills
from krettah.core.checks import check_choice
from krettah.core.containers import Input
from krettah.core.labels import Labels, Matched
from krettah.core.observations import Observations
from krettah.core.recognition import Recognition
from krettah.core.resources import require_memory
from krettah.saving.archive import write_archive
from krettah.saving.checkpoint import Checkpoint
from krettah.saving.schema import Record, read_source, write_parameters, write_source
from krettah.tables.inputs import read_input
from pymanopt_tt.algebra import check_indices
from pymanopt_tt.linalg import Array

_MOST_NAMED = 10_000  # a longer axis of numbers or dates is not one that bounds could name


def _shape(value: Any) -> tuple[int, ...]:
    value = getattr(value, "values", value) if not hasattr(value, "shape") else value
    return tuple(value.shape) if hasattr(value, "shape") else np.asarray(value, object).shape


def _mask_and_samples(data: Any, y: Any, mask: Any) -> tuple[Any, bool]:
    """Take a second argument of the data's shape as the mask, and any other as a target."""
    if y is None or mask is not None:
        return mask, y is not None
    if hasattr(data, "data_vars"):
        return y, False
    shape, other = _shape(data), _shape(y)
    reordered = hasattr(y, "dims") and sorted(other) == sorted(shape)
    if other == shape or reordered:
        return y, False
    if len(other) > 1 and np.isin(np.asarray(y), (0, 1)).all():
        if other[0] != shape[0]:  # it can be no target either
            return y, False
        warnings.warn(
            f"The second argument has shape {other}, not the data's {shape}, so it is taken as a "
            "target and ignored. If it is a mask, give it the data's shape",
            stacklevel=4,
        )
    return None, True


def _modelled(values: Array) -> Array:
    if np.isnan(values).any():
        raise ValueError(
            "Without KReTTaH there are values for the gaps alone. Use transform, or predict there"
        )
    return values


class Fitted(BaseEstimator):
    """An estimator whose ``model_`` can reconstruct a tensor."""

    _kind: ClassVar[str]
    _free_on_resume: ClassVar[tuple[str, ...]] = ()

    bounds: Any
    time_axis: Any
    model_: Any
    dtype_: str
    _labels: Labels
    _recognition: Recognition
    _container: str | None = None

    def _fit(self, source: Input, **options: Any) -> None:
        raise NotImplementedError

    def _fill_other(self, source: Input, matched: Matched) -> Array:
        """Return the filled tensor of any data of the fitted series."""
        raise NotImplementedError

    def _write(self) -> Record:
        """Return the fitted state in the saved format."""
        raise NotImplementedError

    def _read(self, record: Record) -> None:
        raise NotImplementedError

    @property
    def _rearranges(self) -> bool:
        """Whether a frame of numbers may be sorted by its dates, or unstacked by its levels."""
        return True

    def _input(self, data: Any, y: Any, mask: Any, further: bool = False) -> Input:
        """Read data to fit; or ``further`` data, which is laid out as the fitted data was."""
        mask, samples = _mask_and_samples(data, y, mask)
        placement = self._labels.placement if further else None
        stacked = getattr(getattr(data, "index", None), "nlevels", 1) > 1
        return read_input(
            data,
            mask,
            empty=further,
            samples=samples,
            time_axis=self.time_axis,
            rearranges=self._rearranges and not (further and stacked and placement is None),
            fitted=placement,
            description=getattr(self, "description", None),
        )

    def _check_bounds(self, source: Input) -> None:
        if self.bounds is not None:
            long = [
                k
                for k, own in enumerate(source.labels or ())
                if source.times(k) is not None and len(own) > _MOST_NAMED
            ]
            Labels.of(source, long).bounds(self.bounds, source.observations.shape)

    def fit(self, data: Any, y: Any = None, *, mask: Any = None, **options: Any) -> Self:
        """Fit the observed entries.

        Args:
            data: An array, masked array, Series, DataFrame or DataArray in which NaN is missing;
                or a SciPy sparse array whose stored entries are the observed ones.
            y: The mask, if it has the data's shape. Any other is a pipeline's target, and ignored.
            mask: True where observed.
            **options: ``checkpoint``, a file to which progress is saved. If it exists, the fit
                resumes from it. `KReTTaH` also takes ``initial_point``, a point of the manifold of
                `build_problem`, from which to start; with ``max_iter=0`` it is the model.
        """
        self._fit(self._input(data, y, mask), **options)
        return self

    def fit_transform(self, data: Any, y: Any = None, *, mask: Any = None, **options: Any) -> Any:
        """Fit as `fit` does, and return the data with its gaps filled.

        Observed entries come back exactly, in the type and with the labels that they had.
        """
        return self._output(self._fit_and_fill(self._input(data, y, mask), **options))

    def _fit_and_fill(self, source: Input, **options: Any) -> Any:
        data = source.observations
        what = f"The filled tensor of shape {data.shape}"
        require_memory(data.size * data.values.itemsize, what, "Use fit, then predict(indices)")
        self._fit(source, **options)
        tensor = self.model_.reconstruct(data.values.dtype)
        return source.wrap(self._guarded(self._finished(tensor, data, source), data, source))

    def transform(self, data: Any, mask: Any = None) -> Any:
        """Fill the gaps of the fitted tensor, or of the same series at other times.

        Series are matched by label where both have labels, and otherwise by position. Other
        times are filled from their own observed entries and what was learned.
        """
        source, matched = self._match(data, mask)
        return self._output(self._wrap(source, matched, self._fill_other(source, matched), True))

    def _match(self, data: Any, mask: Any) -> tuple[Input, Matched]:
        self._fitted_model()
        source = self._input(data, None, mask, further=True)
        return source, self._labels.match(source)

    def _is_fitted_tensor(self, matched: Matched) -> bool:
        data = matched.data
        return (
            not matched.moved
            and len(data) > 0
            and self._recognition.is_same_tensor(data, self.model_.predict)
        )

    def _finished(
        self, tensor: Array, data: Observations, source: Input, order: Sequence[int] | None = None
    ) -> Array:
        """Return a fill as the caller gets it. ``order`` has the source's axis for each of its."""
        return data.paste(self._clip(tensor.astype(data.values.dtype, copy=False)))

    def _guarded(self, filled: Array, data: Observations, source: Input) -> Array:
        """Warn of values far from their own series' readings: a column's, if the data has them."""
        labels, columns = self._labels, source.columns
        within: Sequence[int] = labels.free or (int(np.argmax(data.shape)),)
        if source.is_table and columns and columns.axis in within:
            within = [axis for axis in range(filled.ndim) if axis != columns.axis]

        def name(index: Array) -> str:
            texts = labels.labels or [None] * len(index)
            parts = ((texts[k], i) for k, i in enumerate(index) if k not in within)
            words = [own[i] if isinstance(own, list) else str(i) for own, i in parts]
            return repr(" ".join(words)) if any(words) else "the series"

        facts = getattr(self.model_, "series", None)
        own = facts is not None and within is labels.free
        spreads = facts.levels.scale * facts.levels.peak if facts and own else np.zeros(0)
        # Beyond a detection limit is where a fill should lie, so only a wild one is named there.
        limited = source.limits is not None or getattr(self, "detection_limits", None) is not None
        for text in far_fills(filled, data, within, name, spreads, limited):
            warnings.warn(text, stacklevel=4)
        return filled

    def _wrap(self, source: Input, matched: Matched, tensor: Array, guard: bool = False) -> Any:
        data = matched.data if matched.given is None else matched.given
        filled = self._finished(tensor, data, source, matched.order)
        return source.wrap(
            matched.restore(self._guarded(filled, data, source) if guard else filled)
        )

    def _remember(self, labels: Labels, recognition: Recognition, dtype: str) -> None:
        self._labels, self._recognition, self.dtype_ = labels, recognition, dtype
        self.n_features_in_ = labels.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if len(labels.shape) == 2 and labels.labels and not labels.flat and 1 not in labels.free:
            self.feature_names_in_ = np.array(labels.labels[1], object)
        if labels.placement is not None and labels.placement.roles is not None:
            self.feature_names_in_ = np.array(labels.placement.columns, object)
            self.n_features_in_ = len(self.feature_names_in_)

    def _write_source(self) -> Record:
        return write_source(self._labels, self._recognition, self.dtype_)

    def _read_source(self, record: Record) -> None:
        self._remember(*read_source(record))

    def _fitted_model(self) -> Any:
        if not hasattr(self, "model_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted; call fit first")
        return self.model_

    def _clip(self, values: Array) -> Array:
        if self.bounds is not None:
            np.clip(values, *self._labels.bounds(self.bounds, values.shape), out=values)
        return values

    def reconstruct(self) -> Array:
        """Return the model's own values everywhere, observed entries included.

        For a frame, they are in its rows and its columns of values.
        """
        tensor = self._clip(_modelled(self._fitted_model().reconstruct(self.dtype_)))
        tensor = tensor if self._labels.placement is None else self._labels.placement.take(tensor)
        return tensor[:, 0] if self._labels.flat else tensor

    def predict(self, indices: Any) -> Array:
        """Return the model's values at integer indices of shape ``(count, order)``."""
        model, labels = self._fitted_model(), self._labels
        shape = (labels.placement or model).shape[: 1 if labels.flat else None]
        positions = np.ravel_multi_index(tuple(check_indices(indices, shape).T), shape)
        if labels.placement is not None:
            positions = labels.placement.positions().reshape(-1)[positions]
        index = np.unravel_index(positions, model.shape)
        bounds = (
            np.broadcast_to(each, model.shape)[index]
            for each in labels.bounds(self.bounds, model.shape)
        )
        return np.asarray(np.clip(_modelled(model.predict(positions)), *bounds))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the fitted columns; "x0", "x1" and so on if they had none."""
        self._fitted_model()
        names = getattr(self, "feature_names_in_", None)
        if input_features is None:
            numbered = [f"x{k}" for k in range(self.n_features_in_)]
            return np.array(numbered if names is None else names, object)
        if len(input_features) != self.n_features_in_:
            raise ValueError(f"input_features should have length equal to {self.n_features_in_}")
        if names is not None and list(map(str, input_features)) != list(names):
            raise ValueError("input_features is not equal to feature_names_in_")
        return np.array(input_features, object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose "pandas" for a DataFrame from any matrix, or "default" for the input's type."""
        if transform is not None:
            check_choice(transform, "transform", ("default", "pandas", "polars"))
            self._container = transform
        return self

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._container)

    def _output(self, filled: Any) -> Any:
        """Have scikit-learn wrap a matrix. Its mixin would wrap tensors, and rename ``data``."""
        if not isinstance(filled, np.ndarray) or filled.shape[1:] != (self.n_features_in_,):
            return filled
        wrapper = FunctionTransformer(feature_names_out=lambda *_: self.get_feature_names_out())
        if self._container is not None:
            wrapper.set_output(transform=self._container)
        return wrapper.fit_transform(filled)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64", "float32"])
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags

    def _meaning(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return arguments in the form in which a checkpoint compares them."""
        return parameters

    def _checkpoint(
        self, path: PathLike | None, data: Observations, domain: Array | None = None
    ) -> Checkpoint | None:
        if path is None:
            return None
        arguments = inspect.signature(type(self).__init__).parameters
        parameters = self.get_params(deep=False)
        defaults = {n: arguments[n].default for n in parameters if n not in self._free_on_resume}
        return Checkpoint(path, self._kind, parameters, defaults, data, domain, self._meaning)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the fitted model for `krettah.load`; docs/files.md says what it reveals.

        Arguments that are code, such as a callback or a regularizer of your own, are left out.
        They play no part in prediction.
        """
        self._fitted_model()
        parameters, code = write_parameters(self.get_params(deep=False))
        if lost := [name for name in code if name != "callback"]:
            warnings.warn(f"Not saved, so pass again before refitting: {lost}", stacklevel=2)
        content = {"estimator": self._kind, "parameters": parameters, "fitted": self._write()}
        write_archive(path, content | {"checkpoint": None}, overwrite)
