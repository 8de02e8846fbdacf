"""The rule for the names that people give to cameras, tokens, regions and the like."""

import re

from sidelight.errors import SidelightError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def check_name(name: str) -> str:
    """Return the name, or refuse it if it could not appear unescaped in a path or a URL."""
    if not _NAME.fullmatch(name):
        raise SidelightError(
            f"the name {name[:80]!r} will not do: use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or a digit"
        )
    return name
