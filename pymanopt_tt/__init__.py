"""The fixed-rank tensor-train manifold, as a plug-in for Pymanopt."""

from pymanopt_tt.algebra import add, entries, hadamard, inner, orthogonalize, round_train, to_dense
from pymanopt_tt.completion import complete
from pymanopt_tt.manifold import FixedRankTT, tt_svd

__all__ = [
    "FixedRankTT",
    "add",
    "complete",
    "entries",
    "hadamard",
    "inner",
    "orthogonalize",
    "round_train",
    "to_dense",
    "tt_svd",
]
