"""Parses what people supply: both sides' TOML files, the values of flags, and raw video."""

import argparse
import contextlib
from io import BytesIO

from sidelight import times
from sidelight.media import y4m
from sidelight.transport.address import ServerAddress
from sidelight.transport.udp import host_and_port
from sidelight.units import parse_bitrate, parse_size
from sidelight.urls import redacted
from sidelight_client.capture.geometry import parse_box, parse_crop
from sidelight_client.capture.jpeg import START, JpegSplitter
from sidelight_client.capture.timing import parse_rate
from sidelight_client.config import CAMERA_SETTINGS
from sidelight_server import config
from sidelight_server.auth.rights import WeeklyHours
from tests.fuzz.samples import as_file
from tests.fuzz.targets import read_tagged, tagged_seeds

SERVER_TOML = b"""listen = "127.0.0.1:8750"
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
CAMERA_TOML = b"""server = ["ws://a:1"]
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
VALUE_PARSERS = (
    parse_size,
    parse_bitrate,
    parse_box,
    parse_rate,
    parse_crop,
    times.parse_duration,
    redacted,
)
JPEG_READ_BYTES = 7  # Small reads split the markers.


def read_server_settings(data):
    config.load(as_file(data, "server.toml"))


def read_camera_settings(data):
    camera_config = CAMERA_SETTINGS.load(as_file(data, "camera.toml"), {})
    for region in camera_config.private.parsed_regions:
        if region.points:
            region.rasterise(40, 30)


def read_value(data):
    text = data.decode(errors="surrogateescape")
    for parse in VALUE_PARSERS:
        with contextlib.suppress(argparse.ArgumentTypeError):
            parse(text)
    time_us = times.parse_time(text)
    if time_us is not None:
        times.to_datetime(time_us)


def read_y4m(data):
    file = BytesIO(data)
    header = y4m.Y4mHeader.parse(file.readline())
    if header:
        list(y4m.read_planes(file, header, "it"))


def read_hours(data):
    WeeklyHours.parse([data.decode("latin-1")], "")


def read_time_zone(data):
    WeeklyHours.parse([], data.decode("latin-1"))


def read_url(data):
    str(ServerAddress.parse(data.decode("latin-1"), ("ws",)))


def read_host_and_port(data):
    host_and_port(data.decode("latin-1"))


def read_motion_jpeg(data):
    splitter = JpegSplitter()
    for start in range(0, len(data), JPEG_READ_BYTES):
        for jpeg, _ in splitter.feed(data[start : start + JPEG_READ_BYTES], 0):
            assert jpeg.startswith(START[:2])


READERS = {
    read_server_settings: [SERVER_TOML],
    read_camera_settings: [CAMERA_TOML],
    read_value: [b"1.5 MiB", b"64 kbit/s", b"640x360", b"12h", b"2031-05-04T18:30:00.5+02:00"],
    read_y4m: [b"YUV4MPEG2 W2 H2 F30:1 C420jpeg\nFRAME\n123456FRAME\n1"],
    read_hours: [b"Mon-Fri,sun 22:00-06:30"],
    read_time_zone: [b"Europe/Paris"],
    read_url: [b"ws://a:p@s@[::1]:80/a?b"],
    read_host_and_port: [b"[::1]:8750"],
    read_motion_jpeg: [b"--x\r\n\xff\xd8\xff\xe0\0\3a\xff\xda\0\2b\xff\0\xff\xd9" * 2],
}


def seeds():
    return tagged_seeds(READERS)


def read(data):
    read_tagged(READERS, data)
