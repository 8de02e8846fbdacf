"""What people type: both sides' TOML files, and the values that flags take."""

import argparse
import contextlib
from functools import cache
from io import BytesIO

from sidelight import times
from sidelight.coding import coding_from_flags
from sidelight.media import y4m
from sidelight.transport.address import ServerAddress
from sidelight.transport.udp import host_and_port
from sidelight.units import parse_bitrate, parse_size
from sidelight.urls import redacted
from sidelight_client import command
from sidelight_client.capture.geometry import parse_box, parse_crop
from sidelight_client.capture.jpeg import START, JpegSplitter
from sidelight_client.capture.timing import parse_rate
from sidelight_client.privacy.options import privacy_from_flags
from sidelight_client.stills.options import stills_from_flags
from sidelight_server import config
from sidelight_server.auth.rights import WeeklyHours
from tests.fuzz.samples import as_file

_SERVER = b"""listen = "127.0.0.1:8750"
proxies = ["10.0.0.0/8"]
[recording]
days = 1.5
[decoder]
stages = 2
[roles.guest]
hours = ["Mon-Fri 08:00-18:00"]
[groups.yard]
cameras = ["a", "b"]
references = ["a"]
"""
_CAMERA = b"""server = ["ws://a:1"]
scale = "640x360"
source_options = { a = "b" }
[coding]
bitrate = "200k"
[private]
regions = ["a=1,2,30,20", "1%,1% 50%,9% 9%,70%", "motion"]
[stills]
every = 0.5
[spool]
size = "2G"
"""


@cache
def _camera_flags():
    command.configure(parser := argparse.ArgumentParser())
    return parser.parse_args([])


def _camera(data):
    flags = _camera_flags().layered(_camera_flags(), as_file(data, "camera.toml"))
    coding_from_flags(flags)
    stills_from_flags(flags)
    for region in privacy_from_flags(flags).parsed_regions:
        region.rasterise(40, 30) if region.points else None


def _value(data):
    text = data.decode(errors="surrogateescape")
    for reader in (
        parse_size,
        parse_bitrate,
        parse_box,
        parse_rate,
        parse_crop,
        times.parse_duration,
        redacted,
    ):
        with contextlib.suppress(argparse.ArgumentTypeError):
            reader(text)
    if (time_us := times.parse_time(text)) is not None:
        times.to_datetime(time_us)


def _raw_video(data):
    if header := y4m.Y4mHeader.parse((file := BytesIO(data)).readline()):
        list(y4m.read_planes(file, header, "it"))


def _motion_jpeg(data):
    splitter = JpegSplitter()
    for start in range(0, len(data), 7):
        assert all(
            own.startswith(START[:2]) for own, _ in splitter.feed(data[start : start + 7], 0)
        )


_READERS = {
    lambda data: config.load(as_file(data, "server.toml")): [_SERVER],
    _camera: [_CAMERA],
    _value: [b"1.5 MiB", b"64 kbit/s", b"640x360", b"12h", b"2031-05-04T18:30:00.5+02:00"],
    _raw_video: [b"YUV4MPEG2 W2 H2 F30:1 C420jpeg\nFRAME\n123456FRAME\n1"],
    lambda data: WeeklyHours.parse([data.decode("latin-1")], ""): [b"Mon-Fri,sun 22:00-06:30"],
    lambda data: WeeklyHours.parse([], data.decode("latin-1")): [b"Europe/Paris"],
    lambda data: str(ServerAddress.parse(data.decode("latin-1"), ("ws",))): [
        b"ws://a:p@s@[::1]:80/a?b"
    ],
    lambda data: host_and_port(data.decode("latin-1")): [b"[::1]:8750"],
    _motion_jpeg: [b"--x\r\n\xff\xd8\xff\xe0\0\3a\xff\xda\0\2b\xff\0\xff\xd9" * 2],
}


def seeds():
    return [bytes([number]) + own for number, each in enumerate(_READERS.values()) for own in each]


def read(data):
    if data:
        list(_READERS)[data[0] % len(_READERS)](data[1:])
