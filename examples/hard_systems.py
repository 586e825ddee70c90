"""Two systems that gradients cannot solve: one ill-conditioned, and one not symmetric."""

import numpy as np

from pymanopt_tt import Operator, solve, to_dense

# -u'' = 1 on 2^16 points, with one mode for each bit of the index. The condition number is 2e9.
BITS = 16
one, up, zero = np.eye(2), np.eye(2, k=1), np.zeros((2, 2))
carry = np.array([[one, up, up.T], [zero, up.T, zero], [zero, zero, up]]).transpose(0, 2, 3, 1)
last = np.array([2 * one - up - up.T, -up.T, -up])[..., None]
laplacian = (2**BITS + 1) ** 2 * Operator([carry[:1], *[carry] * (BITS - 2), last])
u = to_dense(solve(laplacian, [np.ones((1, 2, 1))] * BITS)).ravel()
x = np.arange(1, 2**BITS + 1) / (2**BITS + 1)
errors = {"quantized Poisson": np.abs(u - x * (1 - x) / 2).max() / u.max()}

# Diffusion in a wind, on 60^4 points. The right side is made from a solution that we know.
SIZE = 60
behind = np.eye(SIZE) - np.eye(SIZE, k=-1)
line = (SIZE + 1) ** 2 * (behind + behind.T) + 30 * (SIZE + 1) * behind
operator = Operator.from_neighbours([line] * 4)
bump = np.hanning(SIZE)
found = solve(operator, operator @ ([bump[None, :, None]] * 4), tol=1e-8)
errors["convection"] = np.abs(to_dense(found)[30, 30] - bump[30] ** 2 * np.outer(bump, bump)).max()

for name, error in errors.items():
    print(f"{name}: error {error:.0e}")
