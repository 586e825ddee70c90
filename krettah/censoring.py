"""Values that were lost for lying beyond a detection limit.

No observed entry is like them, so the stack cannot learn to fill them. They get a model of their
own: an autoregression on a power of the data, learned by stochastic EM with a Gibbs sampler.
"""

from typing import Any, NamedTuple

import numpy as np

from krettah.core.axes import Axes
from krettah.core.observations import Observations
from krettah.ingredients.autoregression import Autoregression, Gaps, estimate, residuals
from krettah.ingredients.local.grouping import group
from krettah.ingredients.regression import first_guess
from krettah.ingredients.series import levels
from pymanopt_tt.linalg import Array

Limits = tuple[Array, Array]  # a gap lies below the first or above the second
Block = dict[str, Any]

_LARGEST_BLOCK = 48  # series that share a model
_ORDER, _TIMES_PER_TERM = 2, 6
_POWERS = (1.0, 0.7, 0.4, 0.01)  # of series that are never negative; 0.01 is about a logarithm
_SHIFT = 0.05  # of the mean, added before the power
_ROUNDS, _SWEEPS = 20, 3
_BURN_IN = 20
_SAMPLES, _MOST_VALUES = (40, 200), 4e7
_SWEEPS_PER_REDRAW = 10  # of the gaps that have no limit
_TEST_SHARE = (0.02, 0.1)  # of a series' observed values, hidden beyond a nearer limit
# The tail itself is beyond any test, so the logarithm of a depth is doubted by this much.
_DOUBT = 0.55
_FARTHEST = 8.0  # standard deviations


def is_limited(limits: Limits) -> Array:
    return np.isfinite(limits[0]) | np.isfinite(limits[1])


def lifted(limits: Limits, shape: tuple[int, ...], positions: Array) -> Limits:
    """Return the limits with none at some entries, which are gaps for another reason."""
    if not len(positions):
        return limits
    low, high = (np.array(np.broadcast_to(each, shape), float, order="C") for each in limits)
    low.reshape(-1)[positions], high.reshape(-1)[positions] = -np.inf, np.inf
    return low, high


def _columns(array: Array, axes: Axes, shape: tuple[int, ...]) -> Array:
    return axes.as_matrix(np.broadcast_to(array, shape)).T


def _forward(values: Array, block: Block) -> Array:
    powers, scaled = block["powers"], values / block["unit"]
    with np.errstate(invalid="ignore"):
        bent = np.where(powers == 1, scaled, np.maximum(scaled + _SHIFT, _SHIFT / 2) ** powers)
    return (np.where(np.isinf(values), values, bent) - block["mean"]) / block["spread"]


def _back(values: Array, series: Array, block: Block) -> Array:
    powers = block["powers"][series]
    bent = block["mean"][series] + block["spread"][series] * values
    plain = np.maximum(np.maximum(bent, 0) ** (1 / powers) - _SHIFT, 0)
    plain = np.where(powers == 1, bent, plain)
    return np.maximum(plain * block["unit"][series], block["floor"][series])


class _Chain:
    """A Gibbs sampler for one block's gaps."""

    def __init__(self, matrix: Array, limits: Limits, block: Block, timed: bool, seed: int) -> None:
        standard, self._rng = _forward(matrix, block), np.random.default_rng(seed)
        censored = np.isnan(matrix) & is_limited(limits)
        self.where, self._free = np.nonzero(censored), np.isnan(matrix) & ~censored
        self.limits = np.column_stack([_forward(each, block)[censored] for each in limits])
        nearer = np.where(np.isinf(self.limits[:, 0]), self.limits[:, 1], self.limits[:, 0])
        standard[censored] = nearer
        self.completed = first_guess(standard, timed)

    def advance(self, model: Autoregression, sweeps: int, redraw: bool) -> Array:
        """Return the next values of the censored entries."""
        from krettah.ingredients.loops import sweep_censored

        if redraw and self._free.any():
            self.completed = Gaps(model, np.where(self._free, np.nan, self.completed)).completed(
                self._rng
            )
        centred, columns = self.completed - model.level, model.weights.transpose(2, 0, 1).copy()
        noise, limits = (
            residuals(model.weights, centred),
            self.limits - model.level[self.where[1], None],
        )
        for _ in range(sweeps):
            sweep_censored(centred, noise, columns, *self.where, limits, self._rng)
        self.completed = centred + model.level
        return self.completed[self.where]


