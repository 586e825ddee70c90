"""One KReTTaH model as a scikit-learn estimator."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pymanopt

from krettah.base import Fitted
from krettah.core.atomic import PathLike
from krettah.core.axes import find_axes
from krettah.core.cautions import warn_of_empty_slices, warn_of_markers
from krettah.core.checks import check_choice, draw_seed
from krettah.core.containers import Input
from krettah.core.labels import Labels, Matched
from krettah.core.recognition import Recognition
from krettah.core.resources import serial_blas
from krettah.model.fit import Fit
from krettah.model.model import Model
from krettah.model.opening import adopted, open_problem
from krettah.model.parameters import (
    UNTUNED,
    check_regularizers,
    from_specification,
    resolved,
    to_solver,
    to_specification,
)
from krettah.model.run import Solver, Step
from krettah.model.training import Training
from krettah.model.transfer import can_transfer, transfer
from krettah.objective.kernels import Kernel
from krettah.objective.regularizers import Regularizer
from krettah.objective.state import State
from krettah.saving.archive import refusing_damage
from krettah.saving.schema import pick, read_model, write_model
from krettah.search import path
from pymanopt_tt.linalg import Array

# The arguments that say what the data is, or how to solve, and so leave the tuning on.
_NOT_SETTINGS = {
    *("time_axis", "loss", "dtype", "bounds", "random_state", "callback", "warm_start"),
    *("optimizer", "line_search", "max_iter", "tol"),
}


@dataclass(frozen=True)
class Learned:
    """What a model has learned of its own arguments; see `krettah.search.path.Path`."""

    settings: dict[str, Any]
    noise: float | None = None
    log: list[dict[str, Any]] = field(default_factory=list)
    interrupted: bool = False


def _defaults() -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(KReTTaH).parameters.items()}


class KReTTaH(Fitted):
    """Kernel regression with tensor trains and Hadamard overparameterization.

    The data is modelled as a sum over kernels of ``U K V``. U spans the axes before ``split``
    and V the rest; each is an entrywise product of tensor trains. K is a kernel matrix on
    landmarks drawn from the data.

    If no argument describes the model, it tunes itself on a tenth of the entries: it learns the
    noise level, the ridge, the split, and the arguments that have a value in brackets below.
    ``time_axis``, ``loss``, ``dtype``, ``bounds`` and the solver's arguments leave that on. Any
    other turns it off, and those values then apply.

    Args:
        split: How many leading axes U spans. None balances the sizes of the two sides.
        row_axes: In place of ``split``: which axes U spans, by number or name.
        merge_axes: Whether each side's axes form one mode, so that its factors are matrices,
            which are two to three times as fast to fit. [False]
        lags: How many copies of the data to stack, each delayed by one more step in time, so
            that one series can lead another. [1]
        period: Folds time into cycles of this many steps. The cycles become a further, last
            axis, which ``row_axes`` and ``smoothing`` count.
        kernel: "gaussian", "matern32", "matern52", "rational_quadratic", or a `Kernel`.
        n_kernels: The number of kernels, each with its own landmarks. [1]
        per_kernel: One dict for each kernel, with its own values for any of ``kernel``,
            ``n_landmarks``, ``ranks``, ``alpha``, ``shrinkage``, ``smoothing``, ``bandwidth``
            and ``decay``.
        n_landmarks: Landmarks per kernel; clipped to the number of navigators. [50]
        landmark_dim: The dimension of their embedding.
        landmark_method: "maxmin", "random" or "kmeans".
        ranks: For U and for V, one rank or the inner ranks; clipped to what is possible. [16]
        hadamard: The number of factors of U and of V.
        alpha: The ridge on every factor. None derives it from ``shrinkage``.
        shrinkage: The ridge as a fraction of the one that would just remove pure noise of the
            data's size and density. "auto" learns it, whatever else is given. [0.1]
        smoothing: The penalty on each factor's differences along ``time_axis``, relative to
            the ridge; or one such weight for each axis. [30]
        regularizer: A `Regularizer`, or a list of them.
        time_axis: The axis, by number or name, along which neighbours are alike.
        bandwidth: Covariances start at this times the identity. None derives it from ``decay``.
        decay: The starting width makes eigenvalue k of K fall about like ``k ** -decay``. [0.5]
        learn_covariance: False keeps the covariances at their start. [True]
        scaling: "series" centres and scales each series along ``time_axis``, or else each row
            of the unfolding; "rows" always takes the rows; "global" only divides by one number;
            None leaves the data as it is.
        center: False leaves out the centring. [True]
        scale_exponents: The powers of their spreads by which the series, and then the slices
            along each other axis, are divided. A prior in the data's units makes both 0.
            [(0.5, 0)]
        power: Magnitudes are raised to this before all else, and signs are kept.
        fit_offsets: Whether each row's offset is fitted with the model, and not just before it.
        init: "spectral" or "random".
        warm_start: Whether `fit` starts from the last fit, if that had the same shape and
            arrangement. It goes on from the very point if only ridges and smoothing have changed.
        optimizer: "cg", "sd", "tr", or a Pymanopt optimizer, whose own limits also apply.
        line_search: For "cg" and "sd": None, "armijo" for the paper's rule, or a line searcher.
        max_iter: The most steps.
        tol: Stop when a step changes the standardised model by less than this fraction.
        bounds: ``(lower, upper)`` for the values filled in. Each is None, a number, a dict by
            column, or an array that broadcasts against the data.
        dtype: "float64" or "float32", for the trains and the passes over the data.
        random_state: Seeds the landmarks and the start.
        callback: Called with each step's record of ``history_``. Returning True ends the fit.
        loss: "squared", the paper's; or "huber", which is linear beyond two robust standard
            deviations of the residuals, so that outliers pull little.

    Attributes:
        n_iter_: The number of steps taken.
        history_: A dict for the start and for each step: ``iteration``, ``cost`` and its parts
            ``fidelity``, ``regularizer`` and ``ridge``, ``gradient_norm``, ``change``, ``seconds``.
        stop_reason_: "tol", "max_iter", "callback", "interrupted" or "optimizer".
        split_: The split used.
        ranks_: All the ranks used, for U and for V.
        n_landmarks_: The number of landmarks used.
        alpha_: The ridge used, for each kernel.
        settings_: The arguments that it learned; empty if it did not tune itself.
        noise_level_: The standard deviation of its errors on the entries that it tuned itself by,
            in the data's units; or None.
        path_: A dict of settings and held-out error for each fit on the way.

    Example:
        >>> import numpy as np
        >>> truth = np.einsum("i,j,k->ijk", *[np.linspace(1, 2, n) for n in (9, 20, 8)])
        >>> data = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, truth, np.nan)
        >>> filled = KReTTaH().fit_transform(data)
        >>> bool(np.abs(filled - truth).max() < 0.1)
        True
    """

    _kind = "KReTTaH"
    _free_on_resume = ("max_iter", "tol", "callback", "bounds", "warm_start")

    def __init__(
        self,
        *,
        split: int | None = None,
        n_kernels: int | None = None,
        n_landmarks: int | None = None,
        landmark_dim: int = 5,
        landmark_method: str = "maxmin",
        ranks: Any = None,
        hadamard: tuple[int, int] = (1, 1),
        alpha: float | None = None,
        smoothing: float | Sequence[float] | None = None,
        regularizer: Regularizer | Sequence[Regularizer] | None = None,
        time_axis: int | str | None = None,
        bandwidth: float | None = None,
        learn_covariance: bool | None = None,
        scaling: str | None = "series",
        init: str = "spectral",
        optimizer: Any = "cg",
        line_search: Any = None,
        max_iter: int = 100,
        tol: float = 1e-4,
        bounds: tuple[Any, Any] | None = None,
        dtype: str = "float64",
        random_state: Any = 0,
        callback: Callable[[Step], Any] | None = None,
        kernel: str | Kernel = "gaussian",
        per_kernel: Sequence[Mapping[str, Any]] | None = None,
        row_axes: Sequence[int | str] | None = None,
        merge_axes: bool | None = None,
        lags: int | None = None,
        period: int | None = None,
        shrinkage: float | str | None = None,
        decay: float | None = None,
        center: bool | None = None,
        scale_exponents: tuple[float, float] | None = None,
        power: float = 1.0,
        fit_offsets: bool = False,
        warm_start: bool = False,
        loss: str = "squared",
    ) -> None:
        self.split = split
        self.n_kernels = n_kernels
        self.n_landmarks = n_landmarks
        self.landmark_dim = landmark_dim
        self.landmark_method = landmark_method
        self.ranks = ranks
        self.hadamard = hadamard
        self.alpha = alpha
        self.smoothing = smoothing
        self.regularizer = regularizer
        self.time_axis = time_axis
        self.bandwidth = bandwidth
        self.learn_covariance = learn_covariance
        self.scaling = scaling
        self.init = init
        self.optimizer = optimizer
        self.line_search = line_search
        self.max_iter = max_iter
        self.tol = tol
        self.bounds = bounds
        self.dtype = dtype
        self.random_state = random_state
        self.callback = callback
        self.kernel = kernel
        self.per_kernel = per_kernel
        self.row_axes = row_axes
        self.merge_axes = merge_axes
        self.lags = lags
        self.period = period
        self.shrinkage = shrinkage
        self.decay = decay
        self.center = center
        self.scale_exponents = scale_exponents
        self.power = power
        self.fit_offsets = fit_offsets
        self.warm_start = warm_start
        self.loss = loss

    @property
    def _rearranges(self) -> bool:
        return self.row_axes is not None  # `split` and `ranks` count a frame's own two axes

    def _meaning(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return resolved(parameters)

    def _has_settings(self) -> bool:
        given, defaults = self.get_params(deep=False), _defaults()
        return any(
            value is not defaults[name] and repr(value) != repr(defaults[name])
            for name, value in given.items()
            if name in defaults and name not in _NOT_SETTINGS
        )

    def _prepare(
        self, source: Input, threads: int, earlier: Model | None, learned: Learned | None
    ) -> tuple[Fit, Learned]:
        """Return the fit. It tunes itself, unless there is an earlier model to go on from."""
        data, given = source.observations, resolved(self.get_params(deep=False))
        seed, only_ridge = draw_seed(self.random_state), self._has_settings()
        if source.flat and self.time_axis is None:
            given["time_axis"] = 0
        if auto := isinstance(self.shrinkage, str):
            check_choice(self.shrinkage, "shrinkage, unless it is a number,", ["auto"])
            if self.alpha is not None or any(
                {"alpha", "shrinkage"} & {*k} for k in self.per_kernel or ()
            ):
                raise ValueError("shrinkage='auto' learns one ridge for all kernels, so give none")
            given["shrinkage"] = UNTUNED["shrinkage"]
        tunes = (auto or not only_ridge) and len(data) >= path.FEWEST_ENTRIES
        if not tunes or earlier is None or earlier.shape != data.shape:
            learned = None
        elif learned and learned.settings and only_ridge:
            learned = replace(learned, settings=pick(learned.settings, "shrinkage"))
        specification = to_specification(
            given | (learned.settings if learned else {}), data.shape, source.axis
        )
        if tunes and learned is None:
            axes = find_axes(data, specification.time_axis, np.random.default_rng(seed))
            found = path.follow(data, axes, specification, seed, threads, only_ridge)
            specification, earlier = found.specification, found.model
            settings = from_specification(specification)
            names = (
                ["shrinkage"] if only_ridge else ["row_axes", "time_axis", "per_kernel", *UNTUNED]
            )
            settings = {name: settings[name] for name in names if name in settings}
            learned = Learned(settings, found.noise, found.log, found.interrupted)
        specification.check_memory(data.shape, len(data))
        return Fit(specification, Training(data), seed, earlier, threads), learned or Learned({})

    def build_problem(self, data: Any, mask: Any = None) -> tuple[pymanopt.Problem, list[Any]]:
        """Return the loss, in standardised units, and the point at which `fit` would start.

        The problem has an exact gradient and Hessian, and a preconditioner. Its manifold is a
        ``Product``: for each kernel, the factors of U, those of V, and the covariance. V is
        stored with its modes reversed, so that every train ends with the landmarks' mode. With
        ``merge_axes`` the factors are on ``Euclidean``: a lone one of full rank as a plain matrix,
        and any other as A stacked on B, which stand for ``A @ B.T``.

        `krettah.tensor_term` gives further terms, and ``fit(data, initial_point=...)`` takes a
        point back.
        """
        with serial_blas() as threads:
            fit, learned = self._prepare(self._input(data, None, mask), threads, *self._warm())
        if learned.interrupted:
            raise KeyboardInterrupt
        return open_problem(fit), fit.start

    def _warm(self) -> tuple[Model | None, Learned | None]:
        warm = self.warm_start and hasattr(self, "model_")
        return (self.model_, replace(self._learned, interrupted=False)) if warm else (None, None)

    def _set_model(
        self, model: Model, history: list[Step], reason: str, learned: Learned | None = None
    ) -> None:
        self._learned = learned = learned or Learned({})
        self.settings_, self.noise_level_, self.path_ = learned.settings, learned.noise, learned.log
        first = model.kernels[0]
        self.model_, self.history_, self.stop_reason_ = model, history, reason
        self.n_iter_, self.n_landmarks_ = max(len(history) - 1, 0), len(first.landmarks)
        self.split_ = len(first.u.sizes)
        self.ranks_ = (first.u.ranks, first.v.ranks[::-1])
        self.alpha_ = [kernel.alpha for kernel in model.kernels]

    def _fit(  # type: ignore[override]
        self, source: Input, checkpoint: PathLike | None = None, initial_point: Any = None
    ) -> None:
        solver, data = to_solver(self.get_params(deep=False)), source.observations
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function or None, not {self.callback!r}")
        self._check_bounds(source)
        if source.limits is not None:
            raise ValueError("Cells like <5 need Imputer, which fills them beyond their limits")
        if initial_point is not None and not isinstance(self.random_state, Integral):
            raise ValueError(
                "A point has a meaning only with its problem's landmarks, so initial_point needs "
                "the integer random_state that build_problem had"
            )
        saver, (earlier, learned) = self._checkpoint(checkpoint, data), self._warm()
        history: list[Step] = []
        if saver and saver.earlier:
            with refusing_damage(saver.path):
                record = saver.earlier["fitted"]
                earlier, history = read_model(record["model"]), list(map(dict, record["history"]))
                learned = Learned(**record["learned"])
            if learned.settings and self._has_settings() and self.shrinkage != "auto":
                raise ValueError(
                    f"{saver.path} is a checkpoint with no settings. Choose another path"
                )
            solver = replace(solver, max_iter=max(solver.max_iter - len(history) + 1, 0))
        resumed = history[-1] if history else None

        def finish(point: Any, reason: str) -> None:
            model = fit.model(point)
            time = model.arrangement.time_axis
            labels = Labels.of(source, () if time is None else (time,))
            self._set_model(model, history, reason, learned)
            self._remember(labels, Recognition.of(data, model.predict), data.values.dtype.name)
            if saver:
                saver.save(self._write())

        def observer(record: Step, state: State) -> bool:
            if resumed and not record["iteration"]:
                return False
            offsets = {key: resumed[key] if resumed else 0 for key in ("iteration", "seconds")}
            history.append(record | {key: record[key] + offsets[key] for key in offsets})
            wanted = self.callback is not None and record["iteration"] > 0
            if wanted:  # the callback may look at the model as it stands
                self._set_model(
                    fit.model(state.point, fit.shifts(state.model)), history, "callback", learned
                )
            if (saver and saver.due) or (wanted and record["iteration"] == 1):
                finish(state.point, "callback")
            return wanted and self.callback(history[-1]) in (True,)  # type: ignore[misc]

        with serial_blas() as threads:
            fit, learned = self._prepare(source, threads, earlier, learned)
            if initial_point is not None and not resumed:
                fit.start = adopted(fit, initial_point)
            warn_of_empty_slices(source, source.domain)
            warn_of_markers(source)
            point, _, reason = fit.run(Solver(0) if learned.interrupted else solver, observer)
            finish(point, reason := "interrupted" if learned.interrupted else reason)
        if reason == "interrupted":
            warnings.warn(f"Interrupted; keeping the model of step {self.n_iter_}", stacklevel=3)

    def _fill_other(self, source: Input, matched: Matched) -> Array:
        model, data, free = self.model_, matched.data, self._labels.free
        if self._is_fitted_tensor(matched):
            return model.reconstruct(data.values.dtype)
        if not free or not can_transfer(model, free):
            raise ValueError(
                "This is not the tensor that was fitted, and U cannot be carried over to it. Fit "
                "it anew, or fit with a time_axis that belongs to V (see split and row_axes)"
            )
        with serial_blas():
            carried = transfer(model, data, free, check_regularizers(self.regularizer))
        return carried.reconstruct(data.values.dtype)

    def _write(self) -> dict[str, Any]:
        return {
            "source": self._write_source(),
            "model": write_model(self.model_),
            "history": self.history_,
            "stop_reason": self.stop_reason_,
            "learned": pick(self._learned, "settings", "noise", "log"),
        }

    def _read(self, record: dict[str, Any]) -> None:
        model, learned = read_model(record["model"]), Learned(**record["learned"])
        self._set_model(model, record["history"], record["stop_reason"], learned)
        self._read_source(record["source"])

    def factors(self) -> list[tuple[Array, Array, Array]]:
        """Return each kernel's ``(U, K, V)`` as dense arrays, in the paper's shapes.

        The sum of their contractions is the model in standardised units, with U's axes first.
        """
        result = []
        for kernel in self._fitted_model().kernels:
            u, v = (side.dense for side in kernel.coefficients())
            result.append(
                (u.reshape(*kernel.u.sizes, -1), kernel.matrix, v.T.reshape(-1, *kernel.v.sizes))
            )
        return result

    @property
    def covariances_(self) -> list[Array]:
        """Each kernel's covariance matrix."""
        return [kernel.covariance for kernel in self._fitted_model().kernels]

    @property
    def landmarks_(self) -> list[Array]:
        """Each kernel's landmarks, of shape ``(n_landmarks_, landmark_dim)``."""
        return [kernel.landmarks for kernel in self._fitted_model().kernels]
