"""The command line's arguments and errors. It imports nothing heavy until a command runs."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from krettah.cli.flags import LIMIT, with_flags

_FORMATS = (
    "text (.csv, .tsv, .txt, .dat, .rdb, also .gz), .xlsx, .parquet, .nc, .npy, .npz, .mat, "
    "NIfTI, CIFTI or GIFTI"
)
_EXAMPLES = {
    "krettah": """examples:
  krettah demo
  krettah impute flows.npy -o filled.npy
  krettah evaluate counts.csv --period day
""",
    "impute": """examples:
  krettah impute flows.npz --variable flows -o filled.npz --time-axis 1
  krettah impute bold.nii.gz -o filled.nii.gz --mask seen.nii.gz --brain-mask brain.nii.gz
  krettah impute counts.csv -o filled.csv --min 0 --round --mark --report report.html
  krettah impute weather.xlsx -o filled.xlsx --missing-value -9999 --max rh=100 --max-gap 6h
  krettah impute bold.nii.gz -o filled.nii.gz --censor 17,40-42 --leave-empty
  krettah impute march.csv -o filled.csv --interval 0.9 --save-model march.zip
  krettah impute april.csv -o filled.csv --model march.zip
  krettah impute sub-*/bold.nii.gz -o filled/ --brain-mask '{stem}_mask.nii.gz'
  krettah impute scenes/ -o filled.zarr --tiles --effort fast --mark
""",
    "evaluate": """examples:
  krettah evaluate counts.csv --period day
  krettah evaluate bold.nii.gz --hide 0.3 --effort fast
""",
    "describe": """examples:
  krettah describe gauge.txt --header-line 3 -o gauge.json
  krettah impute gauge.txt -o filled.txt --description gauge.json
""",
    "demo": """example:
  krettah demo -o demo.png
