"""python -m experiments.benchmarks NAME"""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from experiments.benchmarks import results
from experiments.benchmarks.measure import Options, machine

# Each one's module and function. The function yields rows, each with the name of its table.
BENCHMARKS = {
    "accuracy": "accuracy.run",
    "ablation": "accuracy.ablation",
    "model": "accuracy.untuned",
    "stress": "stress.run",
    "draws": "draws.run",
    "correlations": "draws.correlations",
    "stream": "stream.run",
    "race": "search.race",
    "growth": "search.growth",
    "cores": "search.cores",
    "memory": "search.memory",
    "steps": "speed.steps",
    "speed": "speed.run",
    "tables": "tables.run",
    "cubes": "cubes.run",
    "clouds": "cubes.real_clouds",
    "manifold": "manifold.run",
    "retractions": "manifold.retractions",
    "solvers": "solvers.run",
}


def _run(name: str, options: Options) -> None:
    module, function = BENCHMARKS[name].split(".")
    rows = getattr(import_module(f"experiments.benchmarks.{module}"), function)(options)
    described = machine()
    for table, row in rows:
        print(f"{table}: " + "; ".join(f"{key} {cell}" for key, cell in row.items()), flush=True)
        if options.publish:
            results.store(table, row, described)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks")
    add = parser.add_argument
    add("name", choices=[*BENCHMARKS, "all", "docs"], help="docs rewrites the manual's tables")
    add("cases", nargs="*", help="suites or prefixes of cases; for solvers, words of problems")
    add("--effort", choices=("fast", "default", "thorough"), default="default")
    add("--simulator", help="the file that makes the planted cases")
    add("--tiny", action="store_true", help="check the code on made-up data, in seconds")
    add("--publish", action="store_true", help="store the results that the manual shows")
    given = vars(parser.parse_args(argv))
    name, options = given.pop("name"), Options(**given)
    if options.publish and (options.tiny or options.effort != "default"):
        parser.error("only whole runs at default effort are published")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            for each in {"all": list(BENCHMARKS), "docs": []}.get(name, [name]):
                _run(each, options)
        if name == "docs":
            results.rewrite_pages()
            import_module("experiments.benchmarks.picture").draw(results.PICTURE)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
