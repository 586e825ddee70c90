"""The distribution of each filled value: its quantiles, and draws from it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from krettah.combine.spread import SCORES, learn_spread
from krettah.data.gaps import strata
from krettah.data.observations import Observations
from krettah.ensemble import budget
from krettah.ensemble.ensemble import Ensemble
from krettah.ensemble.filling import Combination
from krettah.local.kernel import learn
from krettah.local.layout import candidate_layouts
from pymanopt_tt.linalg import Array

_DRAW_WORK = 2.0  # that a local kernel learned for the draws alone may take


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


def combination_of(ensemble: Ensemble) -> Combination:
    if ensemble.combination is None:
        raise ValueError(
            "This model holds no calibration of its errors: it was saved by an earlier release or "
            "as a checkpoint, or its data was too sparse or too large to form. Fit it again"
        )
    return ensemble.combination


def distribution(
    ensemble: Ensemble,
    data: Observations,
    changed: Collection[int],
    threads: int,
    fill: Array | None = None,
) -> Distribution:
    """Return the distribution about ``fill``, or else about the fill that is made on the way."""
    combination, sizes = combination_of(ensemble), np.zeros(data.shape, data.values.dtype)
    centre = ensemble.combined(data, ensemble.ingredients(data, changed, threads), sizes)
    return Distribution(
        centre if fill is None else data.paste(fill),
        sizes,
        combination.combiner.quantiles,
        ensemble.floor(data),
    )


def _normal_sizes(noise: Array, rng: np.random.Generator) -> Array:
    """Give the noise the sizes of a standard normal sample, keeping their order and the signs."""
    sizes = np.empty(len(noise))
    sizes[np.argsort(np.abs(noise))] = np.sort(np.abs(rng.standard_normal(len(noise))))
    return np.copysign(sizes, noise)


def correlated_scores(
    ensemble: Ensemble, data: Observations, count: int, seed: int, threads: int
) -> Iterator[Array]:
    """Yield tensors of standard normal scores, correlated in the gaps as the errors are there.

    Each is a local kernel's draw less its mean, brought to unit size.
    """
    combination = combination_of(ensemble)
    axes, seen = combination.axes, data.mask()
    kernels = [
        each for each in combination.kernels if each.layout.joined == tuple(axes.within[:-1])
    ]
    layout = kernels[-1].layout if kernels else candidate_layouts(data.shape, axes)[0]
    schedule = budget.affordable_schedule(layout, data.shape, _DRAW_WORK)
    gaps = np.flatnonzero(~seen)
    series, classes = axes.locate(gaps, data.shape)[0], strata(seen, axes).reshape(-1)[gaps]
    places, rng = layout.locate(gaps, data.shape), np.random.default_rng(seed)
    kernel = kernels[-1] if kernels else learn(data, layout, schedule, seed, threads=threads)[0]
    mean = kernel.fill(data, schedule.mean_steps, threads).series.reshape(-1)[places]
    for _ in range(count):
        scores = np.zeros(data.size, np.float32)
        if len(gaps):
            draw = kernel.fill(data, schedule.mean_steps, threads, int(rng.integers(2**31)))
            noise = draw.series.reshape(-1)[places] - mean
            noise = np.where(np.isnan(noise), rng.standard_normal(len(gaps)), noise)
            spread = learn_spread(noise, series, classes, len(combination.levels.scale))
            scores[gaps] = _normal_sizes(noise / spread(series, classes), rng)
        yield scores.reshape(data.shape)
