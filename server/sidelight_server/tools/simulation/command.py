"""`sidelight simulate`: sends a clip over a simulated link, and writes what the server decodes."""

import argparse
import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import cv2

from sidelight.coding import Coding, add_coding_flags, coding_from_flags
from sidelight.errors import SidelightError
from sidelight.files import check_output_path
from sidelight.media import y4m
from sidelight_client.capture import Capture, VideoSource
from sidelight_client.capture.libav import Deinterlace
from sidelight_client.capture.timing import RateLimiter, limited_rate
from sidelight_client.config import PICTURE_SETTINGS
from sidelight_client.encoder.profiles import is_feedback_free
from sidelight_client.privacy.options import add_privacy_flags, privacy_from_flags
from sidelight_server.decoder.multiview.reference_views import MAX_REFERENCE_VIEWS, ReferenceViews
from sidelight_server.decoder.options import DecoderOptions, add_decoder_flags, options_from_flags
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.tools.simulation.datagram_link import DatagramConditions
from sidelight_server.tools.simulation.link_flags import add_link_flags, link_from_flags
from sidelight_server.tools.simulation.report import SimulationReport
from sidelight_server.tools.simulation.simulator import ReferenceCamera, Simulation

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SOURCE -o OUT.y4m [options]"
    add = parser.add_argument
    add("source", metavar="SOURCE")
    add("-o", "--output", type=Path, required=True, metavar="OUT.y4m", help="the decoded video")
    add("--pace", choices=("live", "fast"), default="live", help="live: frames have deadlines")
    add(
        "--with",
        dest="others",
        action="append",
        default=[],
        metavar="OTHER_VIEW",
        help="another camera on the scene, to decode with; may be repeated",
    )
    add("--report", type=Path, metavar="FILE.json", help="bytes, quality, delay and statistics")
    PICTURE_SETTINGS.add_flags(parser)
    add_link_flags(parser)
    add_coding_flags(parser)
    add_privacy_flags(parser)
    add_decoder_flags(parser)


def run(flags: argparse.Namespace) -> int:
    coding = coding_from_flags(flags)
    network = link_from_flags(flags, coding)
    options = options_from_flags(flags)
    _check_other_views(flags.others, coding)
    _warn_of_ignored_flags(flags, coding, options)
    privacy = privacy_from_flags(flags)
    _check_output_paths(flags)
    # With no way back, nothing could tell the camera to wait.
    is_one_way = isinstance(network, DatagramConditions) and not network.has_return
    is_live = flags.pace == "live" or is_one_way
    cv2.setNumThreads(1)

    with ExitStack() as sources:
        source = sources.enter_context(_open_source(flags.source, flags))
        references = []
        for number, name in enumerate(flags.others, start=1):
            other = sources.enter_context(_open_source(name, flags))
            other_network = replace(network, seed=network.seed + number)
            other_decoder = create_decoder(coding.profile, options)
            other_simulation = Simulation(coding, other.rate, other_decoder, other_network, is_live)
            references.append(ReferenceCamera(other_simulation, other.frames))
        buffers = [reference.view_buffer for reference in references]
        views = ReferenceViews(buffers) if buffers else None
        simulation = Simulation(
            coding,
            source.rate,
            create_decoder(coding.profile, options, reference_views=views),
            network,
            live=is_live,
            privacy=privacy,
            references=references,
            backlog_options=options,
        )
        report = SimulationReport(simulation, is_live)
        _write_video(flags.output, report.measure(source.frames))

    if not report.frames:
        raise SidelightError("no frame got through this link")
    figures = report.figures()
    if flags.report:
        rounded = {name: round(value, 4) for name, value in figures.items()}
        document = rounded | {"concealed": report.concealed}
        flags.report.write_text(json.dumps(document, indent=2) + "\n")
    kbps = figures["bits_per_second"] / 1000
    print(f"frames: {report.frames}, {kbps:.1f} kbit/s, {figures['psnr']:.2f} dB")
    return 0


def _check_other_views(others: list[str], coding: Coding) -> None:
    if others and is_feedback_free(coding):
        raise SidelightError("the robust profile is not asked for bits, so --with would save none")
    if len(others) > MAX_REFERENCE_VIEWS:
        raise SidelightError(
            f"give up to {MAX_REFERENCE_VIEWS} other views: there are {len(others)}"
        )


def _check_output_paths(flags: argparse.Namespace) -> None:
    for output in filter(None, (flags.output, flags.report)):
        for source in (flags.source, *flags.others):
            check_output_path(output, Path(source))


def _warn_of_ignored_flags(
    flags: argparse.Namespace, coding: Coding, options: DecoderOptions
) -> None:
    if not flags.others:
        for name in options.non_default("across_views", "fusion"):
            log.warning("--%s is ignored without --with", name.replace("_", "-"))
    if not is_feedback_free(coding):
        for name in options.non_default("concealment", "enhancement"):
            log.warning("the choice of %s is ignored without --profile robust", name)
    if flags.no_recoding and not flags.relays:
        log.warning("--no-recoding is ignored without --relays")


@contextmanager
def _open_source(name: str, flags: argparse.Namespace) -> Iterator[VideoSource]:
    """Open a source as the picture flags say. Its pixels stay as they are, square or not."""
    picture = PICTURE_SETTINGS.from_flags(flags)
    capture = Capture(name, fps=picture.fps, deinterlace=Deinterlace(picture.deinterlace))
    with capture.open() as source:
        rate = limited_rate(source.rate, picture.fps)
        limiter = RateLimiter(rate if rate < source.rate else None)
        frames = (frame for frame in source.frames if limiter.admits(frame.time_us / 1e6))
        yield replace(source, rate=rate, frames=map(picture.new_viewport().of_frame, frames))


def _write_video(path: Path, frames: Iterable[DecodedFrame]) -> None:
    """Write the frames as Y4M. If there are none, no file is made."""
    with ExitStack() as files:
        writer = None
        for decoded in frames:
            if writer is None:
                writer = files.enter_context(closing(y4m.Writer(path)))
            writer.write(decoded.frame, decoded.rate)
