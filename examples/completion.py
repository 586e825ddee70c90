"""Recover a tensor from 5% of its entries, with a cost of your own and then with `complete`."""

import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

from pymanopt_tt import FixedRankTT, complete, entries

manifold = FixedRankTT((15, 15, 15, 15), ranks=2)
truth = manifold.random_point(0)
indices = np.random.default_rng(0).integers(0, 15, (2500, 4))
values = entries(truth, indices)


@pymanopt.function.numpy(manifold)  # with autograd, JAX or PyTorch, the cost alone is enough
def cost(*cores: np.ndarray) -> float:
    return np.sum((entries(cores, indices) - values) ** 2) / 2


@pymanopt.function.numpy(manifold)
def gradient(*cores: np.ndarray) -> list:
    return manifold.ambient((indices, entries(cores, indices) - values))


@pymanopt.function.numpy(manifold)
def hessian(*arrays: np.ndarray) -> list:
    direction = manifold.tangent_vector(arrays[:4], arrays[4:]).to_train()
    return manifold.ambient((indices, entries(direction, indices)))


rough = complete(indices, values, manifold.shape, ranks=2, tol=0.05)
optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-10)  # or ConjugateGradient(...)
problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian)
result = optimizer.run(problem, initial_point=rough)
errors = {
    "rough start": manifold.dist(rough, truth),
    "trust regions": manifold.dist(result.point, truth),
    "complete, with the ranks unknown": manifold.dist(
        complete(indices, values, manifold.shape), truth
    ),
}
for name, error in errors.items():
    print(f"{name}: relative error {error:.1e}")
