"""`sidelight camera`: read the settings, open the source, and stream it to the server."""

import argparse
import logging
from fractions import Fraction
from functools import partial
from pathlib import Path

from sidelight import logs
from sidelight.allocator import disable_huge_pages
from sidelight.coding import CODING_FLAGS, ROBUST_FLAGS
from sidelight.errors import SidelightError
from sidelight.names import check_name
from sidelight.protocol.identity import CameraToken
from sidelight.settings import SettingValues, add_config_flag, variable_name
from sidelight.shape import DepthQuality
from sidelight_client.camera import Camera
from sidelight_client.capture import Capture
from sidelight_client.capture.libav import Deinterlace
from sidelight_client.config import (
    CAMERA_SETTINGS,
    CONNECTION_FLAGS,
    PICTURE_FLAGS,
    SOURCE_FLAGS,
    TRACK_FLAGS,
    CameraConfig,
    ignored_flags,
)
from sidelight_client.encoder.tracks import TrackFolders
from sidelight_client.links.routes import ServerRoutes
from sidelight_client.privacy.options import PRIVACY_FLAGS
from sidelight_client.spool.options import SPOOL_FLAGS
from sidelight_client.stills.options import STILL_FLAGS
from sidelight_client.streaming import SourceStreamer

log = logging.getLogger(__name__)

# The groups of flags in `--help`, with those that most people need first.
_HELP_ORDER = (
    CODING_FLAGS,
    PICTURE_FLAGS,
    SOURCE_FLAGS,
    PRIVACY_FLAGS,
    STILL_FLAGS,
    SPOOL_FLAGS,
    CONNECTION_FLAGS,
    ROBUST_FLAGS,
    TRACK_FLAGS,
)
_REQUIRED_FLAGS = {"source": "SOURCE", "name": "--name", "server": "--server", "token": "--token"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SOURCE --name NAME --server URL --token TOKEN [options]"
    parser.epilog = (
        "Every option can also be given in the --config file, or in a variable such as "
        "SIDELIGHT_TOKEN or SIDELIGHT_CODING_QP. Both keep secrets out of the process list."
    )
    for group in _HELP_ORDER:
        group.add_to(parser)
    CAMERA_SETTINGS.add_flags(parser)
    add_config_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    disable_huge_pages()
    config = _load_config(arguments)
    tracks = TrackFolders(config.tracks.depth, config.tracks.masks)
    depth_quality = DepthQuality(max_error=config.tracks.depth_max_error)
    _check_before_opening(config)

    capture = Capture(
        config.source,
        dict(config.source_options),
        fps=config.fps,
        deinterlace=Deinterlace(config.deinterlace),
        may_skip=config.is_live,
        timeout_s=config.source_timeout,
    )
    streamer = SourceStreamer(
        open_source=capture.open,
        open_camera=partial(_open_camera, config, depth_quality),
        loop=config.loop,
        fps=config.fps,
        view=config.new_viewport(),
        tracks=tracks,
    )
    streamer.interrupts.install()
    streamer.run()
    return 0


def _load_config(arguments: argparse.Namespace) -> CameraConfig:
    """Read the settings. Logging is set up before they are checked, so errors have its format."""
    values = CAMERA_SETTINGS.read(arguments.config, vars(arguments))
    _check_required(values)
    logs.set_up(**values["log"])
    CAMERA_SETTINGS.warn_of_unknown_variables()
    config = CAMERA_SETTINGS.build(values)
    for warning in ignored_flags(config):
        log.warning("%s", warning)
    return config


def _check_required(values: SettingValues) -> None:
    for name, flag in _REQUIRED_FLAGS.items():
        if not values[""].get(name):
            variable = variable_name(("", name))
            raise SidelightError(f"give {flag}, {variable}, or {name} in a --config file")


def _check_before_opening(config: CameraConfig) -> None:
    """Report the mistakes that `Camera` would find only after the source, which may be slow."""
    ServerRoutes.parse(config.server, config.ca_file, config.coding, config.is_live, config.one_way)
    CameraToken.parse(config.token)
    check_name(config.name)
    if config.loop and _is_pipe(config.source):
        raise SidelightError("--loop needs a file, not a pipe")


def _is_pipe(source: str) -> bool:
    return source == "-" or ("://" not in source and Path(source).is_fifo())


def _open_camera(config: CameraConfig, depth_quality: DepthQuality, rate: Fraction) -> Camera:
    return Camera(
        config.server,
        name=config.name,
        token=config.token,
        rate=rate,
        coding=config.coding,
        live=config.is_live,
        ca_file=config.ca_file,
        scale=config.scale,
        stills=config.stills,
        spool=config.spool,
        privacy=config.private,
        one_way=config.one_way,
        depth_quality=depth_quality,
    )
