"""The curves of x264 and MJPEG, on one thread. As for a camera, reading the source counts."""

import time

import av
from av.video.frame import PictureType

from sidelight.media.frame import Frame, planes_of
from tests.benchmarks.curves import OperatingPoint, quality_of

X264_RATE_FACTORS = 17, 22, 27, 32, 37, 42
MJPEG_QUANTISERS = 2, 5, 12, 31


def x264(clip, preset):
    curve = []
    for crf in X264_RATE_FACTORS:
        options = {"preset": preset, "tune": "psnr", "crf": str(crf)}
        curve.append(_measure(clip, "libx264", "h264", options))
    return curve


def mjpeg(clip):
    curve = []
    for quantiser in MJPEG_QUANTISERS:
        options = {"qmin": str(quantiser), "qmax": str(quantiser), "strict": "-1"}
        curve.append(_measure(clip, "mjpeg", "mjpeg", options))
    return curve


def _measure(clip, encoder_name, decoder_name, options):
    started_at = time.process_time()
    packets = _encode(clip, encoder_name, options)
    cpu_s = time.process_time() - started_at
    return OperatingPoint(
        kbps=clip.kbps(sum(packet.size for packet in packets)),
        psnr=quality_of(_decode(packets, decoder_name), clip.frames()).psnr,
        encode_ms=1000 * cpu_s / clip.count,
    )


def _encode(clip, encoder_name, options):
    packets = []
    with av.open(str(clip.path)) as source:
        video = source.streams.video[0]
        encoder = av.CodecContext.create(encoder_name, "w")
        encoder.width = video.codec_context.width
        encoder.height = video.codec_context.height
        encoder.pix_fmt = "yuv420p"
        encoder.framerate = clip.rate
        encoder.time_base = 1 / clip.rate
        encoder.thread_count = 1
        encoder.options = options
        for frame in source.decode(video):
            frame.pict_type = PictureType.NONE  # Raw frames all claim to be intra.
            packets += encoder.encode(frame)
    return packets + encoder.encode()


def _decode(packets, decoder_name):
    decoder = av.CodecContext.create(decoder_name, "r")
    for packet in (*packets, None):  # None flushes the decoder.
        for picture in decoder.decode(packet):
            yield Frame(*planes_of(picture), 0)
