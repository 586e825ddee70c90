"""Weights for an average of fills, from their errors."""

import numpy as np

from pymanopt_tt.linalg import Array

_NORMAL_MEDIAN = 0.6745
_CLASS_RATIO = 6  # between the sizes of gaps in one class
_CLASS_SHARE = 0.1  # of the entries; a smaller class sets no standard
_HARDER = 1.2
_PICKS = 24
_MOST_SHARE = 0.05  # of the squared error, for one gap; or four times its even share
_TEMPERING_ROUNDS = 8
_CAUTION = 1.0  # the ridge on the weights, times the effective number of gaps
_RIDGE = 1e-6  # of the diagonal; equal fills then share their weight
_ROUNDING = 1e-9
_PIVOTS = 50  # for each fill. A few are the rule, and this only ends a cycle caused by rounding


def robust_spread(errors: Array) -> float:
    """Return the standard deviation that normal errors of this median size would have."""
    sizes = np.abs(errors)
    return float(np.median(sizes) / _NORMAL_MEDIAN or sizes.mean())


def caution(squares: Array, gaps: Array) -> float:
    """Return the share by which to raise a Gram matrix's diagonal before weights are found.

    That pulls them towards an even average, which beats weights tuned on a few gaps. A few
    large errors count as fewer gaps than many equal ones.
    """
    by_gap = np.bincount(gaps, squares / (squares.max() or 1))
    return _CAUTION * float(by_gap @ by_gap / (by_gap.sum() ** 2 or 1))


def tempering(errors: Array, gaps: Array, share: float = _MOST_SHARE) -> Array:
    """Return a factor for each error that keeps any one gap from deciding a comparison.

    A freak event among few gaps would otherwise have every setting tuned to it.
    """
    squares = np.bincount(gaps, np.square(errors / (np.abs(errors).max() or 1)))
    allowed = squares
    for _ in range(_TEMPERING_ROUNDS):
        allowed = np.minimum(squares, max(share, 4 / len(squares)) * allowed.sum())
    return np.sqrt(np.divide(allowed, squares, out=np.ones(len(squares)), where=allowed > 0))[gaps]


def size_classes(gaps: Array) -> Array:
    """Return a class for each entry, by the size of its gap."""
    return (np.log(np.bincount(gaps)[gaps]) / np.log(_CLASS_RATIO)).astype(int)


def balancing(errors: Array, gaps: Array) -> Array:
    """Return a factor for each error that keeps hard gaps from deciding for the easy ones.

    Gaps are classed by size. A class with far larger errors than the easiest is scaled down.
    """
    classes = size_classes(gaps)
    counts = np.bincount(classes)
    sizes = np.sqrt(np.bincount(classes, np.square(errors)) / np.maximum(counts, 1))
    most = _HARDER * sizes[counts >= _CLASS_SHARE * len(errors)].min(initial=np.inf)
    return np.divide(most, sizes, out=np.ones(len(sizes)), where=(sizes > most) & (most > 0))[
        classes
    ]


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

    Up to its sum, w solves ``G w >= 1`` with equality where it is positive. Murty's pivoting
    finds that support: it moves the first fill that breaks a condition into it, or out of it.
    """
    count = grams.shape[-1]
    stack = grams.reshape(-1, count, count).astype(np.float64)
    diagonal = np.diagonal(stack, axis1=1, axis2=2)
    ridge = _RIDGE * diagonal + 1e-30
    scales = (diagonal + ridge) ** -0.5  # errors may differ by any factor
    stack = (stack + ridge[..., None] * np.eye(count)) * scales[:, None] * scales[..., None]
    weights, used = np.zeros(scales.shape), np.ones(scales.shape, bool)
    unsolved = np.arange(len(stack))
    for _ in range(_PIVOTS * count):
        gram, support, ones = stack[unsolved], used[unsolved], scales[unsolved]
        restricted = np.where(support[:, None] & support[..., None], gram, np.eye(count))
        weights[unsolved] = found = np.linalg.solve(restricted, (ones * support)[..., None])[..., 0]
        slopes = (gram @ found[..., None])[..., 0]
        broken = np.where(support, found < 0, slopes < (1 - _ROUNDING) * ones)
        unsolved, broken = unsolved[broken.any(axis=1)], broken[broken.any(axis=1)]
        if not len(unsolved):
            break
        used[unsolved, broken.argmax(axis=1)] ^= True
    weights = np.maximum(weights, 0) * scales
    return (weights / weights.sum(axis=1, keepdims=True)).reshape(grams.shape[:-1])
