"""The distribution of each filled value: its quantiles, and draws from it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from krettah.core.gaps import strata
from krettah.core.task import Task
from krettah.ingredients.protocol import Ingredient
from krettah.stacking.spread import SCORES, learn_spread
from krettah.stacking.stack import SeriesFacts, Stack
from pymanopt_tt.linalg import Array

_COLLINEAR = 1e-4  # of the largest variance among similar series; a direction with less is rounding
_FEWEST_LINKED = 12  # series; fewer cannot tell a shortfall from chance
_LINK_ROUNDS, _LINK_SIGNIFICANCE = 3, 3.0
_LINK_SHARE = 0.5  # of a series' noise, at most
_ENTRIES_PER_TERM = 4  # a series with fewer has mostly learned from the others


@dataclass(frozen=True)
class Distribution:
    """Each entry is ``centre + size * error``, where the error has the tabulated quantiles.

    Attributes:
        sizes: Zero at the observed entries.
        floor: Each series' values are cut off there.
    """

    centre: Array
    sizes: Array
    quantiles: Array
    floor: Array

    def part(self, index: Any) -> "Distribution":
        centre, sizes = (np.ascontiguousarray(x[index]) for x in (self.centre, self.sizes))
        return replace(self, centre=centre, sizes=sizes)

    def at_scores(self, scores: Array | float) -> Array:
        """Return the quantiles that correspond to those of a standard normal distribution."""
        errors = np.interp(scores, SCORES, self.quantiles)
        return np.maximum(self.centre + self.sizes * errors, self.floor).astype(self.centre.dtype)

    def interval(self, level: float) -> tuple[Array, Array]:
        score = special.ndtri((1 + level) / 2)
        lower, upper = self.at_scores(-score), self.at_scores(score)
        return np.minimum(lower, self.centre), np.maximum(upper, self.centre)


def distribution(stack: Stack, task: Task, fill: Array | None = None) -> Distribution:
    """Return the distribution about ``fill``, or else about the fill that is made on the way."""
    data, quantiles = task.data, stack.calibration()[1].quantiles
    centre = stack.fill(task, sizes := np.zeros(data.shape, data.values.dtype))
    centre = centre if fill is None else data.paste(fill)
    return Distribution(centre, sizes, quantiles, stack.floor(data))


def _normal_sizes(noise: Array, rng: np.random.Generator) -> Array:
    """Give the noise the sizes of a standard normal sample, keeping their order and the signs."""
    sizes = np.empty(len(noise))
    sizes[np.argsort(np.abs(noise))] = np.sort(np.abs(rng.standard_normal(len(noise))))
    return np.copysign(sizes, noise)


class _ParameterNoise:
    """The part of the errors that comes from having learned on finite data.

    It is shared by all of a series' gaps, so it does not average out, and Rubin's rules need it
    to differ between draws. It is taken as that of a regression on the most similar series.
    """

    def __init__(self, filled: Array, similar: Array, counts: Array) -> None:
        values = filled - filled.mean(axis=1, keepdims=True)
        values /= np.abs(values).max(axis=1, keepdims=True) + np.finfo(values.dtype).tiny
        self._values, self._similar, width = values, similar, similar.shape[1]
        grams = np.empty((len(values), width, width))
        for a, b in zip(*np.triu_indices(width), strict=True):
            products = np.vecdot(values[similar[:, a]], values[similar[:, b]])
            grams[:, a, b] = grams[:, b, a] = products / values.shape[1]
        powers, directions = np.linalg.eigh(grams)
        present = powers > _COLLINEAR * powers[:, -1:] + np.finfo(np.float32).tiny
        self._whitening = directions * (present / np.sqrt(np.where(present, powers, 1)))[:, None]
        self._terms = 1 + present.sum(axis=1)
        self._counts = np.maximum(counts, _ENTRIES_PER_TERM * self._terms)

    def added_to(
        self, scores: Array, series: Array, times: Array, rng: np.random.Generator
    ) -> Array:
        """Return standard normal scores of which the due share is such noise."""
        level, scale, *rest = rng.standard_normal((2 + self._similar.shape[1], len(self._counts)))
        noise = level[series]
        for k, slopes in enumerate(np.einsum("sij,js->is", self._whitening, rest)):
            noise += slopes[series] * self._values[self._similar[series, k], times]
        own = np.sqrt(1 - self._terms / self._counts) * np.exp(scale / np.sqrt(2 * self._counts))
        return own[series] * scores + noise / np.sqrt(self._counts)[series]


def with_links(draw: Array, found: Distribution, facts: SeriesFacts) -> Array:
    """Move a draw's gaps to follow the similar series as closely as the observed entries do.

    A fill that is shrunk follows them too little, and noise does not mend that. The shortfall is
    one factor for all series, counts only beyond its standard errors, and is paid for with noise.
    """
    axes, levels = facts.axes, facts.levels
    if len(facts.similar) < _FEWEST_LINKED or not found.sizes.any():
        return draw
    unit, gaps = (levels.scale * levels.peak)[:, None], axes.as_matrix(found.sizes > 0)
    centre, first = (axes.as_matrix(x) / unit for x in (found.centre, draw))
    values, noise, moved = first, first - centre, np.zeros(gaps.shape)
    budget = _LINK_SHARE * np.sum(noise**2, axis=1, keepdims=True)
    for _ in range(_LINK_ROUNDS):
        centred = values - values.mean(axis=1, keepdims=True)
        others = centred[facts.similar]
        seen = others * ~gaps[:, None]
        grams = seen @ others.mT + np.eye(others.shape[1])
        line = (np.linalg.solve(grams, seen @ centred[..., None]).mT @ others)[:, 0] * gaps
        squares, lacks = np.vecdot(line, line), np.vecdot(line, line - centred)
        lack = lacks.sum() / (squares.sum() or 1)
        doubt = np.linalg.norm(lacks - lack * squares) / (squares.sum() or 1)
        if lack <= _LINK_SIGNIFICANCE * doubt:
            break
        moved += lack * line
        moved *= np.sqrt(budget / np.maximum(np.sum(moved**2, 1, keepdims=True), budget + 1e-300))
        gained = np.vecdot(moved, moved + 2 * (centre - centre.mean(axis=1, keepdims=True)))
        paid = np.clip(gained[:, None], 0, budget) * _LINK_SHARE / (budget + 1e-300)
        values = centre + moved + np.sqrt(1 - paid) * noise
    linked = draw + axes.from_matrix((values - first) * unit, draw.shape).astype(draw.dtype)
    return np.maximum(linked, found.floor)


def correlated_scores(
    stack: Stack, ingredients: Mapping[str, Ingredient], task: Task, fill: Array, count: int
) -> Iterator[Array]:
    """Yield tensors of standard normal scores, correlated in the gaps as the errors are there.

    Each is the noise of the heaviest of these ingredients that has any, brought to unit size, with
    `_ParameterNoise`.
    """
    facts, data, seen = stack.calibration()[0], task.data, task.data.mask()
    axes, gaps, rng = facts.axes, np.flatnonzero(~seen), np.random.default_rng(task.seed)
    (series, times), classes = axes.locate(gaps, data.shape), strata(seen, axes).reshape(-1)[gaps]
    counts = np.count_nonzero(axes.as_matrix(seen), axis=1)
    learning = _ParameterNoise(axes.as_matrix(fill), facts.similar, counts)
    states = {name: part.states for name, part in stack.parts.items()}
    shares = {name: part.share for name, part in stack.parts.items()}
    names = sorted(ingredients, key=lambda name: -shares.get(name, 0))
    offered = (ingredients[name].noise(task, states.get(name, ()), gaps) for name in names)
    draw = next(filter(None, offered))
    for _ in range(count):
        scores = np.zeros(data.size, np.float32)
        if len(gaps):
            noise = draw(int(rng.integers(2**31)))
            noise = np.where(np.isnan(noise), rng.standard_normal(len(gaps)), noise)
            spread = learn_spread(noise, series, classes, len(facts.levels.scale))
            noise = _normal_sizes(noise / spread(series, classes), rng)
            scores[gaps] = learning.added_to(noise, series, times, rng)
        yield scores.reshape(data.shape)
