"""The camera's side of Sidelight. Only the names in `__all__` are public."""

from sidelight.coding import Coding
from sidelight.regions import Region
from sidelight.shape import DepthQuality
from sidelight_client.camera import Camera
from sidelight_client.privacy.options import Privacy
from sidelight_client.spool.options import Spool
from sidelight_client.stills.options import Stills

__all__ = ["Camera", "Coding", "DepthQuality", "Privacy", "Region", "Spool", "Stills"]
