"""Input past a limit is refused at once, by a real process with little memory and time."""

import resource
import struct
import subprocess
import sys
import zlib
from dataclasses import replace

import pytest

from sidelight import lar
from sidelight.shape.archive import ShapeFileWriter
from tests.support.pictures import noise
from tests.support.processes import PATIENCE_S

MAX_MEMORY_BYTES = 600 << 20
MAX_CPU_S = 20
HUGE_FILE_BYTES = 8 << 30  # The files are sparse.


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Return a folder of inputs. `wide` ones claim a huge picture; `long` and `vast` are huge."""
    folder = tmp_path_factory.mktemp("limits")
    small = lar.encode(noise((9, 7)))
    wide_header = replace(lar.Decoder(small).header, width=10**9, height=10**9)
    (folder / "small.lar").write_bytes(small)
    (folder / "wide.lar").write_bytes(wide_header.to_bytes())
    for kind in ("mask", "depth"):
        with (folder / f"wide.{kind}").open("wb") as file:
            ShapeFileWriter(file, kind, (65535, 65535))
        with (folder / f"long.{kind}").open("wb") as file:
            ShapeFileWriter(file, kind, (8, 8))
            file.write(b"\xff" * 4)
            file.truncate(HUGE_FILE_BYTES)
    (folder / "wide.y4m").write_bytes(b"YUV4MPEG2 W16000 H16000 F15:1 C420\nFRAME\n")
    (folder / "wide").mkdir()
    (folder / "wide/a.png").write_bytes(empty_png(60000, 60000))
    (folder / "vast").mkdir()
    with (folder / "vast/a.png").open("wb") as file:
        file.truncate(HUGE_FILE_BYTES)
    assert run(folder, "key new a.key").returncode == 0
    assert run(folder, "image decode small.lar small.png").returncode == 0
    return folder


def empty_png(width, height):
    """Return a PNG file that claims this size, and has no pixels."""
    data = b"\x89PNG\r\n\x1a\n"
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    for chunk in (header, b"IDAT", b"IEND"):
        data += (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    return data


def limit_resources():
    resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_S, MAX_CPU_S))


def run(folder, line):
    return subprocess.run(
        [sys.executable, "-m", "sidelight", *line.split()],
        cwd=folder,
        preexec_fn=limit_resources,
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("image decode wide.lar out.png", "limit"),
        ("image decode vast/a.png out.png", "not a LAR"),
        ("image encrypt vast/a.png out.lar --key a.key", "not a"),
        ("image encode wide/a.png out.lar", "limit"),
        ("image embed small.png out.png --payload vast/a.png --key a.key", "limit"),
        ("image decode small.lar out.png --key /dev/zero", "limit"),
        ("mask decode wide.mask out", "limit"),
        ("depth decode wide.depth out", "limit"),
        ("mask decode long.mask out", "record"),
        ("depth decode long.depth out", "record"),
        ("mask encode wide out.slm", "limit"),
        ("depth encode vast out.sld", "limit"),
        ("simulate wide.y4m -o out.y4m", "8192"),
        ("serve --config /dev/zero", "limit"),
        ("camera --config vast/a.png", "limit"),
    ],
)
def test_oversized_input_is_refused_in_one_line_that_gives_the_cause(folder, line, cause):
    result = run(folder, line)
    assert result.returncode == 1, result.stderr
    assert len(result.stderr.splitlines()) == 1, result.stderr
    assert cause in result.stderr