def _learn(matrix: Array, limits: Limits, power: float, timed: bool, seed: int) -> Block:
    lower = np.where(np.isfinite(limits[0]), limits[0], np.inf).min(axis=0)
    positive = (np.nanmin(matrix, axis=0) >= 0) & (lower > 0)
    unit = np.nanmean(np.abs(matrix), axis=0)
    block: Block = {"powers": np.where(positive, power, 1.0), "unit": np.where(unit > 0, unit, 1)}
    block["floor"] = np.where(positive, 0, -np.inf)
    bent = _forward(matrix, block | {"mean": 0, "spread": 1})
    block["mean"], spread = levels(bent)[1:]
    block["spread"] = np.maximum(spread, 1e-3 * block["powers"])
    chain, products = _Chain(matrix, limits, block, timed, seed), None
    order = min(_ORDER, len(matrix) // _TIMES_PER_TERM // matrix.shape[1]) * timed
    for done in range(_ROUNDS):
        model, products = estimate(
            chain.completed, order, products if 3 * done > 2 * _ROUNDS else None
        )
        chain.advance(model, _SWEEPS, True)
    return block | model._asdict()


class Sampled(NamedTuple):
    """A block's censored entries: one row for each sample of their values and nearer limits."""

    where: tuple[Array, ...]
    values: Array
    limits: Array
    floor: Array

    def doubted(self, seed: int) -> Array:
        """Scale each run's depth beyond its limit by a log-normal factor with a mean of 1."""
        order = np.lexsort(self.where)
        starts = np.diff(self.where[0][order] + self.where[1][order] * 2.0**40, prepend=-2) > 1
        run = np.empty(len(order), int)
        run[order] = np.cumsum(starts) - 1
        noise = np.random.default_rng([seed, 1]).standard_normal((len(self.values), starts.sum()))
        factors = np.exp(_DOUBT * noise - _DOUBT**2 / 2)[:, run]
        return np.maximum(self.limits + factors * (self.values - self.limits), self.floor)


def _samples(
    matrix: Array, limits: Limits, block: Block, timed: bool, seed: int, count: int, sweeps: int = 1
) -> Sampled:
    chain, model = (
        _Chain(matrix, limits, block, timed, seed),
        Autoregression(block["weights"], block["level"]),
    )
    if model.weights.shape[1:] != (matrix.shape[1],) * 2:
        raise ValueError("The saved model is damaged: its censored model has the wrong shape")
    chain.advance(model, _BURN_IN, True)
    found = np.array(
        [chain.advance(model, sweeps, k * sweeps % _SWEEPS_PER_REDRAW == 0) for k in range(count)]
    )
    low, high = (each[chain.where] for each in limits)
    reach = np.abs(np.nan_to_num(chain.limits, posinf=0, neginf=0)).max(axis=1, initial=0)
    values = _back(np.clip(found, -reach - _FARTHEST, reach + _FARTHEST), chain.where[1], block)
    nearer = np.where(values - low < high - values, low, high)
    values = np.where((values > low) & (values < high), nearer, values)  # mends rounding
    return Sampled(chain.where, values, nearer, block["floor"][chain.where[1]])


def _test(matrix: Array, limits: Limits, power: float, timed: bool, seed: int) -> float:
    """Move the limits inwards. Return the ranked probability score on what that hides.

    What lies beyond the real limits is known only that far, so the samples are cut off there too.
    """
    nearer, gaps = list(limits), np.isnan(matrix)
    for side, sign in enumerate((1, -1)):
        shares = np.mean(gaps & np.isfinite(limits[side]), axis=0)
        edges = sign * np.array(
            [
                np.nanquantile(sign * x, np.clip(s, *_TEST_SHARE)) if s else -np.inf
                for x, s in zip(matrix.T, shares, strict=True)
            ]
        )
        lost = np.where(gaps, np.isfinite(limits[side]), sign * matrix < sign * edges)
        nearer[side] = np.where(lost, edges, -sign * np.inf)
    moved = nearer[0], nearer[1]
    rest = np.where(is_limited(moved), np.nan, matrix)
    found = _samples(rest, moved, _learn(rest, moved, power, timed, seed), timed, seed, _SAMPLES[0])
    (low, high), truth = (each[found.where] for each in limits), matrix[found.where]
    truth = np.where(np.isnan(truth), np.where(np.isfinite(low), low, high), truth)
    known, units = np.isinf(low) | np.isinf(high), levels(matrix)[2][found.where[1]]
    values = np.clip(found.doubted(seed), low, high)
    apart = np.abs(values - np.roll(values, len(values) // 2, axis=0))
    return float(np.sum(known * (np.abs(values - truth) - apart / 2) / units))


class Tails(NamedTuple):
    """Censored entries: their flat positions, and one row of values for each sample."""

    positions: Array
    samples: Array

    def put(self, tensor: Array, values: Array) -> Array:
        tensor.reshape(-1)[self.positions] = values
        return tensor

    @property
    def mean(self) -> Array:
        return self.samples.mean(axis=0)


def learn(data: Observations, axes: Axes, limits: Limits, seed: int) -> list[Block]:
    """Return the models of the blocks of series that have a limit, as plain values."""
    matrix = _columns(data.dense(), axes, data.shape).astype(float)
    low, high = (_columns(each, axes, data.shape) for each in limits)
    live, blocks = np.flatnonzero(np.count_nonzero(~np.isnan(matrix), axis=0) > 1), []
    _, mean, spread = levels(matrix[:, live])
    for own in (
        live[group(((matrix[:, live] - mean) / spread).T, None, _LARGEST_BLOCK)]
        if len(live)
        else ()
    ):
        part, bounds = matrix[:, own], (low[:, own], high[:, own])
        if is_limited(bounds).any():
            powers = _POWERS if (np.nanmin(part, axis=0) >= 0).any() else _POWERS[:1]
            power = min(powers, key=lambda p: _test(part, bounds, p, axes.timed, seed))
            blocks.append(_learn(part, bounds, power, axes.timed, seed) | {"series": own})
    return blocks


def tails(
    blocks: list[Block], data: Observations, axes: Axes, limits: Limits, seed: int, draws: int = 0
) -> Tails:
    """Sample the censored entries: enough for their means and quantiles, or some ``draws``."""
    matrix = _columns(data.dense(), axes, data.shape).astype(float)
    low, high = (_columns(each, axes, data.shape) for each in limits)
    places = _columns(np.arange(data.size).reshape(data.shape), axes, data.shape)
    left = np.isnan(matrix) & is_limited((low, high))
    count = draws or int(np.clip(_MOST_VALUES / (left.sum() or 1), *_SAMPLES))
    positions, samples = [], []
    for block in blocks:
        own, sweeps = block["series"], _SWEEPS_PER_REDRAW if draws else 2
        bounds = low[:, own], high[:, own]
        found = _samples(matrix[:, own], bounds, block, axes.timed, seed, count, sweeps)
        (times, series), values = found.where, found.doubted(seed)
        new = left[times, own[series]]
        left[times, own[series]] = False
        positions.append(places[times, own[series]][new])
        samples.append(values[:, new])
    # A series with nothing observed has no model. It is spread from zero to a positive lower limit,
    # or else put at its limit.
    spread = np.random.default_rng(seed).random((count, np.count_nonzero(left)))
    bare = np.where(np.isfinite(low[left]), low[left], high[left])
    samples.append(bare * np.where(low[left] > 0, spread, 1))
    return Tails(np.concatenate([*positions, places[left]]), np.hstack(samples))