""",
}


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _kinds(text: str) -> dict[str, str]:
    pairs = [each.rpartition("=") for each in _names(text)]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"give pairs such as wind=angle, not {text!r}")
    return {name.strip(): kind.strip() for name, _, kind in pairs}


def _tiles(text: str) -> Any:
    pairs = [each.partition("=") for each in _names(text)]
    if text != "auto" and not all(name and size.strip().isdigit() for name, _, size in pairs):
        raise argparse.ArgumentTypeError(f"give auto, or sizes such as y=200,x=200, not {text!r}")
    return text if text == "auto" else {name.strip(): int(size) for name, _, size in pairs}


def _group(parser: argparse.ArgumentParser, title: str) -> Any:
    return parser.add_argument_group(title).add_argument


def _add_data(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "the data and its gaps (NaN and empty cells are gaps)")
    add("--variable", metavar="NAME", help="the array of a .npz, .mat (or data.flow) or .nc file")
    add("--mask", metavar="FILE", help="1 observed, 0 missing: for each entry, or each volume")
    add("--mask-variable", metavar="NAME", help="the array to read from the mask's file")
    add("--censor", metavar="LIST", help="volumes to fill, from 0: like 3,17-19, or in a file")
    add("--brain-mask", metavar="FILE", help="a 3D mask; voxels where it is 0 are left alone")
    add(
        "--domain",
        metavar="NAME",
        help="a cube's variable, or a GeoTIFF: 0 where nothing is wanted",
    )
    add("--time-axis", type=int, metavar="N", help="counted from 0 (default: found from the data)")
    add("--graph", metavar="FILE", help="a TNTP network or an edge list, for flows on edges")
    add("--coordinates", metavar="FILE", help="a table of each sensor's name and coordinates")
    add("--adjacency", metavar="FILE", help="a list of pairs of sensors that are linked")
    add("--max-memory", metavar="SIZE", help="such as 8GB (default: the memory available)")


def _add_tables(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "gaps, cycles and kinds of column")
    add(
        "--missing-value",
        action="append",
        default=[],
        metavar="X",
        help="a number or a word that also marks a gap; may be repeated",
    )
    add("--period", help="the cycle: day, week, year, 12h, some steps, or none (default: found)")
    add(
        "--kinds",
        type=_kinds,
        default={},
        metavar="A=KIND,B=KIND",
        help="angle, total, code, driver (informs the fill, and keeps its gaps), reading or plain",
    )
    add = _group(parser, "a table's layout and columns (they are inferred; see krettah describe)")
    add("--description", metavar="FILE", help="from krettah describe; flags override its fields")
    add("--header-line", type=int, metavar="N", help="the line that names the columns; 0 for none")
    add("--delimiter", metavar="MARK", help="one character, or tab or space")
    add("--keys", type=_names, default=(), metavar="A,B", help="columns that tell series apart")
    add("--time", metavar="A,B", help="the column or columns of the time, or none")
    add("--values", type=_names, default=(), metavar="A,B", help="columns to fill")
    add("--join", type=_names, default=(), metavar="A,B", help="keys that form one axis: from,to")
    add("--keep-text", action="store_true", help="leave cells like <5 as they are, and unfitted")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first with many numbers)")
    add("--encoding", help="such as cp1251 (default: Unicode, or else cp1252)")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark: . or ,")
    add = _group(parser, "a table's times and rows")
    add("--date-order", choices=("dmy", "mdy"), help="for dates such as 01/02/2024")
    add("--timezone", metavar="ZONE", help="such as Europe/Berlin, for times over a clock change")
    add(
        "--snap",
        nargs="?",
        const="auto",
        metavar="STEP",
        help="count jittered times as the nearest on a grid, such as 30min (found if left out)",
    )
    add(
        "--merge-repeats",
        nargs="?",
        const="mean",
        choices=("mean", "first", "last"),
        help="make one row of those with the same keys and time (mean if left out)",
    )
    add = parser.add_argument_group().add_mutually_exclusive_group().add_argument
    add("--irregular", action="store_true", help="take the times as they are; add no rows")
    add("--all-rows", action="store_true", help="add every series at every step, weekends too")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "the values filled in")
    for flag, word in ("--min", "least"), ("--max", "greatest"):
        add(
            flag,
            action="append",
            default=[],
            metavar="[COLUMN=]X",
            help=f"the {word}, in all columns or in one; may be repeated",
        )
    add(
        "--detection-limits",
        action="append",
        default=[],
        metavar="[COLUMN=]LOW:HIGH",
        help="gaps lie below LOW or above HIGH; either may be left out, as in 0.5:",
    )
    add("--round", action="store_true", help="to the decimals of the observed values")
    add("--max-gap", metavar="LENGTH", help="leave longer gaps open: some steps, or like 6h")
    add("--leave-empty", action="store_true", help="leave series with no value, such as land")
    add("--inside", action="store_true", help="fill only between a series' first and last values")
    add = _group(parser, "the fit")
    add("--details", action="store_true", help="also print the settings, axes and shapes")
    add(
        "--effort",
        choices=("fast", "default", "thorough"),
        default="default",
        help="a fifth of the default's work, or four times it",
    )
    add("--time-budget", type=float, metavar="SECONDS", help="stop at about this time")
    add(
        "--drop",
        action="append",
        metavar="NAME",
        help="leave out an ingredient, by its name among the shares; may be repeated",
    )
    add("--seed", type=int, default=0, help="the same seed gives the same result (default: 0)")
    add("--jobs", type=int, metavar="N", help="fits to run at once (default: one per core)")
    add = _group(parser, "one KReTTaH model with given settings, instead of a search")
    add("--ranks", type=int, nargs=2, metavar=("U", "V"), help="of the two sides' tensor trains")
    add("--split", type=int, metavar="N", help="how many leading axes U spans")
    add("--kernels", type=int, metavar="N", dest="n_kernels", help="how many kernels are summed")
    add("--landmarks", type=int, metavar="N", dest="n_landmarks", help="for each kernel")
    add("--hadamard", type=int, nargs=2, metavar=("P", "Q"), help="the factors of U and of V")
    add("--alpha", type=float, metavar="X", help="the ridge on every factor")
    add("--max-iter", type=int, metavar="N", help="the most steps")


def _add_input(parser: argparse.ArgumentParser) -> None:
    _add_data(parser)
    _add_tables(parser)
    _add_fit(parser)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **options: Any) -> None:
        print(f"krettah {import_module('krettah').__version__}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    def texts(name: str, description: str) -> dict[str, Any]:
        style = argparse.RawDescriptionHelpFormatter
        return {"description": description, "epilog": _EXAMPLES[name], "formatter_class": style}

    parser = argparse.ArgumentParser("krettah", **texts("krettah", "Fill gaps in multi-way data."))
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    impute, evaluate, describe, demo = (
        # Abbreviations would stop working whenever a similar flag is added.
        subparsers.add_parser(name, help=text, allow_abbrev=False, **texts(name, text))
        for name, text in (
            ("impute", "fill the gaps in a file"),
            ("evaluate", "hide some of a file's entries, and compare ways of filling them"),
            (
                "describe",
                "print what a table is taken for, as JSON that can be changed and given back",
            ),
            ("demo", "fill a small simulated traffic tensor, and draw the result"),
        )
    )
    impute.usage = "krettah impute INPUT [INPUT ...] -o OUTPUT [options]"
    evaluate.usage = "krettah evaluate INPUT [options]"
    add = impute.add_argument_group("what to write").add_argument
    cubes = "; also .zarr, GeoTIFF, or a folder of scenes"
    impute.add_argument("inputs", nargs="+", metavar="input", help=_FORMATS + cubes)
    evaluate.add_argument("input", help=_FORMATS)
    add("-o", "--output", required=True, help="the filled data; a folder for several inputs")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--mark", action="store_true", help="add columns or variables that mark the fills")
    add(
        "--interval",
        type=float,
        nargs="?",
        const=0.9,
        metavar="LEVEL",
        help="also write bounds that hold each value with this probability (0.9 if left out)",
    )
    add("--draws", type=int, metavar="N", help="also write N copies for multiple imputation")
    add("--report", metavar="FILE", help="an HTML page of the gaps, the result and the settings")
    add("--save-model", metavar="FILE", help="the fitted model, for krettah.load")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    add = impute.add_argument_group("new data, many files and large cubes").add_argument
    add("--model", metavar="FILE", help="fill with a model from --save-model, with no search")
    add("--dask", metavar="ADDRESS", help="a Dask cluster that shares the disk, for files or tiles")
    add(
        "--tiles",
        type=_tiles,
        nargs="?",
        const="auto",
        metavar="DIM=N,DIM=N",
        help="fill a cube in overlapping tiles (default: if it exceeds the memory limit)",
    )
    _add_input(impute)
    evaluate.add_argument(
        "--hide", type=float, default=0.1, metavar="SHARE", help="of the entries (default: 0.1)"
    )
    evaluate.add_argument(
        "--interval", type=float, default=0.9, metavar="LEVEL", help="to check (default: 0.9)"
    )
    _add_input(evaluate)
    describe.add_argument("input", help="text, .xlsx or .parquet")
    describe.add_argument("-o", "--output", help="also write the description to this file")
    describe.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    _add_tables(describe)
    demo.add_argument("-o", "--output", help="the picture (default: krettah-demo.png)")
    demo.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, or 2 after bad input, or 130 after Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    arguments.words = ["krettah", *(sys.argv[1:] if argv is None else argv)]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail a finished run
        sys.stdout.reconfigure(errors="backslashreplace")
    limit = os.environ.get(LIMIT)
    try:
        if getattr(arguments, "max_memory", None):
            os.environ[LIMIT] = arguments.max_memory
        with import_module("krettah.cli.console").plain_warnings() as notes:
            return import_module(f"krettah.cli.{arguments.command}").run(arguments, notes)
    except (ImportError, MemoryError, OSError, ValueError) as error:
        print(f"krettah: error: {with_flags(str(error)) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("krettah: interrupted before there was a result", file=sys.stderr)
        return 130
    finally:
        os.environ.pop(LIMIT, None)
        if limit is not None:
            os.environ[LIMIT] = limit
