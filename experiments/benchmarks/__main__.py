"""python -m experiments.benchmarks NAME"""

import argparse
import sys
from importlib import import_module
from typing import Any

# Each one's module, its function, and which of the arguments that takes.
_BENCHMARKS = {
    "speed": ("speed", "run", ()),
    "steps": ("speed", "steps", ()),
    "manifold": ("manifold", "run", ()),
    "solvers": ("solvers", "run", ()),
    "retractions": ("solvers", "retractions", ()),
    "cores": ("search", "cores", ("effort",)),
    "memory": ("search", "memory", ("effort",)),
    "accuracy": ("accuracy", "run", ("cases", "effort")),
    "ablation": ("accuracy", "run", ("cases", "effort", "ablation")),
    "draws": ("draws", "run", ("effort",)),
    "stream": ("stream", "run", ("effort",)),
    "tables": ("tables", "run", ()),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks")
    parser.add_argument("name", choices=list(_BENCHMARKS))
    parser.add_argument("cases", nargs="*", help="for accuracy and ablation: prefixes of cases")
    parser.add_argument("--effort", choices=("fast", "default", "thorough"), default="default")
    given: dict[str, Any] = vars(parser.parse_args()) | {"ablation": True}
    package, (module, function, names) = "experiments.benchmarks", _BENCHMARKS[given["name"]]
    print(import_module(f"{package}.measure").machine())
    try:
        getattr(import_module(f"{package}.{module}"), function)(*(given[name] for name in names))
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
