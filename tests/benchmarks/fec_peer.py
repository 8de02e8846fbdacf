"""The usual way to send video over a lossy link, as a peer for the robust profile.

It is x264 `veryfast` with slices and a key frame each second, Reed-Solomon packets from zfec, and
FFmpeg's concealment.

The peer is given Sidelight's delay, two seconds. An FEC block is one second of video. Its source
packets leave as the frames are coded, and its parity is spread over the second after, so it
survives fades as well as that delay allows. Packets are sized and packed by Sidelight's own rules.

`overhead` is always the number of parity packets for each source packet.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import av
import zfec
from av.video.frame import PictureType

from sidelight.key_frames.libav import SLICE_BYTES
from sidelight.media.frame import Frame, planes_of, to_av
from sidelight.protocol.fec import join_units
from sidelight.transport import erasure
from sidelight.transport.link import UDP_FRAMING
from sidelight_server.tools.simulation.datagram_link import SimulatedHop

HEADER_BYTES = UDP_FRAMING + 12 + 10 + 4  # RTP, SRTP's tag, and the place in the block
MAX_SYMBOL_BYTES = 1200
MAX_BLOCK_PACKETS = 256  # the longest Reed-Solomon code over GF(256)

_START_CODE = b"\0\0\1"
_NAL_TYPE_MASK = 31
_LAST_SLICE_TYPE = 5  # IDR
_PARAMETER_SET_TYPES = 7, 8  # SPS and PPS


@dataclass(frozen=True)
class ReedSolomonBlock:
    """One second of slices. Each is preceded by a byte: its frame's number in the block."""

    first_frame: int
    symbols: list[bytes]  # the source symbols

    def packet_count(self, overhead):
        parity_count = math.ceil(overhead * len(self.symbols))
        return min(len(self.symbols) + parity_count, MAX_BLOCK_PACKETS)

    def size(self, overhead):
        return self.packet_count(overhead) * (len(self.symbols[0]) + HEADER_BYTES)

    def recover(self, received, overhead):
        """Return the source symbols, or None for each lost one, given which packets arrived."""
        source_count = len(self.symbols)
        symbols = [
            symbol if index in received else None for index, symbol in enumerate(self.symbols)
        ]
        if None not in symbols or len(received) < source_count:
            return symbols
        packet_count = self.packet_count(overhead)
        indices = sorted(received)[:source_count]
        packets = zfec.Encoder(source_count, packet_count).encode(self.symbols, indices)
        return list(map(bytes, zfec.Decoder(source_count, packet_count).decode(packets, indices)))


class ScheduledPacket(NamedTuple):
    """When one packet of a block leaves."""

    sent_at: float
    block_number: int
    index: int  # in its block, where the source packets come first


