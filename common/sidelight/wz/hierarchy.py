"""The order in which a group's Wyner-Ziv frames are decoded, and what each leans on.

Frames count from 0, the last frame of the group before. The group's own are 1 to `length`.
"""

from functools import cache
from typing import NamedTuple


class FrameSlot(NamedTuple):
    frame: int
    before: int
    after: int


@cache
def layers(length: int, has_key: bool) -> tuple[tuple[FrameSlot, ...], ...]:
    """Halve every gap between known frames, again and again. Each round is a layer.

    A group without a key frame is one frame long, and leans on frame 0 alone.
    """
    if not has_key:
        return ((FrameSlot(1, 0, 0),),)
    rounds, gaps = [], [(0, length)]
    while slots := tuple(FrameSlot((a + b) // 2, a, b) for a, b in gaps if b - a > 1):
        rounds.append(slots)
        gaps = [gap for s in slots for gap in ((s.before, s.frame), (s.frame, s.after))]
    return tuple(rounds)


@cache
def parents(length: int, has_key: bool) -> tuple[int, ...]:
    """For each slot in decoding order, the place in that order of its newest reference, or -1."""
    slots = [slot for layer in layers(length, has_key) for slot in layer]
    place = {slot.frame: index for index, slot in enumerate(slots)}
    return tuple(max(place.get(slot.before, -1), place.get(slot.after, -1)) for slot in slots)
