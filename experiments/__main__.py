"""python -m experiments list | all | NAME ..."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import joblib

from experiments.claims import evidence
from experiments.figures import FIGURES
from experiments.profiles import DEFAULT, PAPER, QUICK
from experiments.runner import Runner


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m experiments", description="Make the paper's figures."
    )
    parser.add_argument(
        "names",
        nargs="+",
        choices=["list", "all", *FIGURES],
        metavar="NAME",
        help="list, all, or figures",
    )
    sizes = parser.add_mutually_exclusive_group()
    for profile, text in (
        (QUICK, "minutes, on made-up data"),
        (PAPER, "the paper's sizes and grids"),
    ):
        sizes.add_argument(
            f"--{profile.name}", action="store_const", const=profile, dest="profile", help=text
        )
    parser.add_argument("--fmri", nargs="+", metavar="FILE", help="4D NIfTI files to use as fMRI")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="default: results/PROFILE")
    parser.add_argument("--jobs", type=int, default=-1, help="fits at once (default: one per core)")
    parser.add_argument("--dask", metavar="ADDRESS", help="run the fits on this Dask scheduler")
    return parser


def _make(names: Sequence[str], runner: Runner) -> None:
    tables = {}
    for name in names:
        tables[name] = table = FIGURES[name].study(runner)
        table.to_csv(runner.folder / f"{name}.csv", index=False)
        figure = FIGURES[name].draw(table)
        for ending in ("pdf", "png"):
            figure.savefig(runner.folder / f"{name}.{ending}", dpi=90)
        print(runner.folder / f"{name}.png", flush=True)
    if tables.keys() == FIGURES.keys():
        (runner.folder / "claims.txt").write_text(evidence(tables), encoding="utf-8")
        print(runner.folder / "claims.txt")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if "list" in arguments.names:
        print("\n".join(f"{name:<11}{figure.description}" for name, figure in FIGURES.items()))
        return 0
    profile = arguments.profile or DEFAULT
    if arguments.fmri:
        profile = replace(profile, fmri=tuple(str(Path(path).resolve()) for path in arguments.fmri))
    runner = Runner(profile, arguments.output or Path("results", profile.name), arguments.jobs)
    try:
        with ExitStack() as stack:
            if arguments.dask:
                try:
                    from distributed import Client
                except ImportError:
                    raise ImportError(
                        "--dask needs the dask extra: pip install '.[dask]'"
                    ) from None
                stack.enter_context(Client(arguments.dask))
                stack.enter_context(joblib.parallel_config(backend="dask"))
            _make(list(FIGURES) if "all" in arguments.names else arguments.names, runner)
    except (ImportError, MemoryError, OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command resumes from here.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
