"""URLs that may hold a password, typed with or without percent-encoding."""

import re
from urllib.parse import quote, unquote

# The password runs to the last "@" that is followed by a host, so it may hold any character.
_CREDENTIALS = re.compile(
    r"(?P<scheme>[a-z][a-z0-9+.-]*://)(?P<user>[^:/]*)(?::(?P<password>.*))?"
    r"@(?P<rest>(?:[\w.-]+|\[[\w:.%]+\])(?::\d+)?(?:[/?].*)?)",
    re.IGNORECASE | re.DOTALL,
)
# A field of a query or a path, such as "password=...", that seems to hold a secret.
_SECRET_FIELD = re.compile(r"\b(\w*(?:pass|pwd|token|secret|key|auth)\w*=)[^&;/]*", re.IGNORECASE)


def normalised(url: str) -> str:
    """Return the URL with its user and password percent-encoded, as parsers need them."""
    match = _CREDENTIALS.fullmatch(url)
    if not match:
        return url
    parts = (part for part in match.group("user", "password") if part is not None)
    credentials = ":".join(quote(unquote(part), safe="") for part in parts)
    return f"{match['scheme']}{credentials}@{match['rest']}"


def redacted(url: str) -> str:
    """Return the URL with its credentials and secret fields hidden. A file's name is unchanged."""
    if "://" not in url:
        return url
    if "@" in url:
        scheme = url.partition("://")[0]
        host_and_path = url.rpartition("@")[2]
        url = f"{scheme}://***@{host_and_path}"
    return _SECRET_FIELD.sub(r"\1***", url)


def without_urls(message: str) -> str:
    """Remove all URLs, so that any role may see a message. Some have a secret in their path."""
    return re.sub(r"\S+://.*?(: |$)", "", message).strip() or "the source has failed"
