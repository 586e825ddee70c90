"""One KReTTaH model with given settings, as a scikit-learn estimator."""

import warnings
from collections.abc import Callable, Sequence
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from krettah.base import Checkpoint, Fitted, check_bounds, check_choice, check_count, draw_seed
from krettah.data.containers import Input
from krettah.data.landmarks import METHODS
from krettah.data.observations import Observations
from krettah.data.scaling import Scaling, fit_scaling
from krettah.files.atomic import PathLike
from krettah.objective.priors import needs_row_scaling
from krettah.objective.problem import Objective
from krettah.objective.regularizers import Regularizer, check_weight
from krettah.objective.state import State
from krettah.resources import serial_blas
from krettah.solver.assembly import KernelPlan, Plan, assemble, check_memory, objective_for
from krettah.solver.line_search import Armijo
from krettah.solver.model import Model
from krettah.solver.run import OPTIMIZERS, Record, solve
from pymanopt_tt.linalg import Array


def _pair(value: Any, name: str) -> tuple[Any, Any]:
    try:
        first, second = (value, value) if isinstance(value, Integral) else value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair, for U and for V, not {value!r}") from None
    return first, second


def _scaling_axes(data: Observations, split: int, time_axis: int | None) -> Sequence[int]:
    """Return the axes that index the series, or the rows where series are too poorly seen."""
    if time_axis is None:
        return range(split)
    series = [axis for axis in range(len(data.shape)) if axis != time_axis]
    if (
        8 * prod(data.shape[k] for k in series) <= len(data)
        and np.mean(data.sums(series) > 0) > 0.9
    ):
        return series
    return range(split) if time_axis >= split else range(split, len(data.shape))


