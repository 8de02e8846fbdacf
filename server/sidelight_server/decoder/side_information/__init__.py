"""Side information: the server's guess at a frame, from the frames around it."""

from sidelight_server.decoder.side_information import (
    dense,
    discover,
    flow,
    global_motion,
    high_order,
)
from sidelight_server.decoder.side_information.frames import SideInformationMethod

METHODS: dict[str, SideInformationMethod] = {
    "discover": discover.predict,
    "dense": dense.predict,
    "flow": flow.predict,
    "high-order": high_order.predict,
    "global": global_motion.predict,
}
