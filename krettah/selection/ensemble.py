"""Fitted candidates, and their weighted average."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from krettah.selection.candidate import Candidate
from krettah.solver.model import Model
from pymanopt_tt.linalg import Array

_PICKS = 24


@dataclass(frozen=True)
class Member:
    """A fitted candidate.

    Attributes:
        gain: Multiplies the predictions; it undoes the bias that a power transform leaves.
        error: The NRMSE on the held-out entries.
    """

    candidate: Candidate
    model: Model
    gain: float
    error: float

    def predict(self, positions: Array) -> Array:
        layout = self.candidate.arrangement
        copies = self.model.predict(layout.positions(positions))
        return self.gain * copies.reshape(layout.lags, -1).mean(axis=0)


@dataclass(frozen=True)
class Ensemble:
    """A weighted average of members, optionally cut off at zero."""

    members: list[Member]
    weights: list[float]
    non_negative: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.members[0].candidate.arrangement.shape

    def _floored(self, values: Array) -> Array:
        return np.maximum(values, 0, out=values) if self.non_negative else values

    def predict(self, positions: Array) -> Array:
        return self._floored(np.dot(self.weights, [m.predict(positions) for m in self.members]))

    def reconstruct(self, dtype: Any) -> Array:
        total = None
        for member, weight in zip(self.members, self.weights, strict=True):
            part = member.candidate.arrangement.undo(member.model.reconstruct(dtype))
            part *= weight * member.gain
            total = np.ascontiguousarray(part) if total is None else np.add(total, part, out=total)
        assert total is not None
        return self._floored(total)


def blend(members: Sequence[Member], positions: Array, truth: Array, most: int) -> Ensemble:
    """Weight at most ``most`` members by greedy selection with replacement on held-out entries.

    The weights are multiples of one over the number of picks, which overfits less than least
    squares would (Caruana et al., "Ensemble selection from libraries of models", ICML 2004).
    """
    errors = np.array([member.predict(positions) - truth for member in members])
    errors /= np.abs(errors).max() or 1.0
    gram, counts = errors @ errors.T, np.zeros(len(members))
    best, least = counts, np.inf
    for pick in range(1, _PICKS + 1):
        losses = (counts @ gram @ counts + 2 * gram @ counts + np.diagonal(gram)) / pick**2
        if np.count_nonzero(counts) >= most:
            losses[counts == 0] = np.inf
        counts = counts + (np.arange(len(members)) == np.argmin(losses))
        if losses.min() < least:
            best, least = counts / pick, losses.min()
    order = [k for k in np.argsort(-best, kind="stable") if best[k]]
    return Ensemble([members[k] for k in order], [float(best[k]) for k in order])
