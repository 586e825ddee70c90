"""Telling the tensor that was fitted from another of its shape, without keeping its values."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from krettah.core.baselines import simple_fills
from krettah.core.observations import Observations
from pymanopt_tt.linalg import Array

Predict = Callable[[Array], Array]

_SAMPLE = 4096
_FEWEST_SHARED = 10
_SLACK = 1.1  # a sample of the same entries has the same misfit, within this and three errors


def digest(data: Observations) -> str:
    found = hashlib.sha256(repr(data.shape).encode())
    found.update(data.positions.data)
    found.update(data.values.data)
    return found.hexdigest()


def _sample(data: Observations) -> Observations:
    count = min(len(data), _SAMPLE)
    return data.subset(np.sort(np.random.default_rng(0).choice(len(data), count, replace=False)))


def _misfits(data: Observations, predict: Predict) -> Array:
    return np.abs(predict(data.positions) - data.values)


@dataclass(frozen=True)
class Recognition:
    """What is remembered of the fitted entries.

    Attributes:
        digest: Of them all; empty for a model of format version 1.
        positions: Of a sample.
        misfit: The model's mean absolute residual there.
    """

    digest: str
    positions: Array
    misfit: float

    @classmethod
    def of(cls, data: Observations, predict: Predict) -> "Recognition":
        sample = _sample(data)
        return cls(digest(data), sample.positions, float(_misfits(sample, predict).mean()))

    def is_same_tensor(self, data: Observations, predict: Predict) -> bool:
        """Say whether entries of the fitted shape belong to the fitted tensor.

        They do if the model fits those that it was fitted to as closely as it did then. Where
        too few are shared to tell, it must fit them better than their own means do.
        """
        if digest(data) == self.digest:
            return True
        found = np.searchsorted(data.positions, self.positions).clip(max=len(data) - 1)
        shared = data.subset(found[data.positions[found] == self.positions])
        if len(shared) >= _FEWEST_SHARED:
            slack = _SLACK + 3 * np.sqrt(1 / len(shared) - 1 / len(self.positions))
            return bool(_misfits(shared, predict).mean() <= slack * self.misfit)
        sample = _sample(data)
        means = simple_fills(data, sample.positions, None)["slice mean"]
        rounding = 1e-6 * np.abs(sample.values).max()
        return bool(
            _misfits(sample, predict).mean() <= np.abs(means - sample.values).mean() + rounding
        )
