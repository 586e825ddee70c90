"""What the search tries, and in what order. A move is a function of a `Climber`.

To add one, write it here and list it in `PROGRAMS`. A change that does not apply may return
the specification as it is, since the climber never fits one twice.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from krettah.model.rotation import sparse_rotation
from krettah.model.specification import Specification
from krettah.model.spectra import ThinSVD
from krettah.objective.regularizers import GraphFlow
from krettah.search import policy
from krettah.search.capacity import from_below, ranks, ridge
from krettah.search.climber import Climber, Move
from krettah.search.describe import divergence_of
from krettah.search.starts import centred, inner_rank, unscaled, with_ranks


def _smoothed(
    current: Specification, k: int, axes: tuple[int, ...], factor: float
) -> Specification:
    """Scale a kernel's smoothing along some axes, with a step between none and a little."""
    least, most = policy.SMOOTHING_RANGE
    weights = list(current.kernels[k].smoothing)
    for axis in axes:
        scaled = weights[axis] * factor
        weights[axis] = (
            min(scaled, most) if scaled >= least else policy.FIRST_SMOOTHING * (factor > 1)
        )
    return current.with_kernel(k, smoothing=tuple(weights))


def shrinkage(
    climber: Climber, factor: float = 1 / policy.FINE_SHRINKAGE_FACTOR, k: int | None = 0
) -> None:
    """Refine what the noise suggests, for one kernel or for all."""

    def change(current: Specification, step: float) -> Specification:
        for each in range(len(current.kernels)) if k is None else [k]:
            value = np.clip(step * current.kernels[each].shrinkage, *policy.SHRINKAGE_RANGE)
            current = current.with_kernel(each, shrinkage=float(value))
        return current

    if (k or 0) < len(climber.current.kernels):
        climber.climb(change, factor)


def time_smoothing(climber: Climber, factor: float = policy.SMOOTHING_FACTOR, k: int = 0) -> None:
    time = climber.task.axes.time
    if time is not None and k < len(climber.current.kernels):
        climber.climb(lambda current, step: _smoothed(current, k, (time,), step), factor)


def no_time_smoothing(climber: Climber) -> None:
    """Jump there, since the error need not fall steadily on the way."""
    if (time := climber.task.axes.time) is not None:
        climber.attempt(_smoothed(climber.current, 0, (time,), 0))


def other_smoothing(
    climber: Climber, factor: float = policy.SMOOTHING_FACTOR, together: bool = False
) -> None:
    def change(axes: tuple[int, ...], current: Specification, step: float) -> Specification:
        for k in range(len(current.kernels)):
            current = _smoothed(current, k, axes, step)
        return current

    roles = climber.task.axes
    ordered = roles.ordered + ((roles.order,) if climber.current.period else ())
    for axes in [roles.spatial] if together else [(axis,) for axis in ordered]:
        climber.climb(partial(change, axes), factor)


def centering(climber: Climber) -> None:
    current = climber.current
    if current.center:
        climber.attempt(unscaled(current))
    else:
        climber.detour(centred(current, True), [ridge])


def exponents(climber: Climber) -> None:
    if climber.current.regularizers:
        return
    first, other = climber.current.scale_exponents
    if not climber.switch(scale_exponents=(max(first - policy.EXPONENT_STEP, 0.0), other)):
        climber.switch(scale_exponents=(min(first + policy.EXPONENT_STEP, 1.0), other))
    first = climber.current.scale_exponents[0]
    climber.switch(scale_exponents=(first, other or policy.OTHER_EXPONENT))


def power(climber: Climber) -> None:
    if climber.task.non_negative and not climber.current.regularizers:
        all(climber.switch(power=power) for power in policy.POWERS if power < climber.current.power)


def decay(climber: Climber) -> None:
    def change(current: Specification, step: float) -> Specification:
        value = min(current.kernels[0].decay * step, policy.MOST_DECAY)
        return replace(current, kernels=tuple(replace(k, decay=value) for k in current.kernels))

    # A tall kernel matrix has many weak components, which a steep decay would remove.
    many = climber.current.kernels[0].n_landmarks > policy.SLOW_RANK
    climber.climb(change, 1 / policy.DECAY_FACTOR if many else policy.DECAY_FACTOR)


def covariances(climber: Climber) -> None:
    climber.switch(learn_covariance=not climber.current.learn_covariance)


def flat_kernel(climber: Climber) -> None:
    """A learned covariance shrinks weak components ever more, which suits only low rank."""
    flat = climber.current.with_kernel(0, decay=policy.FLAT_DECAY)
    climber.detour(replace(flat, learn_covariance=False), [shrinkage, ranks])


