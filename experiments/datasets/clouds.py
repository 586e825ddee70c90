"""A made-up sea under clouds, of any size, one scene at a time."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, special

from pymanopt_tt.linalg import Array

_MEAN_WIDTHS = {60: 3.0, 10: 0.8, 2: 0.3}  # in pixels, each with its size in kelvin
_EDDIES = {25: (0.6, 0.9), 6: (0.5, 0.8)}  # the same, with what a scene keeps of the last
_DRIFT = (0.4, 1.1)  # of the eddies, in pixels for each scene
_SEASON, _SWING = 24, (3.0, 0.8)  # in scenes; and its mean size, with its spread between places
_NOISE = 0.1
_CLOUD_WIDTH, _COVER = 9, 0.4


def scenes(shape: tuple[int, ...], seed: int = 0) -> Iterator[tuple[Array, Array]]:
    """Yield each scene's temperatures, and where it is clouded. Time is the first axis."""
    rng, (count, *size) = np.random.default_rng(seed), shape
    grid = [fft.next_fast_len(n + 2 * max(_MEAN_WIDTHS), real=True) for n in size]
    rows, columns = np.ix_(fft.fftfreq(grid[0]), fft.rfftfreq(grid[1]))
    shift = np.exp(-2j * np.pi * (_DRIFT[0] * rows + _DRIFT[1] * columns)).astype(np.complex64)
    windows = {
        width: np.exp(-2 * (np.pi * width) ** 2 * (rows**2 + columns**2)).astype(np.float32)
        * np.float32(2 * width * np.pi**0.5)
        for width in (*_MEAN_WIDTHS, *_EDDIES, _CLOUD_WIDTH)
    }

    def waves(width: int) -> Array:
        return fft.rfft2(rng.standard_normal(grid, np.float32)) * windows[width]

    def field(coefficients: Array) -> Array:
        return fft.irfft2(coefficients, grid)[: size[0], : size[1]]

    mean = 288 + sum(scale * field(waves(width)) for width, scale in _MEAN_WIDTHS.items())
    swing = _SWING[0] + _SWING[1] * field(waves(max(_MEAN_WIDTHS)))
    eddies = {width: waves(width) for width in _EDDIES}
    for time in range(count):
        for width, (_, kept) in _EDDIES.items():
            eddies[width] = kept * shift * eddies[width] + (1 - kept**2) ** 0.5 * waves(width)
        scene = mean + swing * np.sin(2 * np.pi * time / _SEASON)
        scene += field(np.sum([_EDDIES[width][0] * own for width, own in eddies.items()], axis=0))
        scene += _NOISE * rng.standard_normal(size, np.float32)
        yield scene.astype(np.float32), field(waves(_CLOUD_WIDTH)) < special.ndtri(_COVER)


def cube(shape: tuple[int, ...], seed: int = 0) -> tuple[Array, Array]:
    """Return the whole cube, and its copy with NaN under the clouds."""
    truth, clouds = map(np.array, zip(*scenes(shape, seed), strict=True))
    return truth, np.where(clouds, np.nan, truth)