class KReTTaH(Fitted):
    """Kernel regression with tensor trains and Hadamard overparameterization.

    The data is modelled as a sum over kernels of ``U K V``. U spans the axes before ``split``
    and V the rest; each is an entrywise product of tensor trains. K is a Gaussian kernel matrix
    on landmarks drawn from the data. To have the settings chosen for you, use `krettah.impute`.

    Args:
        split: How many leading axes U spans. None balances the sizes of the two sides.
        n_kernels: The number of kernels, each with its own landmarks.
        n_landmarks: Landmarks per kernel; clipped to the number of navigators.
        landmark_dim: The dimension of their embedding.
        landmark_method: "maxmin", "random" or "kmeans".
        ranks: For U and for V, one rank or the inner ranks; clipped to what is possible.
        hadamard: The number of factors of U and of V.
        alpha: The ridge on every factor. None picks one from the data's size and density.
        smoothing: The penalty on each factor's differences along ``time_axis``, relative to
            the ridge.
        regularizer: A `Regularizer`, or a list of them.
        time_axis: The axis, by number or name, along which neighbours are alike.
        bandwidth: Covariances start at this times the identity. None picks one from the
            landmarks.
        learn_covariance: False keeps the covariances at their start.
        scaling: "series" centres and scales each series along ``time_axis``, or else each row
            of the unfolding; "global" only divides by one number; None leaves the data as it is.
        init: "spectral" or "random".
        optimizer: "cg", "sd", "tr", or a Pymanopt optimizer, whose own limits also apply.
        line_search: For "cg" and "sd": None, "armijo" for the paper's rule, or a line searcher.
        max_iter: The most steps.
        tol: Stop when a step changes the standardised model by less than this fraction.
        bounds: ``(lower, upper)`` for the values filled in; None is no bound.
        dtype: "float64" or "float32", for the trains and the passes over the data.
        random_state: Seeds the landmarks and the start.
        callback: Called with each step's record of ``history_``. Returning True ends the fit.

    Attributes:
        n_iter_: The number of steps taken.
        history_: A dict for the start and for each step: ``iteration``, ``cost`` and its parts
            ``fidelity``, ``regularizer`` and ``ridge``, ``gradient_norm``, ``change``, ``seconds``.
        stop_reason_: "tol", "max_iter", "callback", "interrupted" or "optimizer".
        split_: The split used.
        ranks_: All the ranks used, for U and for V.
        n_landmarks_: The number of landmarks used.
        alpha_: The ridge used, for each kernel.

    Example:
        >>> truth = np.einsum("i,j,k->ijk", *[np.linspace(1, 2, n) for n in (9, 20, 8)])
        >>> data = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, truth, np.nan)
        >>> filled = KReTTaH(ranks=(2, 2), alpha=0.01).fit_transform(data)
        >>> bool(np.abs(filled - truth).max() < 0.1)
        True
    """

    _kind = "KReTTaH"
    _free_on_resume = ("max_iter", "tol", "callback", "bounds")

    def __init__(
        self,
        *,
        split: int | None = None,
        n_kernels: int = 1,
        n_landmarks: int = 50,
        landmark_dim: int = 5,
        landmark_method: str = "maxmin",
        ranks: Any = (16, 16),
        hadamard: tuple[int, int] = (1, 1),
        alpha: float | None = None,
        smoothing: float = 30.0,
        regularizer: Regularizer | Sequence[Regularizer] | None = None,
        time_axis: int | str | None = None,
        bandwidth: float | None = None,
        learn_covariance: bool = True,
        scaling: str | None = "series",
        init: str = "spectral",
        optimizer: Any = "cg",
        line_search: Any = None,
        max_iter: int = 100,
        tol: float = 1e-4,
        bounds: tuple[float | None, float | None] | None = None,
        dtype: str = "float64",
        random_state: Any = 0,
        callback: Callable[[Record], Any] | None = None,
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

    def _plan(self, shape: tuple[int, ...], time_axis: int | None) -> Plan:
        order = len(shape)
        balanced = min(range(1, order), key=lambda m: prod(shape[:m]) + prod(shape[m:]))
        split = balanced if self.split is None else check_count(self.split, "split")
        if split >= order:
            raise ValueError(f"With {order} axes, split must be at most {order - 1}")
        check_choice(self.landmark_method, "landmark_method", METHODS)
        check_choice(self.init, "init", ("spectral", "random"))
        if self.bandwidth is not None and check_weight(self.bandwidth, "bandwidth") == 0:
            raise ValueError("bandwidth must be above zero, or None")
        priors: Any = [] if self.regularizer is None else self.regularizer
        priors = list(priors) if isinstance(priors, list | tuple) else [priors]
        if not all(isinstance(prior, Regularizer) for prior in priors):
            raise ValueError(
                "regularizer must be Smoothness, GraphFlow, your own subclass of Regularizer, or "
                f"a list of these, not {self.regularizer!r}"
            )
        ranks_u, ranks_v = _pair(self.ranks, "ranks")
        smoothing = check_weight(self.smoothing, "smoothing")
        kernel = KernelPlan(
            check_count(self.n_landmarks, "n_landmarks"),
            (ranks_u, tuple(ranks_v)[::-1] if np.iterable(ranks_v) else ranks_v),
            tuple(smoothing * (axis == time_axis) for axis in range(order)),
            alpha=None if self.alpha is None else check_weight(self.alpha, "alpha"),
            bandwidth=self.bandwidth,
        )
        depth_u, depth_v = (check_count(n, "hadamard") for n in _pair(self.hadamard, "hadamard"))
        return Plan(
            split,
            [kernel] * check_count(self.n_kernels, "n_kernels"),
            hadamard=(depth_u, depth_v),
            landmark_dim=check_count(self.landmark_dim, "landmark_dim"),
            landmark_method=self.landmark_method,
            learn_covariance=bool(self.learn_covariance),
            regularizers=priors,
            random_start=self.init == "random",
        )

    def _assemble(
        self, source: Input, threads: int, earlier: Model | None = None
    ) -> tuple[Objective, Sequence[Any], Scaling]:
        data, time_axis = source.observations, source.axis(self.time_axis, "time_axis")
        plan = self._plan(data.shape, time_axis)
        check_choice(self.scaling, "scaling", ("series", "global", None))
        if self.dtype not in ("float64", "float32", np.float64, np.float32):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {self.dtype!r}")
        dtype = np.dtype(self.dtype).name
        check_memory(data.shape, len(data), plan, dtype)
        if earlier is not None:
            scaling, scaled = earlier.scaling, earlier.scaling.standardize(data, dtype)
            objective = objective_for(scaled, scaling, plan, earlier.components, threads)
            return objective, earlier.point, scaling
        if self.scaling is None:
            scaling = Scaling.identity(len(data.shape))
            scaled = scaling.standardize(data, dtype)
        elif self.scaling == "global":
            scaling, scaled = fit_scaling(data, (), center=False, dtype=dtype)
        else:
            along = None if needs_row_scaling(plan.regularizers) else time_axis
            scaling, scaled = fit_scaling(data, _scaling_axes(data, plan.split, along), dtype=dtype)
        rng = np.random.default_rng(draw_seed(self.random_state))
        return *assemble(scaled, scaling, plan, rng, threads=threads), scaling

    def build_problem(self, data: Any, mask: Any = None) -> tuple[pymanopt.Problem, list[Any]]:
        """Return the loss, in standardised units, and the point at which `fit` would start.

        The problem has an exact gradient and Hessian, and a preconditioner. Its manifold is a
        ``Product``: for each kernel, the factors of U, those of V, and the covariance. V is
        stored with its modes reversed, so that every train ends with the landmarks' mode.
        """
        with serial_blas() as threads:
            objective, start, _ = self._assemble(Input(data, mask), threads)
        return objective.problem(), list(start)

    def _solver_options(self) -> dict[str, Any]:
        if not isinstance(self.optimizer, Optimizer):
            check_choice(self.optimizer, "optimizer", OPTIMIZERS)
        if not hasattr(self.line_search, "search"):
            check_choice(self.line_search, "line_search", (None, "armijo"))
        if self.line_search is not None and self.optimizer not in ("cg", "sd"):
            raise ValueError("line_search applies to optimizer='cg' or 'sd' only; leave it out")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function or None, not {self.callback!r}")
        check_bounds(self.bounds)
        return {
            "optimizer": self.optimizer,
            "line_search": Armijo() if self.line_search == "armijo" else self.line_search,
            "max_iter": check_count(self.max_iter, "max_iter", 0),
            "tol": check_weight(self.tol, "tol"),
        }

    def _adopt(self, model: Model, history: list[Record], reason: str) -> None:
        first = model.components[0]
        self.model_, self.history_, self.stop_reason_ = model, history, reason
        self.n_iter_, self.n_landmarks_ = max(len(history) - 1, 0), len(first.landmarks)
        self.split_ = len(first.u.sizes)
        self.ranks_ = (first.u.ranks, first.v.ranks[::-1])
        self.alpha_ = [component.alpha for component in model.components]

    def _fit(self, source: Input, checkpoint: PathLike | None = None) -> None:  # type: ignore[override]
        options = self._solver_options()
        saver = None if checkpoint is None else Checkpoint(checkpoint, self, source.observations)
        earlier = saver.earlier["state"] if saver and saver.earlier else {}
        history: list[Record] = earlier.get("history_", [])
        resumed = history[-1] if history else None
        options["max_iter"] = max(options["max_iter"] - earlier.get("n_iter_", 0), 0)
        with serial_blas() as threads:
            objective, start, scaling = self._assemble(source, threads, earlier.get("model_"))
            source.warn_of_empty_slices()
            self.dtype_ = source.observations.values.dtype.name

            def observer(record: Record, state: State) -> bool:
                if resumed and not record["iteration"]:
                    return False
                offsets = {key: resumed[key] if resumed else 0 for key in ("iteration", "seconds")}
                history.append(record | {key: record[key] + offsets[key] for key in offsets})
                self._adopt(Model(objective.components, state.point, scaling), history, "callback")
                if saver and saver.due:
                    saver.save()
                wanted = self.callback is not None and record["iteration"] > 0
                return wanted and self.callback(history[-1]) in (True,)  # type: ignore[misc]

            solution = solve(objective, start, observer=observer, **options)
        objective.terms.clear()  # frees the scaled data before the result is formed
        self._adopt(Model(objective.components, solution.point, scaling), history, solution.reason)
        if saver:
            saver.save()
        if solution.reason == "interrupted":
            warnings.warn(f"Interrupted; keeping the model of step {self.n_iter_}", stacklevel=3)

    def factors(self) -> list[tuple[Array, Array, Array]]:
        """Return each kernel's ``(U, K, V)`` as dense arrays, in the paper's shapes.

        The sum of their contractions is the model in standardised units.
        """
        return [
            (
                block.u.dense.reshape(*block.u.side.sizes, -1),
                block.kernel.matrix,
                block.v.dense.T.reshape(-1, *block.v.side.sizes),
            )
            for block in self._fitted_model().blocks()
        ]

    @property
    def covariances_(self) -> list[Array]:
        """Each kernel's covariance matrix."""
        return [block.covariance for block in self._fitted_model().blocks()]

    @property
    def landmarks_(self) -> list[Array]:
        """Each kernel's landmarks, of shape ``(n_landmarks_, landmark_dim)``."""
        return [component.landmarks for component in self._fitted_model().components]
