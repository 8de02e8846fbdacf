"""The order in which a GOP's WZ frames are decoded, and which frames each one refers to.

Frame 0 is the last frame of the GOP before. The GOP's own are 1 to `length`, the key frame. A GOP
of eight has three layers: frame 4, then frames 2 and 6, then frames 1, 3, 5 and 7.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple


class FrameSlot(NamedTuple):
    """The number of a WZ frame, and those of its two references."""

    frame: int
    before: int
    after: int


@cache
def layers(length: int, has_key: bool) -> tuple[tuple[FrameSlot, ...], ...]:
    """Return the WZ frames layer by layer. Each layer halves every interval between known frames.

    A GOP without a key frame is one frame long, and refers only to frame 0.
    """
    if not has_key:
        return ((FrameSlot(frame=1, before=0, after=0),),)
    result = []
    known = [0, length]
    while len(known) <= length:
        layer = tuple(
            FrameSlot((before + after) // 2, before, after)
            for before, after in pairwise(known)
            if after - before > 1
        )
        result.append(layer)
        known = sorted(known + [slot.frame for slot in layer])
    return tuple(result)


@cache
def parents(length: int, has_key: bool) -> tuple[int, ...]:
    """Return for each WZ frame, in decoding order, the index of its reference that is decoded last.

    It is -1 if neither reference is one of the GOP's WZ frames.
    """
    slots = [slot for layer in layers(length, has_key) for slot in layer]
    index_of = {slot.frame: index for index, slot in enumerate(slots)}
    return tuple(max(index_of.get(slot.before, -1), index_of.get(slot.after, -1)) for slot in slots)
