"""The one path from a specification and observed entries to a fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krettah.core.scaling import Scaling
from krettah.core.weights import robust_spread
from krettah.model.arrangement import Arrangement
from krettah.model.landmarks import choose_landmarks
from krettah.model.model import FittedKernel, Model, Origin, column_level
from krettah.model.priors import as_term
from krettah.model.run import Solver, Step, solve
from krettah.model.specification import KernelSettings, Specification
from krettah.model.spectra import starting_spectra
from krettah.model.start import at_random, from_spectrum
from krettah.model.training import Training
from krettah.model.unseen import with_unseen_slices
from krettah.objective.coefficients import Block
from krettah.objective.factored import for_model, for_solver
from krettah.objective.fidelity import Fidelity
from krettah.objective.kernel_matrix import KernelMatrix, bandwidth_for_decay
from krettah.objective.problem import Objective
from krettah.objective.state import State
from krettah.objective.structure import Component, Parts, Side, join_point, split_point
from krettah.objective.terms import Pair
from pymanopt_tt.linalg import Array

_MIDDLING = 12  # the component whose noise sets the ridge; fixed, so the rank need not change it
_LEAST_EIGENVALUE = 0.1  # keeps the ridge from vanishing under a nearly constant kernel
_LIGHT = 0.01  # a shrinkage below this is reached by stages
_STAGE_FACTOR = 3.0
_FIRST_STAGE = 0.1
STAGE_STEPS = 10
_HUBER = 2.0  # standard deviations; it loses 1% of the efficiency under normal noise
_HUBER_STAGES = 4

Sides = tuple[Side, Side, int]


@dataclass(frozen=True)
class _Start:
    """One kernel's structure, its starting point, and where its ridge came from."""

    component: Component
    parts: Parts
    origin: Origin


def _ridge(settings: KernelSettings, origin: Origin, u: Side, v: Side) -> float:
    if settings.alpha is not None:
        return settings.alpha
    variances = u.roughness.mean_variance() * v.roughness.mean_variance()
    return float(settings.shrinkage * origin.noise_ridge * variances**0.5)


