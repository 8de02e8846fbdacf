"""Side information: the server's prediction of a Wyner-Ziv frame from the frames around it.

`frames` defines what a method is given and what it returns. Each method is one module, and is
listed here under the name that `--side-information` takes.
"""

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
