"""The usual way to send video over a link that loses it: x264 `veryfast` with slices and a key
frame each second, Reed-Solomon packets from zfec, and FFmpeg's concealment.

It is given Sidelight's delay, two seconds. A block is one second of video. Its packets leave as the
frames are coded, and its parity is spread over the second after, so it rides out fades as well as
that delay allows. Packets are sized and packed by Sidelight's own rules.
"""

import math
from dataclasses import dataclass

import av
import zfec
from av.video.frame import PictureType

from sidelight.key_frames.libav import SLICE_BYTES
from sidelight.media.frame import Frame, planes_of, to_av
from sidelight.protocol.fec import join_units
from sidelight.transport import erasure
from sidelight.transport.link import UDP_FRAMING
from sidelight_server.tools.simulation.datagram_link import SimulatedHop

HEADERS = UDP_FRAMING + 12 + 10 + 4  # RTP, SRTP's tag, and the place in the block
_START = b"\0\0\1"


@dataclass(frozen=True)
class Block:
    first: int  # its first frame
    symbols: list

    def count(self, overhead):
        return min(len(self.symbols) + math.ceil(overhead * len(self.symbols)), 256)


class Peer:
    def __init__(self, frames, rate, factor):
        self.frames, self.rate, self.length = frames, rate, round(rate)
        encoder = av.CodecContext.create("libx264", "w")
        encoder.width, encoder.height, encoder.pix_fmt = (
            frames[0].width,
            frames[0].height,
            "yuv420p",
        )
        encoder.framerate, encoder.time_base, encoder.thread_count = rate, 1 / rate, 1
        own = f"keyint={self.length}:scenecut=0:slice-max-size={SLICE_BYTES}:crf={factor}"
        encoder.options = {"preset": "veryfast", "tune": "psnr,zerolatency", "x264-params": own}
        units = []
        for number, frame in enumerate(frames):
            picture = to_av(frame.planes)
            picture.pts, picture.pict_type = number, PictureType.NONE
            (packet,) = encoder.encode(picture)
            found = [unit.rstrip(b"\0") for unit in bytes(packet).split(_START)[1:]]
            self.sets = getattr(self, "sets", [unit for unit in found if unit[0] & 31 in (7, 8)])
            units.append([bytes([number % self.length]) + u for u in found if u[0] & 31 <= 5])
        self.blocks = []
        for first in range(0, len(frames), self.length):
            own = [unit for each in units[first : first + self.length] for unit in each]
            room = erasure.symbol_capacity(len(join_units(own)), 1200)
            self.blocks.append(Block(first, erasure.pack_symbols([own], room)[0]))

    def size(self, overhead):
        return sum(own.count(overhead) * (len(own.symbols[0]) + HEADERS) for own in self.blocks)

    def through(self, radio, overhead):
        """The frames that a viewer sees. The parameter sets are taken to be known."""
        slices = [[] for _ in self.frames]
        for block, came in zip(self.blocks, self._arrivals(radio, overhead), strict=True):
            needed, count = len(block.symbols), block.count(overhead)
            symbols = [own if n in came else None for n, own in enumerate(block.symbols)]
            if None in symbols and len(came) >= needed:
                some = sorted(came)[:needed]
                shares = zfec.Encoder(needed, count).encode(block.symbols, some)
                symbols = list(map(bytes, zfec.Decoder(needed, count).decode(shares, some)))
            for unit in erasure.unpack_symbols(symbols):
                slices[block.first + unit[0]].append(unit[1:])
        return self._decoded(slices)

    def _arrivals(self, radio, overhead):
        times, seconds = [], float(self.length / self.rate)
        for number, block in enumerate(self.blocks):
            needed, count = len(block.symbols), block.count(overhead)
            for n in range(count):
                share = n / needed if n < needed else 1 + (n + 0.5 - needed) / (count - needed)
                times.append(((number + share) * seconds, number, n))
        hop, came = SimulatedHop(radio, 0, 0, True), [set() for _ in self.blocks]
        for at, number, n in sorted(times):
            if hop.arrival(0, at) is not None:
                came[number].add(n)
        return came

    def _decoded(self, slices):
        decoder = av.CodecContext.create("h264", "r")
        decoder.thread_count, decoder.options = 1, {"flags": "low_delay+output_corrupt"}
        shown, out = None, []
        for own in slices:
            try:
                pictures = (
                    decoder.decode(av.Packet(_START.join([b"", *self.sets, *own]))) if own else []
                )
            except av.FFmpegError:
                pictures = []
            shown = Frame(*planes_of(pictures[-1]), 0) if pictures else shown
            out.append(shown)
        first = next(filter(None, out))
        return [own or first for own in out]


def matched(frames, rate, size, overhead, cache):
    """The peer at the rate factor that comes nearest to this many bytes, in tenths."""
    low, high = 50, 510
    while high - low > 1:
        middle = (low + high) // 2
        if middle not in cache:
            cache[middle] = Peer(frames, rate, middle / 10)
        low, high = (middle, high) if cache[middle].size(overhead) > size else (low, middle)
    return min(
        (cache[n] for n in (low, high) if n in cache), key=lambda p: abs(p.size(overhead) - size)
    )
