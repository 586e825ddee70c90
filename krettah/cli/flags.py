"""The layers below name an option in backticks, as Python spells it. Here it becomes a flag."""

import re

LIMIT = "KRETTAH_MAX_MEMORY"


def _flag(found: re.Match[str]) -> str:
    flag, value = "--" + found[1].replace("_", "-"), found[2]
    if value in (None, "True"):
        return flag
    return flag + ("=" if value.startswith("-") else " ") + value


def with_flags(message: str) -> str:
    """Return a message with its options as flags."""
    message = message.replace(f"limit with {LIMIT}", f"limit with --max-memory or {LIMIT}")
    return re.sub(r"(?<![^ (])`([a-z_]+)(?:=([^`]+))?`(?![^ .,;)])", _flag, message)
