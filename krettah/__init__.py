"""Fill gaps in multi-way data by kernel regression with tensor trains.

Names are imported on first use, so that the command line answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from krettah.describing import describe_table
    from krettah.estimator import KReTTaH
    from krettah.formats.graphs import read_graph
    from krettah.imputer import Imputer, impute
    from krettah.ingredients.protocol import Ingredient
    from krettah.loading import load
    from krettah.model.line_search import Armijo
    from krettah.model.opening import tensor_term
    from krettah.objective.incidence import incidence_matrices
    from krettah.objective.kernels import Kernel
    from krettah.objective.regularizers import GraphFlow, Regularizer, Smoothness
    from krettah.report.plots import (
        plot_convergence,
        plot_gaps,
        plot_l_curve,
        plot_series,
        plot_slice,
    )
    from krettah.tuning import grid_search, l_curve

__all__ = [
    "Armijo",
    "GraphFlow",
    "Imputer",
    "Ingredient",
    "KReTTaH",
    "Kernel",
    "Regularizer",
    "Smoothness",
    "describe_table",
    "grid_search",
    "impute",
    "incidence_matrices",
    "l_curve",
    "load",
    "plot_convergence",
    "plot_gaps",
    "plot_l_curve",
    "plot_series",
    "plot_slice",
    "read_graph",
    "tensor_term",
]

_HOMES = {
    "describing": ["describe_table"],
    "estimator": ["KReTTaH"],
    "imputer": ["Imputer", "impute"],
    "ingredients.protocol": ["Ingredient"],
    "loading": ["load"],
    "objective.incidence": ["incidence_matrices"],
    "objective.kernels": ["Kernel"],
    "objective.regularizers": ["GraphFlow", "Regularizer", "Smoothness"],
    "model.line_search": ["Armijo"],
    "model.opening": ["tensor_term"],
    "report.plots": ["plot_convergence", "plot_gaps", "plot_l_curve", "plot_series", "plot_slice"],
    "formats.graphs": ["read_graph"],
    "tuning": ["grid_search", "l_curve"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("krettah")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"krettah.{module}"), name)
    raise AttributeError(f"module 'krettah' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
