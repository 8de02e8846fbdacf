"""`sidelight simulate`."""

import argparse
import json
import logging
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import cv2
import numpy as np

from sidelight.coding import Profile, add_coding_flags, coding_from_flags
from sidelight.errors import SidelightError
from sidelight.files import check_output_path
from sidelight.media import y4m
from sidelight.media.frame import Frame
from sidelight.privacy.restorer import RegionRestorer
from sidelight_client.capture import Capture, VideoSource
from sidelight_client.capture.decoding import Deinterlace
from sidelight_client.capture.timing import RateLimiter, limited_rate
from sidelight_client.config import add_picture_flags, view_from_flags
from sidelight_client.privacy.options import add_privacy_flags, privacy_from_flags
from sidelight_server.decoder.multiview.reference_views import MAX_REFERENCE_VIEWS, ReferenceViews
from sidelight_server.decoder.options import DecoderOptions, add_decoder_flags, options_from_flags
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.datagram_link import DatagramConditions
from sidelight_server.tools.simulation.link_flags import add_link_flags, link_from_flags
from sidelight_server.tools.simulation.report import PooledPsnr
from sidelight_server.tools.simulation.simulator import (
    KEYS,
    SESSION_ID,
    ReferenceCamera,
    Simulation,
)

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE")
    add("-o", "--output", type=Path, required=True, metavar="OUT.y4m", help="the decoded video")
    add("--pace", choices=("live", "fast"), default="live", help="live: frames have deadlines")
    others = "another camera on the scene, to decode with; may be repeated"
    add("--with", dest="others", action="append", default=[], metavar="OTHER_VIEW", help=others)
    add("--report", type=Path, metavar="FILE.json", help="bytes, quality, delay and statistics")
    add_picture_flags(parser)
    add_link_flags(parser)
    add_coding_flags(parser)
    add_privacy_flags(parser)
    add_decoder_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    a, coding = arguments, coding_from_flags(arguments)
    network, options = link_from_flags(a, coding), options_from_flags(a, DecoderOptions())
    if a.others and coding.profile is Profile.ROBUST:
        raise SidelightError("the robust profile is not asked for bits, so --with would save none")
    if len(a.others) > MAX_REFERENCE_VIEWS:
        raise SidelightError(
            f"give up to {MAX_REFERENCE_VIEWS} other views: there are {len(a.others)}"
        )
    for warning in _ignored_flags(a, coding.profile, options):
        log.warning("%s", warning)
    # With no way back, nothing could tell the camera to wait.
    is_live = a.pace == "live" or (
        isinstance(network, DatagramConditions) and not network.has_return
    )
    privacy, veil = privacy_from_flags(a), RegionRestorer(SESSION_ID)
    for path in filter(None, (a.output, a.report)):
        for name in (a.source, *a.others):
            check_output_path(path, Path(name))
    cv2.setNumThreads(1)
    originals: deque[Frame] = deque()
    quality, delays, seconds = PooledPsnr(), list[float](), 0.0
    concealed = []
    with _opened(a.source, a) as source, ExitStack() as files:
        references = []
        for number, name in enumerate(a.others, 1):
            other, link = (
                files.enter_context(_opened(name, a)),
                replace(network, seed=network.seed + number),
            )
            own = Simulation(coding, other.rate, WynerZivDecoder(options), link, is_live)
            references.append(ReferenceCamera(own, other.frames))
        neighbours = ReferenceViews([own.sightings for own in references]) if references else None
        is_robust = coding.profile is Profile.ROBUST
        decoder = (
            RobustDecoder(options) if is_robust else WynerZivDecoder(options, None, neighbours)
        )
        simulation = Simulation(coding, source.rate, decoder, network, is_live, privacy, references)
        writer = None
        for decoded in simulation.play(_noting(source.frames, originals)):
            writer = writer or files.enter_context(closing(y4m.Writer(a.output)))
            writer.write(decoded.frame, decoded.rate)
            original = _nearest(originals, decoded.frame.time_us)
            concealed += [len(delays)] * decoded.is_concealed
            shown = decoded.frame
            if decoded.bundle:  # quality is that of the picture that a key's holder would see
                veil.add([decoded.bundle])
                shown = veil.restore(shown, shown.time_us, KEYS).frame
            if shown.y.shape == original.y.shape:  # a stand-in may be from across a change of size
                quality.add(original, shown)
            delays.append(max(simulation.now - simulation.start_s - original.time_us / 1e6, 0))
            seconds = original.time_us / 1e6 + 1 / decoded.rate
    if not delays:
        raise SidelightError("no frame got through this link")
    up, down = simulation.up, simulation.down
    report = {
        "frames": len(delays),
        "dropped_frames": simulation.dropped,
        "seconds": seconds,
        "bytes_up": up.size,
        "bytes_down": down.size,
        "messages": len(up.log) + len(down.log),
        "bits_per_second": 8 * (up.size + down.size) / seconds,
        "psnr": quality.psnr,
        "psnr_y": quality.psnr_y,
        "delay_p95_s": float(np.percentile(delays, 95)) if is_live else 0.0,
    } | asdict(decoder.stats)
    if server := simulation.link.server:
        report |= asdict(server.fec_stats)
    if a.report:
        figures = {name: round(value, 4) for name, value in report.items()}
        a.report.write_text(json.dumps(figures | {"concealed": concealed}, indent=2) + "\n")
    kbps = report["bits_per_second"] / 1000
    print(f"frames: {len(delays)}, {kbps:.1f} kbit/s, {quality.psnr:.2f} dB")
    return 0


def _ignored_flags(
    arguments: argparse.Namespace, profile: Profile, options: DecoderOptions
) -> Iterator[str]:
    if not arguments.others:
        for name in options.non_default("across_views", "fusion"):
            yield f"--{name.replace('_', '-')} is ignored without --with"
    if profile is not Profile.ROBUST:
        for name in options.non_default("concealment", "enhancement"):
            yield f"the choice of {name} is ignored without --profile robust"
    if arguments.no_recoding and not arguments.relays:
        yield "--no-recoding is ignored without --relays"


@contextmanager
def _opened(name: str, flags: argparse.Namespace) -> Iterator[VideoSource]:
    """Open a source as the picture flags say. Its pixels stay as they are, square or not."""
    with Capture(name, fps=flags.fps, deinterlace=Deinterlace(flags.deinterlace)).open() as source:
        rate = limited_rate(source.rate, flags.fps)
        limiter = RateLimiter(rate if rate < source.rate else None)
        frames = (frame for frame in source.frames if limiter.admits(frame.time_us / 1e6))
        yield replace(source, rate=rate, frames=map(view_from_flags(flags).of_frame, frames))


def _nearest(originals: deque[Frame], time_us: int) -> Frame:
    """Earlier ones were dropped, shed or lost. The time of a frame that never came is a guess."""
    while len(originals) > 1 and originals[0].time_us + originals[1].time_us < 2 * time_us:
        originals.popleft()
    return originals[0]


def _noting(frames: Iterable[Frame], noted: deque[Frame]) -> Iterator[Frame]:
    for frame in frames:
        noted.append(frame)
        yield frame
