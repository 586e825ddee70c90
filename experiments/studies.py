"""The fits behind each figure, as a table of raw results."""

import json
from collections.abc import Sequence
from itertools import product

import pandas as pd

from experiments.methods import METHODS
from experiments.profiles import Settings
from experiments.runner import METRICS, Contest, Fit, Runner


def _contests(runner: Runner, datasets: Sequence[str], methods: Sequence[str]) -> list[Contest]:
    profile = runner.profile
    return [
        Contest(dataset, ratio, method, profile.grid(method, dataset))
        for dataset, ratio, method in product(datasets, profile.ratios, methods)
        if dataset in profile.networks or not (METHODS[method].needs_graph or method == "krettah-6")
    ]


def _chosen(table: pd.DataFrame, dataset: str, ratio: float, method: str, metric: str) -> Settings:
    wanted = (table.dataset == dataset) & (table.ratio == ratio) & (table.method == method)
    return json.loads(table[wanted & (table.tuned_for == metric)].settings.iloc[0])


def _best_single(runner: Runner, dataset: str, ratio: float) -> Settings:
    contest = Contest(dataset, ratio, "krettah-1", runner.profile.grid("krettah-1", dataset))
    return _chosen(runner.tune([contest], ["all"]), dataset, ratio, "krettah-1", "all")


def comparison(runner: Runner) -> pd.DataFrame:
    methods = [method for method in METHODS if not method.startswith("fixed")]
    return runner.tune(_contests(runner, runner.profile.datasets, methods))


def depths(runner: Runner) -> pd.DataFrame:
    profile = runner.profile
    return runner.tune(
        [
            Contest(
                name,
                ratio,
                "krettah-1",
                profile.grid("krettah-1", name, hadamard=[pair]),
                str(pair),
            )
            for name, ratio, pair in product(profile.networks, profile.depth_ratios, profile.depths)
        ]
    )


def bandwidths(runner: Runner) -> pd.DataFrame:
    """Fixed bandwidths are tuned at the other settings that suit the learned ones best."""
    contests = _contests(runner, runner.profile.networks, ["krettah-1", "krettah-6"])
    tables = [learned := runner.tune(contests)]
    for metric in METRICS:
        fixed = []
        for dataset, ratio, method, _, _ in contests:
            best = _chosen(learned, dataset, ratio, method, metric)
            grid = [best | {"bandwidth": value} for value in runner.profile.sweeps["bandwidth"]]
            fixed.append(Contest(dataset, ratio, method.replace("krettah", "fixed"), grid))
        tables.append(runner.tune(fixed, [metric]))
    return pd.concat(tables, ignore_index=True)


def ranks(runner: Runner) -> pd.DataFrame:
    profile, fits = runner.profile, []
    for dataset in (profile.fmri[0], profile.networks[0]):
        base = _best_single(runner, dataset, 0.5)
        base |= {"hadamard": (1, 1), "n_landmarks": profile.sweeps["rank_landmarks"][0]}
        pairs = product(profile.sweeps["rank"], repeat=2)
        fits += [Fit(dataset, 0.5, "krettah-1", 0, base | {"ranks": pair}) for pair in pairs]
    rank_u, rank_v = zip(*(fit.settings["ranks"] for fit in fits), strict=True)
    return runner.run(fits).assign(rank_u=rank_u, rank_v=rank_v)


def ridges(runner: Runner) -> pd.DataFrame:
    dataset, ratio = runner.profile.networks[0], runner.profile.middle_ratio
    base, alphas = _best_single(runner, dataset, ratio), runner.profile.sweeps["alpha"]
    fits = [Fit(dataset, ratio, "krettah-1", 0, base | {"alpha": alpha}) for alpha in alphas]
    return runner.run(fits).assign(alpha=alphas)


def priors(runner: Runner) -> pd.DataFrame:
    profile, fits, notes = runner.profile, [], []
    for dataset in profile.networks:
        base = _best_single(runner, dataset, profile.middle_ratio)
        cases = [("none", 0.0), *product(("divergence", "curl"), profile.sweeps["prior"])]
        for (prior, weight), seed in product(cases, range(profile.runs)):
            settings = base | ({prior: weight} if weight else {})
            fits.append(Fit(dataset, profile.middle_ratio, "krettah-1", seed, settings))
            notes.append({"prior": prior, "weight": weight})
    return runner.run(fits).join(pd.DataFrame(notes))
