"""One description: a stream that decodes alone, and its GOPs as the units of a FEC block.

A FEC block's units go into three windows, which get less and less protection against loss: the key
frames with the GOP headers, then the coarse classes of the WZ frames, and then their other classes.
"""

import math
from dataclasses import replace
from fractions import Fraction

from sidelight.coding import Coding, KeyCodec
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.key_frames.nal_units import KeySlice, SlicedKeyFrame, split_slices
from sidelight.media.frame import Frame
from sidelight.protocol.fec import (
    FecBlockHeader,
    FrameStamp,
    GopHeadersUnit,
    GopSummary,
    KeySliceUnit,
    write_unit,
)
from sidelight.protocol.video import Gop, StreamFormat
from sidelight_client.encoder.coded_gop import CodedGop, DescriptionPayload
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.robust.rate_allocation import (
    AllocatedLayer,
    RateModel,
    allocate_layer,
    temporal_features,
)
from sidelight_client.encoder.traits import ProfileTraits
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder

# Without receiver reports, there is a new IDR frame once the last one is a small share of the bytes
# since, but within these times. That is how long a loss can show, and a server takes to join.
_MAX_IDR_SHARE = 0.2
_MIN_IDR_INTERVAL_S = 1.0
_MAX_IDR_INTERVAL_S = 8.0


class DescriptionEncoder:
    """Codes the frames of one description, and holds its GOPs until their FEC block ends."""

    def __init__(self, coding: Coding, rate: Fraction, live: bool, traits: ProfileTraits) -> None:
        self.encoder = WynerZivEncoder(coding, rate, live, traits, temporal_features)
        self.gops: list[CodedGop] = []  # of the open FEC block
        self._stamps: list[FrameStamp] = []  # of the frames in the open FEC block
        # Rate control sees this in place of the real link. A GOP is done once it is in a FEC block.
        self._link_state = LinkState()
        self._parameter_sets = b""
        self._key_count = 0
        self._last_idr = FrameStamp(0, 0)
        self._idr_bytes = 0
        self._bytes_since_idr = 0

    @property
    def coded_frame_count(self) -> int:
        """The number of frames in `gops`."""
        return sum(len(gop.message.time_offsets_us) for gop in self.gops)

    @property
    def has_open_gop(self) -> bool:
        """Whether some frames are still waiting for the end of their GOP."""
        return len(self._stamps) > self.coded_frame_count

    def push(self, frame: Frame, number: int, link_state: LinkState) -> None:
        """Take the frame that has this number among those of all descriptions."""
        self._stamps.append(FrameStamp(number, frame.time_us))
        self._link_state = replace(self._link_state, boosts=link_state.boosts)
        self.gops += self.encoder.push(frame, self._link_state)

    def flush(self) -> None:
        self.gops += self.encoder.flush(self._link_state)

    def refresh_if_damaged(self, damaged_until: int) -> None:
        """Ask for an IDR frame if the server reports a damaged key frame since the last one."""
        if damaged_until > self._last_idr.number:
            self.encoder.request_idr()

    def refresh_if_old(self, time_us: int) -> None:
        """Ask for an IDR frame if one is due, on a link where no damage can be reported."""
        is_amortised = self._idr_bytes <= _MAX_IDR_SHARE * self._bytes_since_idr
        interval_s = _MIN_IDR_INTERVAL_S if is_amortised else _MAX_IDR_INTERVAL_S
        if (time_us - self._last_idr.time_us) / 1e6 >= interval_s:
            self.encoder.request_idr()

    def take_fec_block(self, header: FecBlockHeader, rate_model: RateModel) -> DescriptionPayload:
        """Turn `gops` into units, and complete the header that all descriptions share."""
        gops = self.gops
        self.gops = []
        keys_before = self._key_count
        mode_coder = ModeCoder()  # a new one, so that the block needs no other
        summaries = []
        gop_headers = []
        key_units: list[bytes] = []
        wz_units = AllocatedLayer(coarse=[], fine=[])
        for index, gop in enumerate(gops):
            gop_headers.append(_gop_header(gop, mode_coder))
            summary, slices = self._take_key_frame(gop, index)
            summaries.append(summary)
            key_units += map(write_unit, slices)
            units = self._allocate_wz_frames(gop, index, rate_model)
            wz_units.coarse.extend(units.coarse)
            wz_units.fine.extend(units.fine)

        has_idr = any(summary.is_idr for summary in summaries)
        header = replace(
            header,
            format=gops[0].format,
            keys_before=keys_before,
            gops=tuple(summaries),
            parameter_sets=self._parameter_sets if has_idr else b"",
        )
        first_window = [write_unit(GopHeadersUnit(tuple(gop_headers))), *key_units]
        return DescriptionPayload(header, [first_window, wz_units.coarse, wz_units.fine])

    def _take_key_frame(self, gop: CodedGop, index: int) -> tuple[GopSummary, list[KeySliceUnit]]:
        """Return the summary of the FEC block's next GOP, and the slices of its key frame."""
        frame_count = len(gop.message.time_offsets_us)
        stamps = tuple(self._stamps[:frame_count])
        del self._stamps[:frame_count]
        key = gop.message.key
        if not key:
            return GopSummary(stamps, slice_count=0, is_idr=False), []

        if gop.format.key_codec is KeyCodec.H264:
            sliced = split_slices(key)
        else:
            sliced = SlicedKeyFrame(parameters=b"", slices=[KeySlice(0, key)], is_idr=True)
        self._parameter_sets = sliced.parameters or self._parameter_sets
        self._key_count += 1
        if sliced.is_idr:
            self._last_idr = stamps[-1]
            self._idr_bytes = len(key)
            self._bytes_since_idr = 0
        self._bytes_since_idr += len(key)
        slices = _slice_units(sliced, index, gop.format)
        return GopSummary(stamps, len(slices), sliced.is_idr), slices

    def _allocate_wz_frames(
        self, gop: CodedGop, index: int, rate_model: RateModel
    ) -> AllocatedLayer:
        """Return the units of all the GOP's layers, and report their size to rate control."""
        units = AllocatedLayer(coarse=[], fine=[])
        for number, layer in enumerate(gop.layers):
            if layer:
                coarse, fine = allocate_layer(layer, index, number, rate_model)
                units.coarse.extend(coarse)
                units.fine.extend(fine)
        size = sum(map(len, units.coarse + units.fine))
        self._bytes_since_idr += size
        self._link_state = replace(
            self._link_state,
            gops_done=self._link_state.gops_done + 1,
            feedback_bytes=self._link_state.feedback_bytes + size,
        )
        return units


def _gop_header(gop: CodedGop, mode_coder: ModeCoder) -> Gop:
    """Return the GOP's message without what other units carry."""
    message = gop.with_modes_by(mode_coder).message
    no_offsets = (0,) * len(message.time_offsets_us)
    return replace(message, time_offsets_us=no_offsets, key=b"", private_regions=b"", tracks=b"")


def _slice_units(key: SlicedKeyFrame, gop: int, format: StreamFormat) -> list[KeySliceUnit]:
    macroblock_count = math.ceil(format.width / 16) * math.ceil(format.height / 16)
    ends = [first for first, _ in key.slices[1:]] + [macroblock_count]
    return [
        KeySliceUnit(gop, range(first, end), data)
        for (first, data), end in zip(key.slices, ends, strict=True)
    ]
