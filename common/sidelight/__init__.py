"""What the camera and the server share, and the library that people import.

The public names are those in `__all__` here and in `lar`, `shape`, `keys` and `sidelight_client`,
as docs/python.md lists them. Every other module is private, and may change in any release.
"""

from sidelight.errors import RefusedError, SidelightError

__all__ = ["RefusedError", "SidelightError"]
