"""Real data with real kinds of gaps.

A case is read from ``field/NAME.npz`` under KRETTAH_DATA if that exists, with the arrays
``truth``, ``observed`` and ``scored``. Otherwise it is built from its public source. Where the
record's own mask cannot be rebuilt from that source, one of the same kind is drawn.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from scipy.io import loadmat

from experiments.datasets.sources import locate
from experiments.extras import optional
from pymanopt_tt.linalg import Array

Masked = tuple[Array, Array, Array]  # the truth, and what is observed and what scored


def _hidden(truth: Array, hidden: Array) -> Masked:
    known = ~np.isnan(truth)
    return truth, known & ~hidden, known & hidden


def _runs(shape: tuple[int, ...], share: float, lengths: tuple[int, int], seed: int) -> Array:
    """Return a mask of runs along the last axis that cover this share."""
    rng, hidden = np.random.default_rng(seed), np.zeros(shape, bool)
    for row in hidden:
        while row.mean() < share:
            first = rng.integers(len(row))
            row[first : first + rng.integers(lengths[0], lengths[1] + 1)] = True
    return hidden


def _beijing() -> Masked:
    truth, given = (
        pd.read_csv(locate(f"pm25_{name}.txt"), index_col=0, parse_dates=True)
        for name in ("ground", "missing")
    )
    values, observed, scored = _hidden(truth.to_numpy(float).T, given.isna().to_numpy().T)
    return values, observed, scored & (truth.index.month % 3 == 0)


def _modis() -> Masked:
    table = optional("rdata").read_rda(locate("AllSatelliteTemps.RData"))["all.sat.temps"]
    truth, given = (
        table[name].to_numpy(float).reshape(300, 500) for name in ("TrueTemp", "MaskTemp")
    )
    return _hidden(truth, np.isnan(given))


def _water() -> Masked:
    truth = pd.read_excel(locate("InflowData.xlsx"), index_col=0).to_numpy(float).T
    scattered = np.random.default_rng(0).random(truth.shape) < 0.05
    return _hidden(truth, _runs(truth.shape, 0.14, (12, 48), 1) | scattered)


def _haxby() -> Masked:
    truth = nibabel.Nifti1Image.from_filename(locate("bold_1slice.nii.gz")).get_fdata()[:, :, 0]
    truth[~truth.any(axis=2)] = np.nan
    censored = np.random.default_rng(0).random(truth.shape[2]) < 0.15
    return _hidden(truth, np.broadcast_to(censored, truth.shape))


def _transformer(runs: bool) -> Masked:
    """Standardised on the first 60% of the time, and scored on the last 20%."""
    values = pd.read_csv(locate("ETTh1.csv"), index_col=0).to_numpy(float).T
    first = values[:, : int(0.6 * values.shape[1])]
    values = (values - first.mean(axis=1, keepdims=True)) / first.std(axis=1, keepdims=True)
    points = np.random.default_rng(0).random(values.shape) < 0.5
    truth, observed, scored = _hidden(
        values, _runs(values.shape, 0.5, (36, 36), 0) if runs else points
    )
    return truth, observed, scored & (np.arange(truth.shape[1]) >= 0.8 * truth.shape[1])


def _seattle() -> Masked:
    truth = loadmat(locate("sedata_amonth_matrix.mat"))["data_matrix"].astype(float)
    return _hidden(
        np.where(truth == 0, np.nan, truth), np.random.RandomState(6).rand(*truth.shape) <= 0.5
    )


def _guangzhou() -> Masked:
    truth = np.load(locate("guangzhou_speed.npy")).astype(float).transpose(1, 2, 0)[:50, :15]
    days = np.random.default_rng(0).random((*truth.shape[:2], 1)) < 0.5
    return _hidden(np.where(truth == 0, np.nan, truth), np.broadcast_to(days, truth.shape))


def _hangzhou(blackouts: bool) -> Masked:
    truth = loadmat(locate("hangzhou_tensor.mat"))["tensor"].astype(float, order="C")
    draws = np.random.RandomState(1000).rand
    if blackouts:  # of one hour, which is six steps
        kept = np.repeat(draws(truth[0].size // 6) > 0.3, 6).reshape(truth.shape[1:])
    else:
        kept = draws(*truth.shape[:2], 1) > 0.7
    observed = np.broadcast_to(kept, truth.shape)
    return truth, observed, ~observed & (truth != 0)


_BUILDERS: dict[str, Callable[[], Masked]] = {
    "beijing-pm25": _beijing,
    "modis-clouds": _modis,
    "water-outages": _water,
    "haxby-censored": _haxby,
    "etth1-points50": partial(_transformer, False),
    "etth1-runs50": partial(_transformer, True),
    "seattle-points50": _seattle,
    "guangzhou-days50": _guangzhou,
    "hangzhou-blackouts30": partial(_hangzhou, True),
    "hangzhou-days70": partial(_hangzhou, False),
}


def load_field(name: str) -> tuple[Array, Array, Array]:
    """Return the data, the truth, and a mask of the entries that are scored."""
    folder = os.environ.get("KRETTAH_DATA")
    if folder and (path := Path(folder) / "field" / f"{name}.npz").exists():
        with np.load(path) as stored:
            truth, observed, scored = (stored[key] for key in ("truth", "observed", "scored"))
    else:
        truth, observed, scored = _BUILDERS[name]()
    truth = truth.astype(float)
    return np.where(observed, truth, np.nan), truth, scored
