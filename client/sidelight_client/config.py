"""The settings of `sidelight camera`.

Every key has a flag, and a value in the TOML file or the environment is parsed as the flag's would
be. `sidelight.settings` has the rules. The sections are declared beside the code that they control.
"""

import argparse
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.logs import LogConfig
from sidelight.rect import Rect
from sidelight.settings import FlagGroup, RawSetting, Setting, Settings, read_like_flag, setting
from sidelight.times import duration_argument
from sidelight_client.capture.geometry import Flip, Viewport, parse_box, parse_crop
from sidelight_client.capture.libav import SILENCE_S, Deinterlace
from sidelight_client.capture.picamera import is_picamera
from sidelight_client.capture.timing import parse_rate
from sidelight_client.privacy.options import Privacy
from sidelight_client.spool.options import Spool
from sidelight_client.stills.options import Stills

_MIN_SOURCE_TIMEOUT_S = 0.1
_MAX_SOURCE_TIMEOUT_S = 7 * 86400

PICTURE_FLAGS = FlagGroup("picture", "These are applied in this order.")
SOURCE_FLAGS = FlagGroup("source")
CONNECTION_FLAGS = FlagGroup("connection")
TRACK_FLAGS = FlagGroup(
    "depth and masks",
    "Send these with the video, from folders with a PNG file for each frame.",
)


def _read_source(declared: Setting, raw: RawSetting) -> str:
    """Read a source. Only one that names a file or a folder is relative to the settings file."""
    source: str = read_like_flag(declared, raw)
    if "://" in source or source == "-" or is_picamera(source):
        return source
    return raw.as_path()


def _read_server_urls(_: Setting, raw: RawSetting) -> list[str]:
    """Read a list of URLs, or one text with spaces between them."""
    urls = raw.value
    if isinstance(urls, str):
        urls = re.split(r"\s+(?=\w+://)", urls.strip())
    if not (isinstance(urls, list) and all(isinstance(url, str) for url in urls)):
        raise SidelightError(f"{raw.origin} must be a URL, or a list of them")
    return [url for url in urls if url]


def _read_crop(declared: Setting, raw: RawSetting) -> Rect:
    """Read a list of four numbers, or the text that the flag takes."""
    if isinstance(raw.value, list):
        raw = replace(raw, value=",".join(map(str, raw.value)))
    crop: Rect = read_like_flag(declared, raw)
    return crop


def _read_source_options(declared: Setting, raw: RawSetting) -> list[tuple[str, str]]:
    """Read a TOML table, or KEY=VALUE pairs with spaces between them."""
    if isinstance(raw.value, dict):
        pairs = [f"{key}={value}" for key, value in raw.value.items()]
    else:
        pairs = str(raw.value).split()
    return [read_like_flag(declared, replace(raw, value=pair)) for pair in pairs]


def _parse_source_option(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f'"{text}" is not KEY=VALUE')
    return key, value


@dataclass(frozen=True, kw_only=True)
class PictureConfig:
    """Which of a source's frames are kept, and how they are shaped. `simulate` has these too."""

    fps: Fraction | None = setting(
        default=None,
        flag="--fps RATE",
        parse=parse_rate,
        help="keep at most this many frames a second, such as 5, or 1/60 for one a minute",
        group=PICTURE_FLAGS,
    )
    deinterlace: str = setting(
        default=Deinterlace.AUTO.value,
        flag="--deinterlace",
        choices=[mode.value for mode in Deinterlace],
        help="default auto, which deinterlaces the frames that the source flags as interlaced",
        group=PICTURE_FLAGS,
    )
    rotate: int = setting(
        default=0,
        flag="--rotate",
        parse=int,
        choices=(0, 90, 180, 270),
        help="turn the picture clockwise by this many degrees",
        group=PICTURE_FLAGS,
    )
    flip: str | None = setting(
        default=None,
        flag="--flip",
        choices=[flip.value for flip in Flip],
        help="mirror the picture; horizontal swaps left and right",
        group=PICTURE_FLAGS,
    )
    crop: Rect | None = setting(
        default=None,
        read=_read_crop,
        flag="--crop X,Y,W,H",
        parse=parse_crop,
        help="keep only this rectangle, given in pixels",
        group=PICTURE_FLAGS,
    )

    def new_viewport(self) -> Viewport:
        flip = Flip(self.flip) if self.flip else None
        return Viewport(self.rotate, flip, self.crop)


