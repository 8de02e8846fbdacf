"""x264 and MJPEG, on one thread. As for a camera, reading the source counts."""

import time

import av
from av.video.frame import PictureType

from sidelight.media.frame import Frame, planes_of
from tests.benchmarks.curves import Point, quality_of


def x264(clip, preset, factors=(17, 22, 27, 32, 37, 42)):
    settings = ({"preset": preset, "tune": "psnr", "crf": str(factor)} for factor in factors)
    return [_point(clip, "libx264", "h264", options) for options in settings]


def mjpeg(clip):
    settings = ({"qmin": str(q), "qmax": str(q), "strict": "-1"} for q in (2, 5, 12, 31))
    return [_point(clip, "mjpeg", "mjpeg", options) for options in settings]


def _point(clip, encoder_name, decoder_name, options):
    began, packets = time.process_time(), []
    with av.open(str(clip.path)) as source:
        video = source.streams.video[0]
        encoder = av.CodecContext.create(encoder_name, "w")
        encoder.width, encoder.height, encoder.pix_fmt = video.width, video.height, "yuv420p"
        encoder.framerate, encoder.time_base = clip.rate, 1 / clip.rate
        encoder.thread_count, encoder.options = 1, options
        for frame in source.decode(video):
            frame.pict_type = PictureType.NONE  # raw frames all claim to be intra
            packets.extend(encoder.encode(frame))
    packets.extend(encoder.encode())
    spent = time.process_time() - began
    decoder = av.CodecContext.create(decoder_name, "r")
    decoded = (
        Frame(*planes_of(f), 0) for packet in (*packets, None) for f in decoder.decode(packet)
    )
    size = sum(packet.size for packet in packets)
    return Point(
        clip.kbps(size), quality_of(decoded, clip.frames()).psnr, 1000 * spent / clip.count
    )
