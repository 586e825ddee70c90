"""How much each profile runs: its data, sampling ratios, runs and grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from sklearn.model_selection import ParameterGrid

Settings = dict[str, Any]
Grids = dict[str, dict[str, Sequence[Any]]]


@dataclass(frozen=True)
class Profile:
    """A size of the experiments.

    Attributes:
        depth_ratios: The sampling ratios over which (P, Q) are compared.
        grids: Each method's settings, as lists of values to combine.
        fmri_grids: The lists that differ on fMRI.
        sweeps: The values swept in the figures of bandwidths, ranks, ridges and priors.
    """

    name: str
    fmri: tuple[str, ...]
    networks: tuple[str, ...]
    ratios: tuple[float, ...]
    runs: int
    depth_ratios: tuple[float, ...]
    depths: tuple[tuple[int, int], ...]
    grids: Grids
    fmri_grids: Grids
    sweeps: dict[str, Sequence[Any]]

    @property
    def datasets(self) -> tuple[str, ...]:
        return self.fmri + self.networks

    @property
    def middle_ratio(self) -> float:
        return self.ratios[len(self.ratios) // 2]

    def grid(self, method: str, dataset: str, **changes: Sequence[Any]) -> list[Settings]:
        special = self.fmri_grids.get(method, {}) if dataset in self.fmri else {}
        return list(ParameterGrid({**self.grids.get(method, {}), **special, **changes}))


def _pairs(*ranks: int) -> list[tuple[int, int]]:
    return [(rank, rank) for rank in ranks]


def _written(max_iter: int, **lists: Sequence[Any]) -> dict[str, Sequence[Any]]:
    # Armijo's rule rejects nearly all longer steps on raw counts, and trying them costs time.
    base: Settings = {
        "split": [1],
        "hadamard": [(1, 2)],
        "first_step": [2.0**-10],
        "dtype": ["float32"],
    }
    return {**base, "max_iter": [max_iter], **lists}


QUICK = Profile(
    "quick",
    fmri=("blobs",),
    networks=("town", "village"),
    ratios=(0.3, 0.5),
    runs=2,
    depth_ratios=(0.5,),
    depths=((1, 1), (1, 2), (2, 2)),
    grids={
        "impute": {"effort": ["fast"]},
        "krettah-1": _written(15, n_landmarks=[12], ranks=_pairs(2, 6), alpha=[0.1]),
        "krettah-6": _written(5, n_landmarks=[12], ranks=_pairs(2), alpha=[0.1]),
        "rttc": {"rank": [1, 2]},
        "ncp": {"rank": [4], "weight": [0.1, 1.0], "steps": [8]},
        "vkbtr": {"rank": [2, 3], "steps": [8]},
        "sttc": {"rank": [2, 3], "smoothing": [1.0], "steps": [8]},
        "ps": {"space": [0.1], "time": [0.3, 3.0]},
        "s-var": {"order": [1, 3]},
        "hodgenet": {"depth": [2, 4], "steps": [30]},
        "smoother": {"width": [1.0, 3.0]},
        "ppca": {"rank": [2, 4], "axis": [1]},
        "lrtc-tnn": {"truncation": [0.05, 0.2]},
        "cp": {"rank": [2, 4], "steps": [30]},
    },
    fmri_grids={"krettah-1": {"split": [2]}, "ppca": {"axis": [3]}},
    sweeps={
        "bandwidth": [0.1, 1.0],
        "rank": [2, 4],
        "rank_landmarks": [12],
        "alpha": [0.01, 1.0, 100.0, 1e3],
        "prior": [1e-3, 1e-1],
    },
)

DEFAULT = Profile(
    "default",
    fmri=("studyforrest-block",),
    networks=("ema", "bf"),
    ratios=(0.1, 0.3, 0.5),
    runs=3,
    depth_ratios=(0.3,),
    depths=((1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 3)),
    grids={
        "impute": {"effort": ["fast"]},
        "krettah-1": _written(100, n_landmarks=[70], ranks=_pairs(8, 24, 64), alpha=[0.1, 100.0]),
        "krettah-6": _written(100, n_landmarks=[50], ranks=_pairs(3, 8, 16), alpha=[0.1, 100.0]),
        "rttc": {"rank": [2, 3, 6, 12]},
        "ncp": {"rank": [12, 40], "weight": [0.3, 3.0, 12.0], "steps": [12]},
        "vkbtr": {"rank": [3, 6], "length": [3.0, 15.0], "steps": [12]},
        "sttc": {"rank": [3, 6], "smoothing": [0.3, 5.0, 30.0], "steps": [12]},
        "ps": {"space": [0.01, 1.0], "time": [0.3, 20.0, 80.0]},
        "s-var": {"order": [2, 6, 16]},
        "hodgenet": {"depth": [2, 5, 10]},
        "smoother": {"width": [1.0, 3.0, 6.0, 12.0, 24.0]},
        "ppca": {"rank": [2, 4, 12, 32], "axis": [0, 1], "steps": [15]},
        "lrtc-tnn": {"truncation": [0.003, 0.03], "steps": [120]},
        "cp": {"rank": [3, 8, 20, 50]},
    },
    fmri_grids={
        "krettah-1": {"split": [2, 3], "alpha": [0.1], "first_step": [2.0**-11], "max_iter": [100]},
        "rttc": {"rank": [12, 24, 48]},
        "ncp": {"rank": [80, 160], "weight": [3e-2]},
        "vkbtr": {"rank": [8, 11], "length": [15.0]},
        "ppca": {"rank": [4, 8, 16, 32], "axis": [3]},
        "lrtc-tnn": {"truncation": [0.05, 0.3], "steps": [200]},
        "cp": {"rank": [50, 120]},
    },
    sweeps={
        "bandwidth": [0.01, 0.1, 1.0, 10.0],
        "rank": [8, 16, 32, 64],
        "rank_landmarks": [100],
        "alpha": [0.01, 0.1, 1.0, 10.0, 100.0, 300.0, 1e3, 3e3, 1e4],
        "prior": [1e-4, 1e-3, 1e-2, 1e-1, 1.0],
    },
)

_RANKS = [8 * k for k in range(1, 13)]
_PAPER_GRID = _written(
    1000,
    n_landmarks=[10 * k for k in range(5, 16)],
    ranks=list(product(_RANKS, _RANKS)),
    alpha=[0.1],
    first_step=[1.0],
    dtype=["float64"],
)
PAPER = Profile(
    "paper",
    fmri=("studyforrest",),
    networks=("ema", "bf"),
    ratios=(0.1, 0.2, 0.3, 0.4, 0.5),
    runs=10,
    depth_ratios=(0.1, 0.2, 0.3, 0.4, 0.5),
    depths=tuple(product((1, 2, 3), (1, 2, 3))),
    grids={
        "impute": {"effort": ["default"]},
        "krettah-1": _PAPER_GRID,
        "krettah-6": _PAPER_GRID,
        "rttc": {"rank": [2, 4, 6, *_RANKS], "steps": [20, 200]},
        "ncp": {
            "rank": _RANKS,
            "weight": [1e-3, 1e-2, 0.1, 1.0, 10.0],
            "length": [3.0, 10.0, 30.0],
        },
        "vkbtr": {"rank": [3, 5, 8, 12], "length": [1.0, 3.0, 10.0, 30.0], "steps": [50]},
        "sttc": {"rank": [3, 5, 8, 12], "smoothing": [0.03, 0.3, 3.0, 30.0], "outlier": [4, 8, 16]},
        "ps": {"space": [0.001, 0.01, 0.1, 1.0, 10.0], "time": [0.03, 0.3, 1.0, 3.0, 10.0, 30.0]},
        "s-var": {"order": [1, 2, 4, 8, 16, 32], "memory": [0.9, 0.99, 0.999]},
        "hodgenet": {"depth": [2, 5, 10, 20], "hidden": [8, 16, 32], "steps": [3000]},
        "smoother": {"width": [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0]},
        "ppca": {"rank": [2, 4, 8, 16, 32, 64], "axis": [0, 1]},
        "lrtc-tnn": {"truncation": [0.01, 0.03, 0.05, 0.1, 0.2, 0.3], "steps": [100, 200]},
        "cp": {"rank": [2, 4, *_RANKS], "steps": [100, 500]},
    },
    fmri_grids={"krettah-1": {"split": [1, 2, 3]}, "ppca": {"rank": [4, 8, 16, 32], "axis": [3]}},
    sweeps={
        "bandwidth": [0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0],
        "rank": _RANKS,
        "rank_landmarks": [100],
        "alpha": [10.0**k for k in range(-4, 5)],
        "prior": [10.0**k for k in range(-5, 1)],
    },
)
