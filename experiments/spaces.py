"""Each method's settings: where a search starts, and the ladders that it may climb.

The ladders reach far beyond any winner, and a search only visits the part that it needs. The
starts are near the winners on the published data, which saves time and decides nothing else.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from experiments.tuning import Ladder, Space

Spaces = dict[str, Space]


def decades(low: int, high: int, digits: Sequence[int] = (1, 2, 5)) -> list[float]:
    return [float(f"{digit}e{power}") for power in range(low, high + 1) for digit in digits]


def choice(*values: Any) -> Ladder:
    return Ladder(values, (True, True))


def counts(*values: Any) -> Ladder:
    """Return a ladder whose first value is the least possible."""
    return Ladder(values, (True, False))


FINE, COARSE = Ladder(decades(-8, 4)), Ladder(decades(-6, 4, (1, 3)))
WEIGHTS = counts(0.0, *COARSE.values)
RANKS = counts(1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
RING_RANKS = counts(1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38)
# VKBTR prunes, so a higher rank always gains a little, and each rung here triples its cost.
PRUNED_RANKS = replace(RING_RANKS, gain=0.01)
LANDMARKS = Ladder([8, 12, 18, 25, 35, 50, 70, 100, 150, 220, 330, 500])
_MODEL_MOVES = [("alpha",), ("rank_u", "rank_v"), ("n_landmarks",), ("rank_u",), ("rank_v",)]


def _model(splits: Sequence[int], screen: int, **start: Any) -> Space:
    """The first split is the start's. Each other is a branch, with a λ of its own."""
    return Space(
        {"hadamard": (1, 1), "split": splits[0], **start},
        {"alpha": FINE, "rank_u": RANKS, "rank_v": RANKS, "n_landmarks": LANDMARKS},
        _MODEL_MOVES,
        ("alpha",),
        [{"split": split} for split in splits[1:]],
        {"max_iter": screen},
    )


def _baseline(retuned: str = "", branches: Sequence[Any] = (), **settings: Any) -> Space:
    """A setting is a value, or a pair of its start and its ladder."""
    pairs = {name: each for name, each in settings.items() if isinstance(each, tuple)}
    start = settings | {name: each[0] for name, each in pairs.items()}
    ladders = {name: each[1] for name, each in pairs.items()}
    return Space(start, ladders, retuned=tuple(retuned.split()), branches=branches)


_SHARES = counts(0.0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.7)
_EITHER = choice(False, True)
_SHARED = {
    "impute": _baseline(effort="fast"),
    "untuned": _baseline(),
    "mean": _baseline(),
    "interpolation": _baseline(),
    "smoother": _baseline("width", width=(6, RANKS)),
}

FLOWS: Spaces = _SHARED | {
    "krettah-1": _model((1, 2), 150, alpha=0.2, rank_u=24, rank_v=24, n_landmarks=50),
    "krettah-6": replace(
        _model((1,), 150, alpha=0.5, rank_u=12, rank_v=12, n_landmarks=50),
        branches=[{"rank_u": 3, "rank_v": 3}],  # no climb gets here: from 8 up the error is level
    ),
    "rttc": _baseline("rank", rank=(3, RANKS), last_rank=(2, RANKS)),
    "ncp": _baseline("weight", weight=(1.0, COARSE), rank=(32, RANKS), length=(10.0, COARSE)),
    "vkbtr": _baseline(time_rank=(5, PRUNED_RANKS), rank=(5, PRUNED_RANKS), width=(10.0, COARSE)),
    "sttc": _baseline(
        "smoothing", smoothing=(1.0, COARSE), rank=(5, RING_RANKS), outlier=(30.0, COARSE)
    ),
    "ps": _baseline("time", time=(3.0, COARSE), space=(0.01, WEIGHTS)),
    "s-var": _baseline(
        "order",
        order=(6, RANKS),
        hops=(1, counts(0, 1, 2, 3, 4, 6)),
        step=(1.0, Ladder([0.03, 0.1, 0.3, 0.6, 1.0, 1.5, 2.0], (False, True))),
        memory=(0.99, counts(0.0, 0.5, 0.9, 0.97, 0.99, 0.997, 0.999, 0.9999)),
        smoothing=(0.0, counts(0.0, 0.01, 0.1, 0.5, 2.0, 10.0)),
    ),
    "hodgenet": _baseline(
        rate=(3e-3, COARSE),
        depth=(5, counts(2, 3, 5, 7, 10, 14)),
        per_edge=(True, _EITHER),
        line_graph=(True, _EITHER),
        centred=(True, _EITHER),
    ),
    "ppca": _baseline("rank", rank=(8, RANKS), axis=(0, choice(0, 1))),
    "lrtc-tnn": _baseline(
        truncation=(0.03, _SHARES), centred=(False, _EITHER), dtype="float32", steps=400
    ),
}

# The errors on fMRI are under 2%, so the baselines stop by the paper's ε there, and not at 1e-3.
FMRI: Spaces = _SHARED | {
    "krettah-1": replace(
        _model((3, 2, 1), 100, alpha=0.02, rank_u=48, rank_v=48, n_landmarks=70),
        resized=("rank_v", "rank_u"),  # the error is far more sensitive to them than on flows
    ),
    "rttc": _baseline(
        "rank last_rank", rank=(24, RANKS), last_rank=(8, RANKS), tol=1e-4, steps=1000
    ),
    "ncp": _baseline(
        "weight", weight=(0.003, COARSE), rank=(96, RANKS), length=(10.0, COARSE), tol=1e-4
    ),
    "vkbtr": _baseline(
        time_rank=(10, PRUNED_RANKS), rank=(12, PRUNED_RANKS), width=(10.0, COARSE), tol=1e-4
    ),
    "ppca": _baseline("rank", rank=(16, RANKS), axis=3, tol=1e-4),
    "lrtc-tnn": _baseline(
        truncation=(0.2, _SHARES), centred=(True, _EITHER), dtype="float32", steps=400
    ),
}

# VKBTR's settings in the script that the paper's first author has for flows.
AUTHORS_RING = {"rank": (7, 8, 15), "time_rank": None, "width": 10.0}