def _noise_ridge(fidelity: Fidelity, matrix: Array) -> float:
    """Return the ridge that just removes a middling component as large as pure noise's."""
    data = fidelity.data
    spread = np.sqrt(data.sum_of_squares() / data.size)
    eigenvalues = np.linalg.eigvalsh(matrix)[::-1]
    middling = max(eigenvalues[min(_MIDDLING, len(eigenvalues) // 2)], _LEAST_EIGENVALUE)
    return float(spread * (fidelity.rows**0.5 + fidelity.columns**0.5) * middling)


def _continued(
    specification: Specification, settings: KernelSettings, sides: Sides, earlier: FittedKernel
) -> _Start | None:
    """Return an earlier kernel's very point, or None if it lies on another manifold."""
    u, v, count = sides
    same = (
        replace(earlier.u, smoothing=u.smoothing) == u
        and replace(earlier.v, smoothing=v.smoothing) == v
        and earlier.landmarks.shape == (count, specification.landmark_dim)
        and (earlier.origin.bandwidth, earlier.origin.decay) == (settings.bandwidth, settings.decay)
        and earlier.u_factors[0][-1].dtype == specification.dtype
    )
    if not same:
        return None
    fixed = None if specification.learn_covariance else earlier.covariance
    alpha = _ridge(settings, earlier.origin, u, v)
    component = Component(u, v, settings.kernel, earlier.landmarks, alpha, fixed)
    matrix = KernelMatrix(settings.kernel, earlier.landmarks, earlier.covariance).matrix
    if not np.allclose(matrix, earlier.matrix):
        return None
    learned = earlier.covariance if fixed is None else None
    return _Start(component, Parts(earlier.u_factors, earlier.v_factors, learned), earlier.origin)


def _landmarks(
    specification: Specification,
    counts: Sequence[int],
    fidelity: Fidelity,
    earlier: Sequence[FittedKernel],
    rng: np.random.Generator,
) -> list[Array]:
    shapes = [(count, specification.landmark_dim) for count in counts]
    if shapes == [kernel.landmarks.shape for kernel in earlier]:
        return [kernel.landmarks for kernel in earlier]
    dimension, method = specification.landmark_dim, specification.landmark_method
    return choose_landmarks(fidelity.navigators(rng), counts, dimension, method, rng)


def _fresh(
    specification: Specification,
    sides: Sequence[Sides],
    fidelity: Fidelity,
    earlier: Sequence[FittedKernel],
    products: Sequence[Pair],
    rng: np.random.Generator,
) -> list[_Start]:
    """Start each kernel from the data, and from the ``products`` of an earlier fit if any."""
    landmark_sets = _landmarks(
        specification, [count for *_, count in sides], fidelity, earlier, rng
    )
    components = []
    for settings, (u, v, _), landmarks in zip(
        specification.kernels, sides, landmark_sets, strict=True
    ):
        bandwidth = settings.bandwidth or bandwidth_for_decay(
            settings.kernel, landmarks, u.ranks[-2], settings.decay
        )
        covariance = bandwidth * np.eye(specification.landmark_dim)
        components.append(Component(u, v, settings.kernel, landmarks, 0.0, covariance))
    if specification.init == "random" and not earlier:
        data = fidelity.data
        norm = (data.sum_of_squares() / data.density / len(components)) ** 0.5
        points = [(at_random(c, norm, fidelity.dtype, rng), 1.0) for c in components]
    else:
        spectra = starting_spectra(fidelity, components, products, rng)
        points = [from_spectrum(*pair, rng) for pair in zip(components, spectra, strict=True)]
    starts = []
    for settings, component, (parts, gain) in zip(
        specification.kernels, components, points, strict=True
    ):
        noise_ridge = gain * _noise_ridge(fidelity, component.fixed_matrix.matrix)
        origin = Origin(noise_ridge, settings.bandwidth, settings.decay)
        component = replace(component, alpha=_ridge(settings, origin, component.u, component.v))
        if specification.learn_covariance:
            parts = parts._replace(covariance=component.fixed_covariance)
            component = replace(component, fixed_covariance=None)
        starts.append(_Start(component, parts, origin))
    return starts


def _rescaled(earlier: Model, scaling: Scaling) -> list[Pair]:
    """Return each kernel of an earlier fit in new standardised units, where only rows differ."""
    products, layout, old = (
        [k.unfolding() for k in earlier.kernels],
        earlier.arrangement,
        earlier.scaling,
    )
    by_rows = all(
        each.rule.axes is not None and max(each.rule.axes, default=0) < layout.split
        for each in (old, scaling)
    )
    if scaling is old or not by_rows or old.rule.power != scaling.rule.power:
        return products
    ratio = np.broadcast_to(old.scales[0] / scaling.scales[0], layout.row_shape).reshape(-1, 1)
    columns = (column_level(layout, scaling) / column_level(layout, old))[:, None]
    dtype = products[0].left.dtype
    return [
        Pair(left * ratio.astype(dtype), right * columns.astype(dtype)) for left, right in products
    ]


def ridge_stages(specification: Specification) -> list[float]:
    """Return the multiples of a very light shrinkage through which a fit from scratch goes.

    Under a light ridge, spare rank fits the observed entries at once and is slow to let go of
    them. Lowering the ridge by stages finds the fit of low rank instead. Huber's threshold, which
    each stage takes from the last, needs stages too.
    """
    kernels = specification.kernels
    heaviest = max(kernel.shrinkage for kernel in kernels)
    explicit = specification.init != "spectral" or any(k.alpha is not None for k in kernels)
    if explicit or not 0 < heaviest < _LIGHT:
        return [1.0] * _HUBER_STAGES * (specification.loss == "huber")
    count = int(np.ceil(np.log(_FIRST_STAGE / heaviest) / np.log(_STAGE_FACTOR)))
    return [_STAGE_FACTOR**k for k in range(count, 0, -1)]


def _staged(
    specification: Specification, training: Training, seed: int, threads: int
) -> Model | None:
    """Return the fit of the last stage, if there are any."""
    model = None
    for factor in ridge_stages(specification):
        heavier = tuple(replace(k, shrinkage=factor * k.shrinkage) for k in specification.kernels)
        fit = Fit(replace(specification, kernels=heavier), training, seed, model, threads, False)
        point, _, reason = fit.run(Solver(STAGE_STEPS))
        if reason == "interrupted":
            raise KeyboardInterrupt
        model = fit.model(point)
    return model


class Fit:
    """A specification's loss on some data, with the point at which to start.

    Args:
        specification: The model wanted.
        training: The observed entries.
        seed: For the landmarks and the start.
        earlier: A model to start from. Where only ridges and smoothing differ, the fit goes on
            from its very point; otherwise from its leading singular vectors. One with another
            arrangement is of no use, and is ignored.
        threads: The most threads for passes over the data.
        staged: Whether a fit from scratch goes through `ridge_stages` first.

    Attributes:
        objective, start: The loss, and a point of its manifold.
        continued: Whether the start is the very point of an earlier fit.
    """

    def __init__(
        self,
        specification: Specification,
        training: Training,
        seed: int,
        earlier: Model | None = None,
        threads: int = 1,
        staged: bool = True,
    ) -> None:
        shape = training.data.shape
        self.arrangement: Arrangement = specification.arrangement(shape)
        if earlier is not None and earlier.arrangement != self.arrangement:
            earlier = None
        if staged and earlier is None:
            earlier = _staged(specification, training, seed, threads)
        robust = specification.loss == "huber"
        self.scaling, scaled = (training.tamed() if robust else training).standardized(
            specification, earlier.scaling if earlier else None
        )
        split = self.arrangement.split
        level = column_level(self.arrangement, self.scaling) if specification.fit_offsets else None
        self.fidelity = Fidelity(scaled, split, threads, level=level)
        sides = [specification.sides(shape, kernel) for kernel in specification.kernels]
        kept = list(earlier.kernels) if earlier else []
        starts: list[Any] = [None]
        if earlier and earlier.scaling is self.scaling and len(kept) == len(sides):
            parts = zip(specification.kernels, sides, kept, strict=True)
            starts = [_continued(specification, *part) for part in parts]
        self.continued = None not in starts
        if not self.continued:
            products = _rescaled(earlier, self.scaling) if earlier else []
            plain, rng = Fidelity(scaled, split, threads), np.random.default_rng(seed)
            starts = _fresh(specification, sides, plain, kept, products, rng)
        if robust:
            raw = self.scaling.standardize(training.arranged(self.arrangement), specification.dtype)
            first = Pair.join([Block(start.component, start.parts).model for start in starts])
            noise = robust_spread(Fidelity(raw, split).residuals(first))
            self.fidelity = Fidelity(raw, split, threads, threshold=_HUBER * noise or np.inf)
        priors = [
            as_term(prior, self.arrangement, self.scaling, specification.dtype)
            for prior in specification.regularizers
        ]
        components = [start.component for start in starts]
        self.objective = Objective(components, [self.fidelity, *priors], scaled.density)
        self.start = join_point([for_solver(start.component, start.parts) for start in starts])
        # Without scaling the model is the paper's, and a prior determines what the data does not.
        self._uncentred = not (specification.center or specification.scaling is None or priors)
        self._origins = [start.origin for start in starts]

    def shifts(self, unfolding: Pair) -> Array | None:
        """Return the rows' shifts that go with a standardised model."""
        return self.fidelity.shifts(unfolding)

    def model(self, point: Sequence[Any], shifts: Array | None = None) -> Model:
        """Return the model at a point. The shifts are found if they are not given."""
        kernels, components = [], self.objective.components
        held = map(for_model, components, split_point(components, point))
        for component, parts, origin in zip(components, held, self._origins, strict=True):
            if parts.covariance is None:
                covariance, matrix = component.fixed_covariance, component.fixed_matrix
            else:
                covariance = parts.covariance
                matrix = KernelMatrix(component.kernel, component.landmarks, covariance)
            kernel = FittedKernel(
                u=component.u,
                v=component.v,
                u_factors=parts.u,
                v_factors=parts.v,
                landmarks=component.landmarks,
                covariance=np.asarray(covariance),
                matrix=matrix.matrix,
                alpha=component.alpha,
                origin=origin,
            )
            kernels.append(kernel)
        if self._uncentred:
            layout, data = self.arrangement, self.fidelity.data
            time = None if layout.time_axis is None else layout.place(layout.time_axis)
            kernels = with_unseen_slices(kernels, data, layout.split, time)
        model = Model(self.arrangement, self.scaling, kernels, shifts)
        if shifts is None and len(self.fidelity.level):
            model = replace(model, shifts=self.shifts(model.unfolding()))
        return model

    def run(
        self, solver: Solver, observer: Callable[[Step, State], Any] | None = None
    ) -> tuple[list[Any], list[Step], str]:
        """Minimise the loss. Return the last point, the history and why it ended, as `solve`."""
        start, self.start = self.start, []
        return solve(self.objective, start, solver, observer)
