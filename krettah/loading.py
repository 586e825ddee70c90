"""Opening saved models."""

from collections.abc import Mapping
from typing import Any

from krettah.core.atomic import PathLike
from krettah.estimator import KReTTaH
from krettah.imputer import Imputer
from krettah.ingredients.registry import selected
from krettah.saving.archive import refusing_damage
from krettah.saving.migrations import read_current
from krettah.saving.schema import CODE, read_parameters

_ESTIMATORS = {"KReTTaH": KReTTaH, "Imputer": Imputer}


def _with_code(saved: dict[str, Any], given: Mapping[str, Any], path: PathLike) -> dict[str, Any]:
    """Return the argument ``ingredients`` as it was."""
    own = [name for name, value in saved.items() if value == CODE]
    if set(own) != {name for name, value in given.items() if saved.get(name) != value}:
        wanted = ", ".join(f"{name!r}: ..." for name in own)
        raise ValueError(
            f"{path} was fitted with ingredients whose code is not saved. In Python, pass them "
            f"again: krettah.load(path, ingredients={{{wanted}}})"
            if own
            else f"{path} was fitted with no ingredient of your own, so pass none"
        )
    selected(arguments := saved | dict(given))
    return arguments


def load(path: PathLike, *, ingredients: Mapping[str, Any] | None = None) -> KReTTaH | Imputer:
    """Return the estimator in a file written by ``save``, or in a checkpoint.

    Files of every earlier release open. Nothing in a file is executed, so an `Imputer` with
    ``ingredients`` of your own needs them again, under the same names.
    """
    content = read_current(path)
    with refusing_damage(path):
        estimator = _ESTIMATORS[content["estimator"]](**read_parameters(content["parameters"]))
        saved = dict(getattr(estimator, "ingredients", None) or {})
    if saved or ingredients:
        estimator.set_params(ingredients=_with_code(saved, ingredients or {}, path))
    with refusing_damage(path):
        if content["fitted"] is not None:
            estimator._read(content["fitted"])
    return estimator