def hadamard(climber: Climber) -> None:
    """Give V two factors, if it is sparse in some basis."""
    current = climber.current
    sparse = replace(current, hadamard=(1, 2), learn_covariance=False)
    sparse = sparse.with_kernel(0, decay=policy.SPARSE_DECAY, shrinkage=policy.SPARSE_SHRINKAGE)
    plain = current.merge_axes and len(current.kernels) == 1 and current.hadamard == (1, 1)
    if plain and climber.has_work_for(sparse, 2 * policy.SPARSE_STEPS[0]):
        vectors = ThinSVD.of(climber.best.model.unfolding()).right
        if sparse_rotation(vectors) is not None:
            climber.persevere(sparse, policy.SPARSE_STEPS, policy.SPARSE_PATIENCE)


def _with_slow_kernel(current: Specification) -> Specification:
    """Share the work between a kernel for slow variation and one for fast."""
    time = current.time_axis
    if len(current.kernels) > 1 or time is None:
        return current
    (first,) = current.kernels
    weights = list(first.smoothing)
    weights[time] = max(policy.FINE_SMOOTHING_FACTOR * weights[time], policy.SLOW_SMOOTHING)
    slow = replace(
        first, n_landmarks=min(first.n_landmarks, policy.SLOW_RANK), smoothing=tuple(weights)
    )
    fast = _smoothed(current, 0, (time,), policy.FAST_SMOOTHING_SHARE).kernels[0]
    return replace(current, kernels=(fast, slow))


_BOTH_SHRINKAGES: list[Move] = [
    partial(shrinkage, factor=policy.FINE_SHRINKAGE_FACTOR),
    partial(shrinkage, factor=policy.SHRINKAGE_FACTOR, k=1),
]


def second_kernel(climber: Climber) -> None:
    current = climber.current
    two = with_ranks(_with_slow_kernel(current), climber.task.shape, inner_rank(current))
    climber.detour(two, _BOTH_SHRINKAGES)


def lags(climber: Climber) -> None:
    """Stack delayed copies, which pays where one series leads another."""
    current, shape, time = climber.current, climber.task.shape, climber.task.axes.time
    if time is None or current.lags > 1 or current.regularizers:
        return
    layout = current.arrangement(shape)
    rows, columns = layout.sides
    most = int(np.clip(columns // (policy.COLUMNS_PER_ROW * rows), 2, policy.MOST_LAGS))
    rank = min(policy.RANK_FACTOR * current.kernels[0].n_landmarks, policy.MOST_LAGGED_RANK)
    for count in range(min(most, layout.folded_shape[time] // policy.STEPS_PER_LAG), 1, -1):
        stacked = _smoothed(_with_slow_kernel(replace(current, lags=count)), 0, (time,), 0)
        if climber.affords(stacked := with_ranks(stacked, shape, None, rank)):
            climber.detour(stacked, _BOTH_SHRINKAGES)
            return


def _with_divergence(climber: Climber, current: Specification, weight: float) -> Specification:
    graph = climber.task.graph
    assert graph is not None
    prior = GraphFlow(graph.edges, weight, axis=graph.axis)
    plain = replace(current, regularizers=(prior,), power=1.0, scale_exponents=(0.0, 0.0))
    return centred(plain, current.center)


def divergence(climber: Climber) -> None:
    def change(current: Specification, step: float) -> Specification:
        return _with_divergence(climber, current, divergence_of(current) * step)

    if climber.current.regularizers:
        climber.climb(change, policy.DIVERGENCE_FACTOR)


def graph(climber: Climber) -> None:
    """Try the prior that flow is conserved. Where it holds, less shrinkage is needed."""
    if climber.task.graph is not None and not climber.current.regularizers:
        start = _with_divergence(climber, climber.current, policy.START_DIVERGENCE)
        lighter = partial(shrinkage, factor=1 / policy.SHRINKAGE_FACTOR)
        climber.detour(start, [divergence, lighter, ranks])


_FINE: list[Move] = [
    shrinkage,
    partial(time_smoothing, factor=policy.FINE_SMOOTHING_FACTOR, k=1),
    partial(time_smoothing, factor=policy.FINE_SMOOTHING_FACTOR),
    partial(shrinkage, k=1),
]

# The changes that usually matter most come first, since the work may run out at any point.
PROGRAMS: dict[str, list[Move]] = {
    "scout": [from_below, no_time_smoothing],
    "screen": [
        ridge,
        ranks,
        partial(other_smoothing, together=True),
        time_smoothing,
        power,
        exponents,
        centering,
        ridge,
    ],
    "lag": [lags, decay, power, exponents, ranks, *_FINE],
    "enrich": [graph, power, second_kernel, exponents, decay, ranks, other_smoothing, *_FINE],
    "polish": [
        hadamard,
        divergence,
        ranks,
        *_FINE,
        decay,
        covariances,
        other_smoothing,
        exponents,
        Climber.prolong,
    ],
}
