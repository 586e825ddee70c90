"""Values such as -9999 that stand for gaps, and that the caller may have forgotten to name."""

import re

import numpy as np

from pymanopt_tt.linalg import Array

_SAMPLE = 200_000
_CUSTOMARY = re.compile(
    r"-?9{2,}(\.9+)?|-?[678]{3,}|-[67]999|-3276[78]|32767|65535|-?1e\+[23]\d|9\.96921e\+36"
)
_FEWEST_LEVELS = 8  # among fewer distinct values, any may stand apart
_FAR = 3  # times the range of the rest, for a value that is not customary
_LEAST_SHARE = 0.005


def likely_sentinels(values: Array) -> list[float]:
    """Return the extreme values that stand apart from the rest, and are customary or frequent."""
    sample = values.reshape(-1)[:: values.size // _SAMPLE + 1]
    if np.isnan(sample).all():
        return []
    extremes = [np.nanmin(values), np.nanmax(values)]
    levels, counts = np.unique(np.append(sample[~np.isnan(sample)], extremes), return_counts=True)
    customary = np.zeros(len(levels), bool)
    ends = np.unique(np.arange(-3, 3) % len(levels))
    customary[ends] = [bool(_CUSTOMARY.fullmatch(f"{levels[k]:.6g}")) for k in ends]
    found = []
    for k in ends if len(levels) >= _FEWEST_LEVELS else ():
        rest, value = np.delete(levels, [k, *np.flatnonzero(customary)]), levels[k]
        if not len(rest):
            continue
        apart, spread = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
        frequent = counts[k] > max(_LEAST_SHARE * len(sample), 3) and value % 1 == 0 and value != 0
        if (customary[k] and (apart > spread or value < 0 <= rest[0])) or (
            frequent and apart > _FAR * spread
        ):
            found.append(float(value))
    return found
