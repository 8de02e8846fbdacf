"""`sidelight camera`."""

import argparse
import logging
from fractions import Fraction
from pathlib import Path

from sidelight import logs
from sidelight.allocator import disable_huge_pages
from sidelight.coding import add_coding_flags, coding_from_flags
from sidelight.errors import SidelightError
from sidelight.names import check_name
from sidelight.protocol.identity import CameraToken
from sidelight.settings import variable, warn_of_unknown_variables
from sidelight.shape import DepthQuality
from sidelight.times import duration_argument
from sidelight.units import parse_size
from sidelight_client.camera import Camera
from sidelight_client.capture import Capture
from sidelight_client.capture.decoding import Deinterlace
from sidelight_client.capture.geometry import parse_box
from sidelight_client.capture.libav import SILENCE_S
from sidelight_client.config import FLAGS, SECRETS, Layered, add_picture_flags, view_from_flags
from sidelight_client.encoder.tracks import TrackFolders, add_track_flags
from sidelight_client.links.routes import ServerRoutes
from sidelight_client.privacy.options import add_privacy_flags, privacy_from_flags
from sidelight_client.spool.options import DEFAULT_SPOOL_BYTES, Spool
from sidelight_client.stills.options import add_still_flags, stills_from_flags
from sidelight_client.streaming import SourceStreamer

log = logging.getLogger(__name__)

_LONGEST_TIMEOUT_S = 7 * 86400


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.epilog = (
        "Each of these can also be in the --config file, or in the environment, as SIDELIGHT_TOKEN "
        "or SIDELIGHT_CODING_QP. That keeps secrets out of the process list."
    )
    sources = "a file, a folder, a V4L2 device, picamera2, an RTSP or HTTP URL, or - for a pipe"
    add("source", nargs="?", metavar="SOURCE", help=sources)
    add("--name", help="the name that the token was made for")
    urls = "a ws://, wss://, mqtt://, mqtts:// or udp:// URL; repeat it for more paths"
    add("--server", action="append", help=urls)
    add("--one-way", action="store_true", help="nothing can come back; needs the robust profile")
    add("--token", help="from `sidelight token add NAME --role camera`")
    add("--config", type=Path, metavar="FILE", help="TOML; the environment and flags override it")
    add(
        "--pace",
        choices=("live", "fast"),
        default="live",
        help="live: in real time. fast: as fast as the server decodes, degrading nothing",
    )
    add("--loop", action="store_true", help="play a file again and again")
    add("--ca-file", metavar="FILE", help="certificates to trust for wss:// and mqtts://")
    add(
        "--source-option",
        dest="source_options",
        action="append",
        type=_option,
        metavar="KEY=VALUE",
        help="for FFmpeg's demuxer, such as video_size=1280x720 or input_format=mjpeg",
    )
    add(
        "--source-timeout",
        type=duration_argument("s"),
        default=SILENCE_S,
        metavar="DURATION",
        help=f"open a live source again after this long without video; default {SILENCE_S:g}s",
    )
    logs.add_flags(parser)
    scale = "shrink the video to fit; stills stay whole"
    add_picture_flags(parser).add_argument("--scale", type=parse_box, metavar="WxH", help=scale)
    add_coding_flags(parser)
    add_privacy_flags(parser)
    add_still_flags(parser)
    add_track_flags(parser)
    add = parser.add_argument_group("spool", "It holds footage through an outage.").add_argument
    add(
        "--spool-folder",
        metavar="DIR",
        help="default ~/.local/state/sidelight",
    )
    size = f"default {DEFAULT_SPOOL_BYTES // 10**6}M"
    add("--spool-size", type=parse_size, default=DEFAULT_SPOOL_BYTES, metavar="BYTES", help=size)
    parser.set_defaults(layered=Layered(parser))


def run(arguments: argparse.Namespace) -> int:
    disable_huge_pages()
    a = arguments.layered(arguments, arguments.config)
    for name, flag in (("source", "SOURCE"), *((n, f"--{n}") for n in ("name", "server", "token"))):
        if not getattr(a, name):
            raise SidelightError(
                f"give {flag}, {variable(('', name))}, or {name} in a --config file"
            )
    logs.set_up(a.log_format or "plain", a.log_level or "info")
    warn_of_unknown_variables(FLAGS, SECRETS)
    _warn_of_idle_flags(a)
    if not 0.1 <= a.source_timeout <= _LONGEST_TIMEOUT_S:
        raise SidelightError(f"--source-timeout must be from 0.1s to 7d: {a.source_timeout:g}s")
    coding, stills, privacy = coding_from_flags(a), stills_from_flags(a), privacy_from_flags(a)
    spool = Spool(folder=a.spool_folder, size=a.spool_size)
    tracks, depth = (
        TrackFolders(a.tracks_depth, a.tracks_masks),
        DepthQuality(max_error=a.tracks_depth_max_error),
    )
    # A source may be slow to open, so mistakes in the rest are reported first.
    ServerRoutes.parse(a.server, a.ca_file, coding, a.pace == "live", a.one_way)
    CameraToken.parse(a.token)
    check_name(a.name)
    if a.loop and (a.source == "-" or ("://" not in a.source and Path(a.source).is_fifo())):
        raise SidelightError("--loop needs a file, not a pipe")

    def open_camera(rate: Fraction) -> Camera:
        return Camera(
            a.server,
            name=a.name,
            token=a.token,
            rate=rate,
            coding=coding,
            live=a.pace == "live",
            ca_file=a.ca_file,
            scale=a.scale,
            stills=stills,
            spool=spool,
            privacy=privacy,
            one_way=a.one_way,
            depth_quality=depth,
        )

    capture = Capture(
        a.source,
        dict(a.source_options or ()),
        fps=a.fps,
        deinterlace=Deinterlace(a.deinterlace),
        may_skip=a.pace == "live",
        timeout_s=a.source_timeout,
    )
    streaming = SourceStreamer(
        open_source=capture.open,
        open_camera=open_camera,
        loop=a.loop,
        fps=a.fps,
        view=view_from_flags(a),
        tracks=tracks,
    )
    streaming.interrupts.install()
    streaming.run()
    return 0


def _warn_of_idle_flags(flags: argparse.Namespace) -> None:
    if flags.ca_file and not any(
        url.lower().startswith(("wss:", "mqtts:")) for url in flags.server
    ):
        log.warning("--ca-file has no effect without a wss:// or mqtts:// server")
    if flags.tracks_depth_max_error and not flags.tracks_depth:
        log.warning("--depth-max-error has no effect without --depth")


def _option(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f'"{text}" is not KEY=VALUE')
    return key, value
