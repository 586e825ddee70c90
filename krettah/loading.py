"""Opening saved models."""

from krettah.core.atomic import PathLike
from krettah.estimator import KReTTaH
from krettah.imputer import Imputer
from krettah.saving.archive import refusing_damage
from krettah.saving.migrations import read_current
from krettah.saving.schema import read_parameters

_ESTIMATORS = {"KReTTaH": KReTTaH, "Imputer": Imputer}


def load(path: PathLike) -> KReTTaH | Imputer:
    """Return the estimator in a file written by ``save``, or in a checkpoint.

    Files of every earlier release open. Nothing in a file is executed.
    """
    content = read_current(path)
    with refusing_damage(path):
        estimator = _ESTIMATORS[content["estimator"]](**read_parameters(content["parameters"]))
        if content["fitted"] is not None:
            estimator._read(content["fitted"])
    return estimator
