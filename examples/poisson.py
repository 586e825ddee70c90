"""Poisson's equation, -Laplace(u) = 1, in the unit cube of 20 dimensions, on 100^20 points."""

import numpy as np
from scipy.integrate import quad

from pymanopt_tt import Operator, entries, solve

ORDER, SIZE = 20, 100
line = (SIZE + 1) ** 2 * (2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))

laplacian = Operator.from_neighbours([line] * ORDER)
u, result = solve(laplacian, [np.ones((1, SIZE, 1))] * ORDER, tol=1e-6, full_output=True)
print(f"residual {result.error:.1e} at ranks up to {max(result.ranks)}, in {result.steps} steps")

# The inverse is the integral of exp(-t A), which is a Kronecker product. That gives u's mean.
values, vectors = np.linalg.eigh(line)
loads = vectors.sum(axis=0) ** 2 / SIZE
exact = quad(lambda t: (loads @ np.exp(-t * values)) ** ORDER, 0, 0.2, points=[1e-4, 1e-2])[0]
found = entries([core.mean(axis=1, keepdims=True) for core in u], [[0] * ORDER])[0]
print(f"mean {found:.9g}\nexact {exact:.9g}")
