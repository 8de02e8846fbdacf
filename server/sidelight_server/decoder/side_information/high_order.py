"""Curved trajectories: follow each block on into the frames beyond its references, and pass a
polynomial through the places where it is found.
"""

import math

import numpy as np

from sidelight.kernels import motion
from sidelight_server.decoder.side_information import discover
from sidelight_server.decoder.side_information.frames import BlockPrediction, WzFrame, scaled

_FARTHEST = 32  # a frame more spans away than this says nothing about the curve


def predict(gap: WzFrame) -> BlockPrediction:
    field = discover.estimate_motion(gap)
    span = gap.after.time_us - gap.before.time_us
    if not span:
        return BlockPrediction.straight(gap, field)
    # Times are in spans from the gap, and places are in quarter samples from the block.
    places = {-gap.position: field * gap.position, 1 - gap.position: field * (gap.position - 1)}
    row, column = np.indices(gap.coded.shape)
    for near, far in ((gap.before, gap.earlier), (gap.after, gap.later)):
        if far is None or abs(far.time_us - near.time_us) > _FARTHEST * span:
            continue
        place = places[-gap.position if near is gap.before else 1 - gap.position]
        x, y = np.moveaxis(np.rint(place / 32).astype(np.intp), 2, 0)
        landing = (row + y).clip(0, row.max()), (column + x).clip(0, column.max())
        active, steady = np.zeros_like(gap.coded), np.zeros_like(field)
        active[landing[0][gap.coded], landing[1][gap.coded]] = True
        onward = scaled(field, (near.time_us - far.time_us) / span)
        steady[landing[0][gap.coded], landing[1][gap.coded]] = onward[gap.coded]
        found, _ = motion.search_fine(
            near.search_planes(0), far.search_planes(), active, steady, [], discover.BIDIRECTIONAL
        )
        places[(far.time_us - gap.time_us) / span] = place + found[landing]
    # Lagrange's formula gives where the curve passes at time 0; a straight one passes through 0.
    bend = sum(
        place * math.prod(other / (other - time) for other in places if other != time)
        for time, place in places.items()
    )
    to_before, to_after = (
        np.rint(field * share - bend).clip(-4096, 4096).astype(np.int16)
        for share in (gap.position, gap.position - 1)
    )
    return BlockPrediction.along(gap, to_before, to_after)
