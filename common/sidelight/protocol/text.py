"""Texts that come from the other end of a link, such as an error or the reason for a refusal."""

MAX_TEXT_BYTES = 300  # that are kept of a text, unless its message has a limit of its own


def printable_text(data: bytes, max_bytes: int = MAX_TEXT_BYTES, substitute: str = "?") -> str:
    """Decode a text so that it is safe as one line of a log, and fits in `max_bytes` of UTF-8.

    `substitute` takes the place of each character that cannot be printed.
    """
    characters = data[:max_bytes].decode(errors="replace")
    text = "".join(character if character.isprintable() else substitute for character in characters)
    # The replacement for an invalid byte takes three bytes, so the text may have grown.
    return text.encode()[:max_bytes].decode(errors="ignore")
