"""The fixed-rank tensor-train manifold, as a plug-in for Pymanopt."""

from pymanopt_tt.adaptive import adapt_ranks
from pymanopt_tt.algebra import (
    add,
    entries,
    hadamard,
    inner,
    norm,
    orthogonalize,
    round_train,
    scaled,
    to_dense,
    truncate,
)
from pymanopt_tt.checking import check_cost
from pymanopt_tt.completion import complete
from pymanopt_tt.manifold import FixedRankTT, tt_svd
from pymanopt_tt.operators import Operator
from pymanopt_tt.problems import eigen_problem, linear_problem
from pymanopt_tt.solvers import cross, evolve, lowest_eigenpair, lowest_eigenpairs, solve
from pymanopt_tt.sums import add_problems

__all__ = [
    "FixedRankTT",
    "Operator",
    "adapt_ranks",
    "add",
    "add_problems",
    "check_cost",
    "complete",
    "cross",
    "eigen_problem",
    "entries",
    "evolve",
    "hadamard",
    "inner",
    "linear_problem",
    "lowest_eigenpair",
    "lowest_eigenpairs",
    "norm",
    "orthogonalize",
    "round_train",
    "scaled",
    "solve",
    "to_dense",
    "truncate",
    "tt_svd",
]
