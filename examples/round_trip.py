"""From data to a Pymanopt problem, with a term of your own, and back to a fill.

Six meters are read now and then, and their daily total is known from the supplier's bill. The
model does not know that, so a term that autograd differentiates is added to its loss.
"""

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from krettah import KReTTaH, tensor_term
from pymanopt_tt import add_problems

rng = np.random.default_rng(0)
truth = rng.uniform(5, 15, (6, 2)) @ rng.uniform(0, 1, (2, 80)) + rng.uniform(0, 5, (6, 80))
bill = truth.sum(axis=0)
gaps = rng.random(truth.shape) < 0.1
data = np.where(gaps, np.nan, truth)

model = KReTTaH(split=1, ranks=6, n_landmarks=6, shrinkage=0.1)
plain, start = model.build_problem(data)
term = tensor_term(plain, lambda x: 0.1 * anp.sum((anp.sum(x, axis=0) - bill) ** 2))
problem: pymanopt.Problem = add_problems(plain, term)

fills = {"without the term": model.fit_transform(data)}
for optimizer in (
    SteepestDescent(max_iterations=150, verbosity=0),
    ConjugateGradient(max_iterations=80, verbosity=0),
    TrustRegions(max_iterations=12, verbosity=0),
):
    point = optimizer.run(problem, initial_point=start).point
    model.set_params(max_iter=0).fit(data, initial_point=point)  # more steps would drop the term
    fills[type(optimizer).__name__] = model.transform(data)

errors = {name: np.sqrt(np.mean((fill - truth)[gaps] ** 2)) for name, fill in fills.items()}
for name, error in errors.items():
    print(f"{name}: off by {error:.2f} units")
