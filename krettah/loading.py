"""Opening saved models."""

from krettah.estimator import KReTTaH
from krettah.files.archive import read_archive
from krettah.files.atomic import PathLike
from krettah.imputer import Imputer

_ESTIMATORS = {"KReTTaH": KReTTaH, "Imputer": Imputer}


def load(path: PathLike) -> KReTTaH | Imputer:
    """Return the estimator in a file written by ``save``, or in a checkpoint.

    Files of every earlier release open. Nothing in a file is executed.
    """
    content = read_archive(path, Imputer._classes)
    try:
        estimator = _ESTIMATORS[content["estimator"]](**content["parameters"])
        vars(estimator).update({k: v for k, v in content["state"].items() if k.endswith("_")})
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} does not hold a whole krettah model; save it again") from error
    return estimator
