"""python -m experiments.benchmarks speed | manifold | accuracy | ablation"""

import argparse
import sys
from importlib import import_module


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks")
    parser.add_argument("name", choices=("speed", "manifold", "accuracy", "ablation"))
    parser.add_argument("cases", nargs="*", help="for accuracy and ablation: prefixes of cases")
    parser.add_argument("--effort", choices=("fast", "default", "thorough"), default="default")
    arguments = parser.parse_args()
    name, package = arguments.name, "experiments.benchmarks"
    print(import_module(f"{package}.measure").machine())
    try:
        if name in ("speed", "manifold"):
            import_module(f"{package}.{name}").run()
        else:
            module = import_module(f"{package}.accuracy")
            (module.run if name == "accuracy" else module.ablation)(
                arguments.cases, arguments.effort
            )
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