@dataclass(frozen=True, kw_only=True)
class TrackConfig:
    """The `[tracks]` section: depth maps and object masks that are sent with the video."""

    depth: str | None = setting(
        default=None,
        is_path=True,
        flag="--depth DIR",
        help="depth maps, as grey pictures of 8 or 16 bits in which 0 means no reading",
        group=TRACK_FLAGS,
    )
    masks: str | None = setting(
        default=None,
        is_path=True,
        flag="--masks DIR",
        help="object masks, in which each object has its own grey value or colour",
        group=TRACK_FLAGS,
    )
    depth_max_error: int = setting(
        default=0,
        flag="--depth-max-error N",
        parse=int,
        help="how far a coded depth may be from the true one; default 0, which is lossless",
        group=TRACK_FLAGS,
    )


@dataclass(frozen=True, kw_only=True)
class CameraConfig(PictureConfig):
    """Everything that `sidelight camera` can be told. The first four settings are required."""

    source: str = setting(
        default="",
        is_secret=True,
        read=_read_source,
        flag="SOURCE",
        help="a file, a folder, a V4L2 device, picamera2, an RTSP or HTTP URL, or - for a pipe",
    )
    name: str = setting(
        default="",
        flag="--name NAME",
        help="the camera's name, which its token was made for",
    )
    server: Sequence[str] = setting(
        default=(),
        is_secret=True,
        read=_read_server_urls,
        flag="--server URL",
        action="append",
        help="where to stream: a ws://, wss://, mqtt://, mqtts:// or udp:// URL. Repeat the flag "
        "to send over several network paths",
    )
    token: str = setting(
        default="",
        is_secret=True,
        flag="--token TOKEN",
        help="the camera's token, from `sidelight token add NAME --role camera` on the server",
    )

    scale: tuple[int, int] | None = setting(
        default=None,
        flag="--scale WxH",
        parse=parse_box,
        help="shrink the video to fit this size, such as 640x360. Stills keep their full size",
        group=PICTURE_FLAGS,
    )

    pace: str = setting(
        default="live",
        flag="--pace",
        choices=("live", "fast"),
        help="live (the default) sends in real time; fast sends as fast as the server decodes, "
        "and degrades no frame",
        group=SOURCE_FLAGS,
    )
    loop: bool = setting(
        default=False,
        flag="--loop",
        action="store_true",
        help="play a file again and again",
        group=SOURCE_FLAGS,
    )
    source_options: Sequence[tuple[str, str]] = setting(
        default=(),
        read=_read_source_options,
        flag="--source-option KEY=VALUE",
        action="append",
        parse=_parse_source_option,
        help="an option for FFmpeg's demuxer, such as video_size=1280x720 or input_format=mjpeg. "
        "Repeat the flag for more",
        group=SOURCE_FLAGS,
    )
    source_timeout: float = setting(  # seconds
        default=SILENCE_S,
        flag="--source-timeout DURATION",
        parse=duration_argument("s"),
        help=f"open a live source again after this long without video; default {SILENCE_S:g}s",
        group=SOURCE_FLAGS,
    )

    ca_file: str | None = setting(
        default=None,
        is_path=True,
        flag="--ca-file FILE",
        help="the certificates to trust for wss:// and mqtts://",
        group=CONNECTION_FLAGS,
    )
    one_way: bool = setting(
        default=False,
        flag="--one-way",
        action="store_true",
        help="use a link on which the server cannot answer; needs --profile robust",
        group=CONNECTION_FLAGS,
    )

    coding: Coding = field(default_factory=Coding)
    stills: Stills = field(default_factory=Stills)
    private: Privacy = field(default_factory=Privacy)
    spool: Spool = field(default_factory=Spool)
    tracks: TrackConfig = field(default_factory=TrackConfig)
    log: LogConfig = field(default_factory=LogConfig)

    def __post_init__(self) -> None:
        if not _MIN_SOURCE_TIMEOUT_S <= self.source_timeout <= _MAX_SOURCE_TIMEOUT_S:
            raise SidelightError(
                f"--source-timeout must be from 0.1s to 7d: {self.source_timeout:g}s"
            )

    @property
    def is_live(self) -> bool:
        return self.pace == "live"


PICTURE_SETTINGS = Settings(PictureConfig)
CAMERA_SETTINGS = Settings(CameraConfig)
FLAGS = CAMERA_SETTINGS.keys  # every key of the settings file; tests/released reads them here


def ignored_flags(config: CameraConfig) -> Iterator[str]:
    """Yield a warning for each setting that is given, but has no effect with the others."""
    uses_tls = any(url.lower().startswith(("wss:", "mqtts:")) for url in config.server)
    if config.ca_file and not uses_tls:
        yield "--ca-file has no effect without a wss:// or mqtts:// server"
    if config.tracks.depth_max_error and not config.tracks.depth:
        yield "--depth-max-error has no effect without --depth"
    if not config.stills.enabled:
        for name in ("qp", "store_size", "folder", "public_level"):
            if getattr(config.stills, name) != getattr(Stills, name):
                yield f"--stills-{name.replace('_', '-')} is ignored, because stills are turned off"
