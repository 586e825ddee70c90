"""The numbers by which the paper's claims are judged. All use its error, over all entries."""

import json
from collections.abc import Iterator, Mapping

import pandas as pd

from experiments.figures import curve_of
from experiments.methods import PAPERS_BASELINES


def _tuned(table: pd.DataFrame, metric: str = "all") -> pd.DataFrame:
    return table[table.tuned_for == metric]


def _means(table: pd.DataFrame, column: str, by: str, value: str) -> pd.DataFrame:
    return table.pivot_table(value, by.split(), column, sort=False)


def _sections(tables: Mapping[str, pd.DataFrame]) -> Iterator[tuple[str, pd.DataFrame]]:
    for metric in ("all", "hidden"):
        errors = _means(_tuned(tables["nrmse"], metric), "method", "dataset ratio", metric)
        written, own = errors[["krettah-1", "krettah-6"]], errors[["impute"]]
        rivals = {
            "paper's best": errors[list(PAPERS_BASELINES)],
            "best of all": errors.drop(columns=[*written, *own]),
        }
        best = {name: part.min(axis=1) for name, part in rivals.items()}
        best |= {f"{name} is": part.idxmin(axis=1) for name, part in rivals.items()}
        yield f"NRMSE, {metric}", own.join(written).assign(**best)
    depths = _tuned(tables["hadamard"])
    yield "NRMSE by (P, Q)", _means(depths, "label", "dataset", "all")
    yield "Share of U and V that is negligible", _means(depths, "label", "dataset", "sparsity")
    widths = _tuned(tables["bandwidth"])
    yield "Learned and fixed bandwidths", _means(widths, "method", "dataset ratio", "all")
    ranks = widths.assign(rank=[json.loads(text)["ranks"][0] for text in widths.settings])
    yield "Best rank of U", _means(ranks, "method", "dataset ratio", "rank")
    yield "NRMSE by the priors' weight", _means(tables["priors"], "weight", "dataset prior", "all")
    yield "CPU seconds of one fit", _means(_tuned(tables["time"]), "dataset", "method", "seconds")


def evidence(tables: Mapping[str, pd.DataFrame]) -> str:
    """Return the tables of numbers as text, given every figure's raw results."""
    parts = [f"{name}\n{table.to_string(float_format='%.4g')}" for name, table in _sections(tables)]
    parts.append(f"The L-curve's corner is at λ = {curve_of(tables['lcurve']).corner:g}")
    return "\n\n".join(parts) + "\n"
