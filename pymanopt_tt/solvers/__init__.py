"""Solvers that find their own ranks. The manifold knows nothing of them."""

from pymanopt_tt.solvers.eigen import lowest_eigenpair, lowest_eigenpairs
from pymanopt_tt.solvers.evolution import evolve
from pymanopt_tt.solvers.interpolation import cross
from pymanopt_tt.solvers.linear import solve

__all__ = ["cross", "evolve", "lowest_eigenpair", "lowest_eigenpairs", "solve"]
