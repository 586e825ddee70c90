"""The figures' data sets by name, and the paper's ways of sampling them."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from experiments.baselines.problem import Problem
from experiments.datasets.sources import cache_folder, locate
from experiments.datasets.synthetic import from_model
from experiments.datasets.traffic import Network, simulate, small_town
from krettah import read_graph
from krettah.core.atomic import replacing
from krettah.formats.dataset import ReadOptions
from krettah.formats.endings import read
from pymanopt_tt.linalg import Array

TITLES = {
    "ema": "Eastern Massachusetts",
    "bf": "Berlin-Friedrichshain",
    "studyforrest": "fMRI, unsmoothed",
    "studyforrest-smooth": "fMRI, smoothed",
    "studyforrest-block": "fMRI block, unsmoothed",
    "studyforrest-smooth-block": "fMRI block, smoothed",
    "model-sparse": "From the model, V sparse",
    "model-dense": "From the model, V dense",
    "town": "A made-up town",
    "village": "A made-up village",
    "blobs": "Made-up fMRI",
}
_ROADS = {  # the files' stem, time steps, runs, metres per unit of length, share of the demand
    "ema": ("EMA", 400, 7, 1609.34, 0.35),
    "bf": ("friedrichshain-center", 350, 8, 1.0, 0.7),
}
# Counts of single vehicles over five minutes. Platoons of five over two minutes are mostly noise.
_INTERVAL = 300
# The middle of the brain. On more voxels VKBTR's best ranks, and their cost, are out of reach.
_BLOCK = (slice(35, 45), slice(35, 45), slice(15, 21))
_VOXEL = (3.0, 3.0, 3.3)  # mm
_SMOOTHING = 5 / np.sqrt(8 * np.log(2))  # COBRE's 5 mm at half the maximum, as a deviation


@dataclass(frozen=True)
class Truth:
    """A complete tensor. Flows have edges along axis 0; fMRI has none."""

    values: Array
    time_axis: Any
    edges: Any = None

    def sample(self, ratio: float, seed: int) -> Problem:
        """Observe ceil(ratio * edges) edges at each instant, or else entries at random."""
        draws = np.random.default_rng(seed).random(self.values.shape)
        if self.edges is None:
            seen = draws < ratio
        else:
            count = int(np.ceil(round(ratio * len(draws), 9)))
            seen = draws <= np.sort(draws, axis=0)[count - 1]
        return Problem(np.where(seen, self.values, np.nan), self.time_axis, self.edges)


def title(name: str, short: bool = False) -> str:
    if short and name in _ROADS:
        return name.upper()
    return TITLES.get(name, f"fMRI: {Path(name).name}")


def tntp_network(roads: Path, trips: Path, metres: float, share: float) -> Network:
    rows = [line.split() for line in roads.read_text().splitlines() if re.match(r"\s*\d", line)]
    lengths = [max(float(row[3]) * metres, 60.0) for row in rows]
    speeds = [27.0 if length > 2000 else 14.0 for length in lengths]
    lanes = [int(np.clip(round(float(row[2]) / 1800), 1, 4)) for row in rows]
    demand = {}
    for origin, listed in re.findall(r"Origin\s+(\d+)([^O]*)", trips.read_text()):
        for destination, count in re.findall(r"(\d+)\s*:\s*([\d.]+)", listed):
            if float(count) and origin != destination:
                demand[int(origin), int(destination)] = share * float(count)
    edges: Any = read_graph(roads)
    return Network(edges, lengths, speeds, lanes, demand)


def _road_flows(name: str, n_jobs: int = 1) -> Truth:
    stem, steps, runs, metres, share = _ROADS[name]
    path = cache_folder() / f"{name}-{steps}x{runs}-{_INTERVAL}s.npz"
    if not path.exists():
        roads, trips = (locate(f"networks/{stem}_{part}.tntp") for part in ("net", "trips"))
        network = tntp_network(roads, trips, metres, share)
        flows = simulate(network, steps, runs, _INTERVAL, platoon=1, n_jobs=n_jobs)
        with replacing(path, overwrite=True) as temporary:
            np.savez_compressed(temporary, flows=flows, edges=network.edges)
    with np.load(path) as stored:
        return Truth(stored["flows"].astype(float), 1, stored["edges"])


def _blobs() -> Array:
    rng = np.random.default_rng(0)
    maps = ndimage.gaussian_filter(rng.standard_normal((8, 8, 6, 4)), (1, 1, 1, 0))
    courses = ndimage.gaussian_filter1d(rng.standard_normal((3, 24)), 1)
    return 100 * (1 + maps[..., :1] + maps[..., 1:] @ courses) + rng.standard_normal((8, 8, 6, 24))


@lru_cache(maxsize=6)
def load(name: str) -> Truth:
    """Return a data set named in `TITLES`, or the 4D NIfTI file at that path."""
    if name in _ROADS:
        return _road_flows(name)
    if name in ("town", "village"):
        network = small_town(4 if name == "town" else 3)
        return Truth(simulate(network, 30, 3, seconds=240).astype(float), 1, network.edges)
    if name == "blobs":
        return Truth(_blobs(), 3)
    if name in ("model-sparse", "model-dense"):
        return Truth(from_model(name == "model-sparse"), None)
    path = locate("studyforrest_bold.nii.gz") if name in TITLES else Path(name)
    values = read(path, ReadOptions()).values.astype(float, copy=False)
    if values.ndim != 4 or np.isnan(values).any():
        raise ValueError(f"{path} must be a 4D image with no NaN; its shape is {values.shape}")
    if name in TITLES and "smooth" in name:
        values = ndimage.gaussian_filter(values, (*(_SMOOTHING / size for size in _VOXEL), 0))
    return Truth(values[_BLOCK].copy() if name in TITLES and "block" in name else values, 3)


def prepare(name: str, n_jobs: int) -> None:
    """Simulate or download a data set if that is still to do, and check that it can be read."""
    if name in _ROADS:
        _road_flows(name, n_jobs)
    load(name)
