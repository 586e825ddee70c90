"""The fixed-rank tensor-train manifold, as a plug-in for Pymanopt."""

from pymanopt_tt.adaptive import adapt_ranks
from pymanopt_tt.algebra import add, entries, hadamard, inner, orthogonalize, round_train, to_dense
from pymanopt_tt.checking import check_cost
from pymanopt_tt.completion import complete
from pymanopt_tt.manifold import FixedRankTT, tt_svd
from pymanopt_tt.operators import Operator
from pymanopt_tt.problems import eigen_problem, linear_problem
from pymanopt_tt.solvers import lowest_eigenpair, solve
from pymanopt_tt.sums import add_problems

__all__ = [
    "FixedRankTT",
    "Operator",
    "adapt_ranks",
    "add",
    "add_problems",
    "check_cost",
    "complete",
    "eigen_problem",
    "entries",
    "hadamard",
    "inner",
    "linear_problem",
    "lowest_eigenpair",
    "orthogonalize",
    "round_train",
    "solve",
    "to_dense",
    "tt_svd",
]