class PeerStream:
    """A clip as the peer codes it at one constant rate factor."""

    def __init__(self, frames, rate, crf):
        block_frames = round(rate)
        self._frame_count = len(frames)
        self._block_s = float(block_frames / rate)
        coded_frames = _encode(frames, rate, crf, key_interval=block_frames)
        self._parameter_sets = [
            unit for unit in coded_frames[0] if _nal_type(unit) in _PARAMETER_SET_TYPES
        ]
        self._blocks = [
            _pack_block(first, coded_frames[first : first + block_frames])
            for first in range(0, len(frames), block_frames)
        ]

    def size(self, overhead):
        """Return the bytes that are sent, with all headers."""
        return sum(block.size(overhead) for block in self._blocks)

    def transmit(self, link, overhead):
        """Return the frames that a viewer sees. The parameter sets are taken to be known."""
        slices_by_frame = [[] for _ in range(self._frame_count)]
        for block, received in zip(self._blocks, self._arrivals(link, overhead), strict=True):
            for unit in erasure.unpack_symbols(block.recover(received, overhead)):
                slices_by_frame[block.first_frame + unit[0]].append(unit[1:])
        return self._decode(slices_by_frame)

    def _arrivals(self, link, overhead):
        """Return, for each block, the indices of the packets that cross the link."""
        hop = SimulatedHop(link, path=0, hop=0, is_up=True)
        received = [set() for _ in self._blocks]
        for packet in sorted(self._schedule(overhead)):
            if hop.arrival(size=0, now=packet.sent_at) is not None:
                received[packet.block_number].add(packet.index)
        return received

    def _schedule(self, overhead):
        for block_number, block in enumerate(self._blocks):
            source_count = len(block.symbols)
            packet_count = block.packet_count(overhead)
            for index in range(packet_count):
                # The offset is in block durations.
                if index < source_count:
                    offset = index / source_count
                else:
                    offset = 1 + (index + 0.5 - source_count) / (packet_count - source_count)
                yield ScheduledPacket((block_number + offset) * self._block_s, block_number, index)

    def _decode(self, slices_by_frame):
        """Decode what has arrived. A frame that gives no picture repeats the one before it."""
        decoder = av.CodecContext.create("h264", "r")
        decoder.thread_count = 1
        decoder.options = {"flags": "low_delay+output_corrupt"}
        latest = None
        frames = []
        for slices in slices_by_frame:
            if slices:
                packet = av.Packet(_START_CODE.join([b"", *self._parameter_sets, *slices]))
                try:
                    pictures = decoder.decode(packet)
                except av.FFmpegError:
                    pictures = []
                if pictures:
                    latest = Frame(*planes_of(pictures[-1]), 0)
            frames.append(latest)
        # The first picture also stands in for any frames before it.
        first = next(filter(None, frames))
        return [frame or first for frame in frames]


class PeerRateSearch:
    """Finds the peer's stream of a given size for one clip. It keeps every stream that it codes."""

    def __init__(self, frames, rate):
        self._frames = frames
        self._rate = rate
        self._streams = {}  # by rate factor, in tenths

    def nearest(self, size, overhead):
        """Return the stream that comes nearest to `size` bytes, by bisection of the rate factor."""
        low = 50
        high = 510
        while high - low > 1:
            middle = (low + high) // 2
            if middle not in self._streams:
                self._streams[middle] = PeerStream(self._frames, self._rate, crf=middle / 10)
            if self._streams[middle].size(overhead) > size:
                low = middle
            else:
                high = middle
        candidates = [self._streams[tenths] for tenths in (low, high) if tenths in self._streams]
        return min(candidates, key=lambda stream: abs(stream.size(overhead) - size))


def _encode(frames, rate, crf, key_interval):
    """Return the NAL units of each frame."""
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width = frames[0].width
    encoder.height = frames[0].height
    encoder.pix_fmt = "yuv420p"
    encoder.framerate = rate
    encoder.time_base = 1 / rate
    encoder.thread_count = 1
    encoder.options = {
        "preset": "veryfast",
        "tune": "psnr,zerolatency",
        "x264-params": f"keyint={key_interval}:scenecut=0:slice-max-size={SLICE_BYTES}:crf={crf}",
    }
    coded_frames = []
    for number, frame in enumerate(frames):
        picture = to_av(frame.planes)
        picture.pts = number
        picture.pict_type = PictureType.NONE
        (packet,) = encoder.encode(picture)
        units = bytes(packet).split(_START_CODE)[1:]
        coded_frames.append([unit.rstrip(b"\0") for unit in units])
    return coded_frames


def _pack_block(first_frame, coded_frames):
    slices = [
        bytes([number]) + unit
        for number, units in enumerate(coded_frames)
        for unit in units
        if _nal_type(unit) <= _LAST_SLICE_TYPE
    ]
    capacity = erasure.symbol_capacity(len(join_units(slices)), MAX_SYMBOL_BYTES)
    symbols, _ = erasure.pack_symbols([slices], capacity)
    return ReedSolomonBlock(first_frame, symbols)


def _nal_type(unit):
    return unit[0] & _NAL_TYPE_MASK
