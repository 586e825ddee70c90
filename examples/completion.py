"""Recover a tensor from 5% of its entries, with a cost of your own and then with `complete`."""

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

from pymanopt_tt import FixedRankTT, complete, entries

manifold = FixedRankTT((15, 15, 15, 15), ranks=2)
truth = manifold.random_point(0)
indices = np.random.default_rng(0).integers(0, 15, (2500, 4))
values = entries(truth, indices)


@pymanopt.function.autograd(manifold)
def cost(*cores: np.ndarray) -> float:
    return anp.sum((entries(cores, indices) - values) ** 2) / 2


rough = complete(indices, values, manifold.shape, ranks=2, tol=0.05)
optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-10)  # or ConjugateGradient(...)
result = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=rough)
errors = {
    "rough start": manifold.dist(rough, truth),
    "trust regions": manifold.dist(result.point, truth),
    "complete, with the ranks unknown": manifold.dist(
        complete(indices, values, manifold.shape), truth
    ),
}
for name, error in errors.items():
    print(f"{name}: relative error {error:.1e}")
