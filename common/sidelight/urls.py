"""URLs that may hold a password, typed with or without percent-encoding."""

import re
from urllib.parse import quote, unquote

# The password runs to the last "@" that is followed by a host, so it may hold any character.
_CREDENTIALS = re.compile(
    r"(?P<scheme>[a-z][a-z0-9+.-]*://)(?P<user>[^:/]*)(?::(?P<password>.*))?"
    r"@(?P<rest>(?:[\w.-]+|\[[\w:.%]+\])(?::\d+)?(?:[/?].*)?)",
    re.IGNORECASE | re.DOTALL,
)
_SECRET_FIELD = re.compile(r"\b(\w*(?:pass|pwd|token|secret|key|auth)\w*=)[^&;/]*", re.IGNORECASE)


def normalised(url: str) -> str:
    """The URL with its user and password percent-encoded, as parsers need them."""
    if not (match := _CREDENTIALS.fullmatch(url)):
        return url
    parts = (part for part in match.group("user", "password") if part is not None)
    credentials = ":".join(quote(unquote(part), safe="") for part in parts)
    return f"{match['scheme']}{credentials}@{match['rest']}"


def redacted(url: str) -> str:
    """The URL as it may be shown. A file's name is left alone."""
    if "://" not in url:
        return url
    if "@" in url:
        url = f"{url.partition('://')[0]}://***@{url.rpartition('@')[2]}"
    return _SECRET_FIELD.sub(r"\1***", url)


def without_urls(message: str) -> str:
    """The message as any role may see it. Some cameras have a secret in their URL's path."""
    return re.sub(r"\S+://.*?(: |$)", "", message).strip() or "the source has failed"
