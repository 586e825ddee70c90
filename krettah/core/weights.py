"""Weights for an average of fills, from their errors."""

from itertools import combinations

import numpy as np

from pymanopt_tt.linalg import Array

_PICKS = 24
_MOST_SHARE = 0.05  # of the squared error, for one gap; or four times its even share
_TEMPERING_ROUNDS = 8
_CAUTION = 1.0  # the ridge on the weights, times the effective number of gaps


def caution(squares: Array, gaps: Array) -> float:
    """Return the share by which to raise a Gram matrix's diagonal before weights are found.

    That pulls them towards an even average, which beats weights tuned on a few gaps. A few
    large errors count as fewer gaps than many equal ones.
    """
    by_gap = np.bincount(gaps, squares / (squares.max() or 1))
    return _CAUTION * float(by_gap @ by_gap / (by_gap.sum() ** 2 or 1))


def tempering(errors: Array, gaps: Array) -> Array:
    """Return a factor for each error that keeps any one gap from deciding a comparison.

    A freak event among few gaps would otherwise have every setting tuned to it.
    """
    squares = np.bincount(gaps, np.square(errors / (np.abs(errors).max() or 1)))
    allowed = squares
    for _ in range(_TEMPERING_ROUNDS):
        allowed = np.minimum(squares, max(_MOST_SHARE, 4 / len(squares)) * allowed.sum())
    return np.sqrt(np.divide(allowed, squares, out=np.ones(len(squares)), where=allowed > 0))[gaps]


def greedy_weights(errors: Array, gaps: Array, most: int) -> Array:
    """Weight at most ``most`` rows of errors by greedy selection with replacement.

    The weights are multiples of one over the number of picks, which overfits less than least
    squares would (Caruana et al., "Ensemble selection from libraries of models", ICML 2004).
    """
    errors = errors / (np.abs(errors).max(initial=0) or 1.0)
    gram, counts = (errors @ errors.T).astype(np.float64), np.zeros(len(errors))
    gram += np.diag(caution(errors[np.argmin(np.diagonal(gram))] ** 2, gaps) * np.diagonal(gram))
    best, least = counts, np.inf
    for pick in range(1, _PICKS + 1):
        losses = (counts @ gram @ counts + 2 * gram @ counts + np.diagonal(gram)) / pick**2
        if np.count_nonzero(counts) >= most:
            losses[counts == 0] = np.inf
        counts = counts + (np.arange(len(errors)) == np.argmin(losses))
        if losses.min() < least:
            best, least = counts / pick, losses.min()
    return best


def simplex_weights(grams: Array) -> Array:
    """Minimise ``w' G w`` over weights that are not negative and add up to 1, for a stack of G.

    There are few fills, so every support is tried. Ties go to the earlier fills.
    """
    count = grams.shape[-1]
    diagonal = np.diagonal(grams, axis1=-2, axis2=-1)
    grams = grams + (1e-6 * diagonal + 1e-30)[..., None] * np.eye(count)
    best, least = np.zeros(grams.shape[:-1]), np.full(grams.shape[:-2], np.inf)
    for size in range(1, count + 1):
        for support in map(list, combinations(range(count), size)):
            solved = np.linalg.solve(grams[..., support, :][..., support], np.ones(size))
            loss = 1 / solved.sum(axis=-1)
            weights = np.zeros_like(best)
            weights[..., support] = solved * loss[..., None]
            better = (solved >= 0).all(axis=-1) & (loss < least)
            best, least = np.where(better[..., None], weights, best), np.where(better, loss, least)
    return best
