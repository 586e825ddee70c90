"""The ingredients by name, and the caller's choice among them."""

from collections.abc import Mapping
from typing import Any

from krettah.ingredients.analogues import Analogues
from krettah.ingredients.clusters import Clusters
from krettah.ingredients.interpolation import Interpolation
from krettah.ingredients.local.ingredient import Local
from krettah.ingredients.low_rank.ingredient import LowRank
from krettah.ingredients.outside import Outside
from krettah.ingredients.profiles import Profiles
from krettah.ingredients.protocol import Ingredient
from krettah.ingredients.regression import Regression
from krettah.ingredients.seasons import Seasons

# A name is part of the saved format. Where a fill has no value, the first here stands in.
REGISTRY: dict[str, Ingredient] = {
    "KReTTaH": LowRank(),
    "local kernel": Local(),
    "regression": Regression(),
    "clusters": Clusters(),
    "analogues": Analogues(),
    "seasons": Seasons(),
    "profiles": Profiles(),
    "interpolation": Interpolation(),
}


def selected(given: Any) -> dict[str, Ingredient]:
    """Return the ingredients that an `Imputer`'s argument asks for."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"ingredients must be a dict such as {{'mine': function}}, not {given!r}")
    chosen = dict(REGISTRY)
    for name, value in (given or {}).items():
        if not isinstance(name, str) or name in ("", "mixture"):
            raise ValueError(f"{name!r} cannot name an ingredient. Give some other text")
        if isinstance(value, str) and value == "drop":
            if name not in REGISTRY:
                names = ", ".join(map(repr, REGISTRY))
                raise ValueError(f"There is no ingredient {name!r} to drop. Choose among {names}")
            del chosen[name]
        elif name in REGISTRY:
            raise ValueError(f"The name {name!r} is taken. Give your ingredient another")
        else:
            chosen[name] = Outside(name, value)
    if not chosen:
        raise ValueError("Every ingredient is dropped. Keep at least one")
    return chosen
