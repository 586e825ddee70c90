"""The ground state of a transverse-field Ising chain, checked by exact diagonalisation.

The Hamiltonian is H = -sum Z_j Z_(j+1) - FIELD * sum X_j, and the cost is its Rayleigh quotient.
"""

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions
from scipy import sparse
from scipy.sparse.linalg import eigsh

from pymanopt_tt import FixedRankTT

SITES, FIELD = 10, 1.0
ONE, X, Z = np.eye(2), np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
manifold = FixedRankTT((2,) * SITES, ranks=4)


def extend(left: np.ndarray, core: np.ndarray, operator: np.ndarray) -> np.ndarray:
    """Carry an expectation over one more site."""
    acted = anp.matmul(operator, anp.tensordot(left, core, 1))
    return anp.tensordot(core, acted, ([0, 1], [0, 1]))


@pymanopt.function.autograd(manifold)
def energy(*cores: np.ndarray) -> float:
    norm, last_z, total = np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))
    for core in cores:
        total = extend(total, core, ONE) - extend(last_z, core, Z) - FIELD * extend(norm, core, X)
        norm, last_z = extend(norm, core, ONE), extend(norm, core, Z)
    return total[0, 0] / norm[0, 0]


optimizer = TrustRegions(verbosity=0, max_iterations=30)
problem = pymanopt.Problem(manifold, energy)
result = optimizer.run(problem, initial_point=manifold.random_point(0), Delta_bar=1, maxinner=30)


def at(site: int, operator: np.ndarray) -> sparse.sparray:
    after = sparse.eye_array(2 ** (SITES - site) // len(operator))
    return sparse.kron(sparse.kron(sparse.eye_array(2**site), operator), after)


coupling = sum(at(j, np.kron(Z, Z)) for j in range(SITES - 1))
hamiltonian = -coupling - FIELD * sum(at(j, X) for j in range(SITES))
exact = eigsh(hamiltonian, k=1, which="SA")[0][0]
print(f"tensor train of rank 4: {result.cost:.8f}\nexact: {exact:.8f}")
