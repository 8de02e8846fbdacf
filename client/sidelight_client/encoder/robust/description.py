"""One stream that decodes alone, and its groups as the units of a shipment."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from sidelight.coding import Coding, KeyCodec
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.key_frames.nal_units import SlicedKeyFrame, split_slices
from sidelight.media.frame import Frame
from sidelight.protocol.fec import (
    FecBlockHeader,
    FrameStamp,
    GopHeadersUnit,
    GopSummary,
    KeySliceUnit,
    write_unit,
)
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.robust.rate_allocation import RateModel, allocate_layer
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder

# Unasked, a chain of keys starts afresh once its first key is a small share of all its bytes, but
# within these times. That is how long a loss can show, and how long a server takes to join.
_CHAIN_S = 1.0, 8.0
_FIRST_KEYS_SHARE = 0.2


class DescriptionEncoder:
    def __init__(self, coding: Coding, rate: Fraction, live: bool) -> None:
        self.encoder, self.groups = WynerZivEncoder(coding, rate, live), list[CodedGop]()
        self._moments: list[FrameStamp] = []  # of the frames that are not shipped yet
        self._link = LinkState()  # the rate control's: a group is done once it is shipped
        self._parameters, self._keys = b"", 0
        self._chain_from, self._chain_bytes, self._first_bytes = FrameStamp(0, 0), 0, 0

    @property
    def is_open(self) -> bool:
        """Whether some frames are not in a group yet."""
        return len(self._moments) > sum(len(group.message.time_offsets_us) for group in self.groups)

    def push(self, frame: Frame, number: int, link: LinkState) -> None:
        self._moments.append(FrameStamp(number, frame.time_us))
        self._link = replace(self._link, boosts=link.boosts)
        self.groups += self.encoder.push(frame, self._link)

    def flush(self) -> None:
        self.groups += self.encoder.flush(self._link)

    def refresh_if_due(self, time_us: int, broken: int | None) -> None:
        """`broken` is from the server's advice, or None if there will be none."""
        seconds = (time_us - self._chain_from.time_us) / 1e6
        is_paid_for = self._first_bytes <= _FIRST_KEYS_SHARE * self._chain_bytes
        is_old = seconds >= _CHAIN_S[not is_paid_for]
        if is_old if broken is None else broken > self._chain_from.number:
            self.encoder.request_idr()

    def ship(
        self, outline: FecBlockHeader, pricing: RateModel
    ) -> tuple[FecBlockHeader, list[list[bytes]]]:
        """The outline filled in, and the units: the keys, the coarse classes, the rest."""
        groups, self.groups, keys_before = self.groups, [], self._keys
        windows: list[list[bytes]] = [[], [], []]
        sketches, guide, modes = [], [], ModeCoder()
        for number, group in enumerate(groups):
            message, count = group.with_modes_by(modes).message, len(group.message.time_offsets_us)
            guide.append(
                replace(
                    message, time_offsets_us=(0,) * count, key=b"", private_regions=b"", tracks=b""
                )
            )
            slices, is_fresh = self._slices(group, number)
            sketches.append(GopSummary(tuple(self._moments[:count]), len(slices), is_fresh))
            del self._moments[:count]
            windows[0] += map(write_unit, slices)
            before = sum(map(len, windows[1] + windows[2]))
            for place, layer in enumerate(group.layers):
                coarse, fine = allocate_layer(layer, number, place, pricing) if layer else ([], [])
                windows[1:] = windows[1] + coarse, windows[2] + fine
            size = sum(map(len, windows[1] + windows[2])) - before
            self._link = self._link.after_group(size)
            self._chain_bytes += size + len(group.message.key or b"")
        windows[0].insert(0, write_unit(GopHeadersUnit(tuple(guide))))
        parameters = self._parameters * any(sketch.is_idr for sketch in sketches)
        own = replace(outline, format=groups[0].format, keys_before=keys_before)
        return replace(own, gops=tuple(sketches), parameter_sets=parameters), windows

    def _slices(self, group: CodedGop, number: int) -> tuple[Sequence[KeySliceUnit], bool]:
        if not (key := group.message.key):
            return (), False
        format, parts = group.format, SlicedKeyFrame(b"", [(0, key)], True)
        if format.key_codec is KeyCodec.H264:
            parts = split_slices(key)
        self._parameters, self._keys = parts.parameters or self._parameters, self._keys + 1
        if parts.is_idr:
            self._chain_from = self._moments[len(group.message.time_offsets_us) - 1]
            self._chain_bytes, self._first_bytes = 0, len(key)
        ends = [first for first, _ in parts.slices[1:]]
        ends.append(-(-format.width // 16) * -(-format.height // 16))
        both = zip(parts.slices, ends, strict=True)
        return [
            KeySliceUnit(number, range(first, end), data) for (first, data), end in both
        ], parts.is_idr
