"""Checkpoints: saved models that also record which fit they belong to, and how far that got."""

import hashlib
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from krettah.core.atomic import PathLike, check_writable
from krettah.core.observations import Observations
from krettah.core.recognition import digest
from krettah.objective.kernels import SAMPLE_DISTANCES, Kernel
from krettah.objective.regularizers import Regularizer
from krettah.saving.archive import refusing_damage, write_archive
from krettah.saving.migrations import read_current
from krettah.saving.schema import Record, read_parameters, write_parameters
from pymanopt_tt.linalg import Array

_SAVING_SHARE = 0.05  # of the time
_LEAST_PAUSE = 1.0  # seconds
_ROUNDING = 1e-9  # by which the same code may differ between processors
_REMEDY = "Delete it or choose another path"


def _fingerprint(value: Any, data: Observations) -> Any:
    """Describe code by what it computes, which changes with its attributes and its text alike."""
    plain, code = write_parameters({"": value})
    if not code:
        return plain[""]
    if isinstance(value, list | tuple):
        return [_fingerprint(item, data) for item in value]
    if isinstance(value, dict):
        return {str(key): _fingerprint(item, data) for key, item in value.items()}
    if isinstance(value, Kernel):
        return np.asarray(value.value(SAMPLE_DISTANCES), float)
    if isinstance(value, Regularizer):
        # Resampled data has plausible values, and pushed beyond their range it meets any bounds.
        probe = np.random.default_rng(0).choice(data.values.astype(float), data.shape)
        with np.errstate(all="ignore"):
            return np.array([value.cost(factor * probe) for factor in (1, 3, -1)], float)
    return type(value).__name__


def _equal(a: Any, b: Any, rounding: float = 0.0) -> bool:
    """Compare plain values, whatever their containers and their types of number."""
    a, b = (x.tolist() if isinstance(x, np.ndarray | np.generic) else x for x in (a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key], rounding) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(_equal(*pair, rounding) for pair in zip(a, b, strict=True))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rounding, 0, equal_nan=True))
    return bool(a == b)


def _domain_digest(domain: Array | None, shape: tuple[int, ...]) -> str:
    if domain is None or domain.all():
        return ""
    return hashlib.sha256(np.packbits(np.broadcast_to(domain, shape)).data).hexdigest()


class Checkpoint:
    """One fit's checkpoint file.

    Args:
        path: The file.
        kind: The estimator's name.
        parameters: Its arguments.
        defaults: Of the arguments that must stay as they were. A file from before an argument
            existed is taken to have had its default.
        data, domain: What is fitted.
        meaning: Turns arguments into the form in which they are compared.

    Attributes:
        earlier: The content of the file found at the start, or None.
    """

    def __init__(
        self,
        path: PathLike,
        kind: str,
        parameters: Record,
        defaults: Record,
        data: Observations,
        domain: Array | None = None,
        meaning: Callable[[Record], Record] = dict,
    ) -> None:
        self._meaning = meaning
        self.path, self._kind, self._due = check_writable(path, overwrite=True), kind, 0.0
        self._plain, code = write_parameters(parameters)
        self._identity = {
            "data": digest(data),
            "fingerprints": {n: _fingerprint(parameters[n], data) for n in code if n in defaults},
            "domain": _domain_digest(domain, data.shape),
        }
        self.earlier = self._read(self.path, defaults) if self.path.exists() else None

    def _read(self, path: Path, defaults: Record) -> Record:
        content = read_current(path)
        with refusing_damage(path):
            before = content["checkpoint"] or {"data": None, "fingerprints": {}, "domain": None}
            data, code, domain = before["data"], dict(before["fingerprints"]), before["domain"]
            plain = self._meaning(defaults | content["parameters"])
            shown = read_parameters(plain)
        if data != self._identity["data"] or content["estimator"] != self._kind:
            raise ValueError(f"{path} is not a checkpoint of a fit to this data. {_REMEDY}")
        if domain not in (None, self._identity["domain"]):
            raise ValueError(f"{path} is a checkpoint with another domain. {_REMEDY}")
        now: Any = self._identity["fingerprints"]
        for name in defaults:
            if name in code:  # version 1 has no fingerprints
                if name not in now or not (
                    code[name] is None or _equal(code[name], now[name], _ROUNDING)
                ):
                    raise ValueError(f"{path} is a checkpoint with another {name}. {_REMEDY}")
            elif name in now or not _equal(plain[name], self._meaning(self._plain)[name]):
                raise ValueError(f"{path} is a checkpoint with {name}={shown[name]!r}. {_REMEDY}")
        return content

    @property
    def due(self) -> bool:
        """Whether enough time has passed to save again."""
        return time.perf_counter() >= self._due

    def save(self, fitted: Record | None, progress: Record | None = None) -> None:
        """Write the file. A failure costs the checkpoint, not the fit."""
        began = time.perf_counter()
        checkpoint = {**self._identity, "progress": progress}
        content = {"estimator": self._kind, "parameters": self._plain, "fitted": fitted}
        try:
            write_archive(self.path, content | {"checkpoint": checkpoint}, overwrite=True)
        except OSError as error:
            warnings.warn(
                f"The checkpoint was not saved, and the fit goes on: {error}", stacklevel=2
            )
        now = time.perf_counter()
        self._due = now + max((now - began) / _SAVING_SHARE, _LEAST_PAUSE)
