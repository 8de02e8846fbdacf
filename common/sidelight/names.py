import re

from sidelight.errors import SidelightError

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def check_name(name: str) -> str:
    """Names appear in paths and URLs as they are."""
    if not _NAME.fullmatch(name):
        raise SidelightError(
            f"the name {name[:80]!r} will not do: use up to 64 letters, digits, dots, dashes and "
            "underscores, starting with a letter or a digit"
        )
    return name
