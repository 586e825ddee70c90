"""The examples, and the code in the docs, run and give what they claim."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from krettah.cli.main import main

ROOT = Path(__file__).parents[1]


pytestmark = pytest.mark.usefixtures("folder")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_completion():
    start, *solved = example("completion")["errors"].values()
    assert start > 1e-4 and max(solved) < 1e-7


def test_spin_chain():
    names = example("spin_chain")
    assert 0 < (names["energy"] - names["exact"]) / -names["exact"] < 1e-9


def test_poisson():
    names = example("poisson")
    assert names["result"].error < 1e-6
    assert abs(names["found"] / names["exact"] - 1) < 1e-5


def test_hard_systems():
    assert max(example("hard_systems")["errors"].values()) < 1e-6


def test_quantum_walk():
    assert max(example("quantum_walk")["errors"].values()) < 1e-4


def test_integral():
    names = example("integral")
    assert abs(names["found"] / names["exact"] - 1) < 1e-6
    assert names["result"].history[-1]["evaluations"] < 1e5


def test_round_trip():
    without, *solved = example("round_trip")["errors"].values()
    assert max(solved) < without and min(solved) < 0.75 * without


def test_three_solvers():
    costs = {
        name: history[-1]["cost"] for name, history in example("three_solvers")["histories"].items()
    }
    assert max(costs["cg"], costs["tr"]) < costs["sd"]
    assert Path("convergence.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{n}.md"
            for n in ("api", "cubes", "fmri", "manifold", "method", "solvers", "tables")
        ),
    ],
)
@pytest.mark.slow
def test_docs(page):
    """Python blocks run, and so do the `krettah` lines of console blocks."""
    blocks = re.findall(r"(?ms)^```(python|console)\n(.*?)^```", (ROOT / page).read_text("utf-8"))
    assert blocks
    names = {}
    for kind, text in blocks:
        if kind == "python":
            exec(text, names)
        for line in re.findall(r"(?m)^\$ krettah (.*)", text.replace("\\\n", " ")):
            assert main(shlex.split(line)) == 0


def test_the_reference_names_all_that_is_exported():
    import krettah
    import pymanopt_tt

    for package, pages in (krettah, ["api"]), (pymanopt_tt, ["manifold", "solvers"]):
        text = "".join((ROOT / "docs" / f"{page}.md").read_text("utf-8") for page in pages)
        assert [name for name in package.__all__ if not re.search(rf"`{name}\b", text)] == []
        assert all(getattr(package, name).__doc__ for name in package.__all__)
