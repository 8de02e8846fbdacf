"""Keys for private regions and sealed stills. docs/security.md has the scheme and test vectors."""

from sidelight.keys.files import read_keys, write_keys
from sidelight.keys.hierarchy import Keyring
from sidelight.keys.sealing import LockedError, SealError

__all__ = ["Keyring", "LockedError", "SealError", "read_keys", "write_keys"]
