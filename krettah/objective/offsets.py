"""The data term with each row's offset minimised out.

A row's observed mean is off by the mean of the signal at the entries that happened to be seen,
which matters where rows have few. The best correction has a closed form for any model, so it
needs no place on the manifold; and at a minimum, it drops out of the gradient.
"""

from dataclasses import replace
from math import prod

import numpy as np

from krettah.data.scaling import Scaling
from krettah.objective.fidelity import Fidelity
from krettah.objective.terms import Pair
from pymanopt_tt.linalg import Array, dot

_RIDGE = 0.3  # on the corrections, in units of one observed entry


class FreeOffsets:
    """``min over b`` of the data term at ``X + b q'``, plus a small ridge on b.

    ``q`` is what a constant looks like once the columns have been scaled. The scaling's offset
    and first scale must be per row, and its other scales per column.
    """

    def __init__(self, fidelity: Fidelity, scaling: Scaling, split: int) -> None:
        self._fidelity, self._scaling = fidelity, scaling
        columns = (*[1] * split, *fidelity.data.shape[split:])
        constant = np.broadcast_to(1 / prod(scaling.scales[1:]), columns).reshape(-1, 1)
        self._probes = Pair(
            np.ones((fidelity.rows, 1), fidelity.dtype), constant.astype(fidelity.dtype)
        )
        self._weights = (
            fidelity.differentiate(self._probes, self._probes, self._probes).left + _RIDGE
        )
        self._last: tuple[Pair, Array] | None = None

    def _corrections(self, model: Pair) -> Array:
        if self._last is None or self._last[0] is not model:
            self._last = (
                model,
                -self._fidelity.evaluate(model, self._probes)[1].left / self._weights,
            )
        return self._last[1]

    def _shifted(self, model: Pair, corrections: Array) -> Pair:
        return Pair.join([model, Pair(corrections, self._probes.right)])

    def evaluate(self, model: Pair, probes: Pair) -> tuple[float, Pair]:
        corrections = self._corrections(model)
        value, products = self._fidelity.evaluate(self._shifted(model, corrections), probes)
        return value + _RIDGE * dot(corrections, corrections) / 2, products

    def differentiate(self, model: Pair, change: Pair, probes: Pair) -> Pair:
        moves = -self._fidelity.differentiate(model, change, self._probes).left / self._weights
        return self._fidelity.differentiate(model, self._shifted(change, moves), probes)

    def scaling(self, model: Pair) -> Scaling:
        """Return the scaling with this model's corrections added to its offsets."""
        scale = self._scaling.scales[0]
        moves = scale * self._corrections(model).reshape(scale.shape)
        return replace(self._scaling, offset=self._scaling.offset + moves)
