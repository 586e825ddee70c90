"""What import-linter cannot check of the layout."""

import re
from pathlib import Path

from krettah.cli.flags import with_flags
from krettah.cli.main import build_parser

PACKAGE = Path(__file__).parents[1] / "krettah"


def test_only_the_command_names_flags():
    lower = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "cli"]
    assert [path.name for path in lower if re.search(r"--[a-z]", path.read_text("utf-8"))] == []


def test_options_in_messages_become_flags_that_exist():
    text = with_flags("Pass `max_gap`, `missing_value=-9` or `overwrite=True`. Not a`b`c")
    assert text == "Pass --max-gap, --missing-value=-9 or --overwrite. Not a`b`c"
    options = vars(build_parser().parse_args(["impute", "a", "-o", "b"]))
    for path in (*PACKAGE.glob("tables/*.py"), *PACKAGE.glob("formats/*.py")):
        code = re.sub(r'(?s)""".*?"""|# [^\n]*', "", path.read_text("utf-8"))
        assert set(re.findall(r"`([a-z_]+)[=`]", code)) <= set(options), path
