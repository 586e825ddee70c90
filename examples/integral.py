"""The mean of 1 / (1 + x_1 + ... + x_12) on 30^12 points, from a few of them."""

import numpy as np
from scipy.integrate import quad

from pymanopt_tt import cross, inner

ORDER, SIZE = 12, 30
grid = np.linspace(0, 1, SIZE)
train, result = cross(
    lambda indices: 1 / (1 + grid[indices].sum(axis=1)), (SIZE,) * ORDER, 1e-6, full_output=True
)
found = inner([np.full((1, SIZE, 1), 1 / SIZE)] * ORDER, train)

# 1 / s is the integral of exp(-t s), which is a product over the axes.
exact = quad(lambda t: np.exp(-t) * np.mean(np.exp(-t * grid)) ** ORDER, 0, np.inf)[0]
print(f"{found:.8f} from {result.history[-1]['evaluations']:,} evaluations\n{exact:.8f}")
