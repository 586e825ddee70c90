"""The ground state of the critical Ising chain, H = -sum Z_j Z_(j+1) - sum X_j, with 64 sites."""

import numpy as np

from pymanopt_tt import Operator, lowest_eigenpair

SITES = 64
X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])

hamiltonian = Operator.from_neighbours([-X] * SITES, [[(-Z, Z)]] * (SITES - 1))
energy, state, result = lowest_eigenpair(hamiltonian, max_rank=24, tol=3e-6, full_output=True)

exact = 1 - 1 / np.sin(np.pi / (4 * SITES + 2))  # of free fermions, with open ends
print(f"{energy:.10f} at ranks up to {max(result.ranks)}, in {result.steps} steps\n{exact:.10f}")
