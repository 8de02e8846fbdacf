"""The errors that Sidelight raises on purpose. Each message names the cause in one line."""


class SidelightError(Exception):
    """A fault in the input or the environment, which a person can correct."""


class ProtocolError(SidelightError):
    """The other end sent something that the protocol does not allow."""


class LinkError(SidelightError):
    """The other end cannot be reached, or is gone. Trying again may help."""


class RefusedError(SidelightError):
    """The server or the broker refused this camera."""
