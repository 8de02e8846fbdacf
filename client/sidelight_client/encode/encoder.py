"""The camera's encoder. It does no I/O and reads no clock."""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from sidelight.coding import DEFAULT_QP, MAX_QP, Coding, Profile
from sidelight.errors import SidelightError
from sidelight.kernels.maps import ModeCoder
from sidelight.kernels.picture import Mode, Modes, Picture, compose, grid
from sidelight.media import keys
from sidelight.media.frame import Frame, check_size
from sidelight.protocol.messages import Format, Group
from sidelight.wz import hierarchy
from sidelight.wz.bands import CLASSES
from sidelight_client.encode import classic
from sidelight_client.encode.activity import Activity
from sidelight_client.encode.layer import ChooseQps, HeldLayer, code_layer, skip_blocks

FRESH_OFFSET = -4
WZ_OFFSETS = (7, 6, 5, 5, 5)
GROUP = 8


@dataclass(frozen=True, slots=True)
class CodedGroup:
    format: Format
    message: Group
    layers: tuple[HeldLayer | None, ...]

    @property
    def size(self) -> int:
        """Roughly the bytes of memory that it holds."""
        held = sum(layer.planes.nbytes for layer in self.layers if layer)
        return held + len(self.message.key or b"") + len(self.message.modes)


class Encoder:
    def __init__(self, coding, rate, live):
        self.coding, self.rate, self.live = coding, rate, live
        self.format = None
        self.time = 0

    def push(self, frame, link):
        if self.format is None:
            self.format = Format(frame.width, frame.height, self.rate, self.coding.profile, self.coding.key_codec, self.live)
            self.keys = keys.encoder(self.coding.key_codec, grid(frame.width, frame.height))
            self.modes = ModeCoder()
            self.pictures, self.late = [None], []
            self.activity = Activity()
        self.pictures.append(Picture.of(frame))
        self.late.append(frame.time_us - self.time - self.format.interval_us)
        self.time = frame.time_us
        if self.pictures[0] is None or len(self.late) >= (self.coding.group or GROUP):
            return self.flush(link)
        return []

    def flush(self, link):
        if not self.late:
            return []
        p, qp, n = self.pictures, self.coding.qp or DEFAULT_QP, len(self.late)
        fresh = p[0] is None
        key = self.keys.encode(p[-1], qp + FRESH_OFFSET * fresh, fresh)
        held, maps = [], []
        layers = hierarchy.layers(n, True)
        for i, slots in enumerate(layers):
            q = qp + WZ_OFFSETS[len(layers) - 1 - i]
            own = [skip_blocks(p[s.frame], p[s.before], p[s.after], q, 0) for s in slots]
            held.append(code_layer([p[s.frame] for s in slots], own, self.format.transform, lambda _: (q,) * CLASSES))
            maps += own
        modes = self.modes.encode(np.stack(maps), hierarchy.parents(n, True)) if maps else b""
        g = Group(tuple(self.late), key, modes, tuple(h and h.header for h in held))
        self.pictures, self.late = [p[-1]], []
        return [CodedGroup(self.format, g, tuple(held))]
