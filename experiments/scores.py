"""Tables of raw scores, with one row per fit, and the files that hold them."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.scoring import Row
from krettah.core.atomic import replacing
from krettah.tuning import LCurve

PUBLISHED = Path(__file__).parent / "published"

# Of the chord's length. Two straight legs that turn by 23 degrees lie this far below it.
_CORNER_DEPTH = 0.1


def write(rows: Sequence[Row], path: Path) -> None:
    with replacing(path, overwrite=True) as temporary:
        pd.DataFrame(rows).to_csv(temporary, index=False, float_format="%.6g")


def read(path: Path) -> pd.DataFrame:
    """Return the runs with the chosen settings, where KReTTaH's (P, Q) has a column."""
    table = pd.read_csv(path)
    table = table[table.role == "final"]
    depths = [json.loads(text).get("hadamard") for text in table.settings]
    return table.assign(depth=[str(tuple(each)) if each else None for each in depths])


def tuning_ratio(table: pd.DataFrame) -> float:
    ratios = np.sort(table.ratio.unique())
    return float(ratios[len(ratios) // 2])


def corner(rows: pd.DataFrame) -> float | None:
    """Return the λ at the corner of one run's L-curve, or None if it has none."""
    rows = rows[rows.converged].sort_values("alpha")
    if len(rows) < 3:
        return None
    curve = LCurve(*(rows[column].to_numpy() for column in ("alpha", "fidelity", "penalty")))
    points = np.log(np.column_stack([curve.fidelity, curve.penalty])[curve.alive])
    chord = points[-1] - points[0]
    offset = points[curve.alphas[curve.alive] == curve.corner][0] - points[0]
    depth = (chord[1] * offset[0] - chord[0] * offset[1]) / (chord @ chord)
    return curve.corner if depth >= _CORNER_DEPTH else None
