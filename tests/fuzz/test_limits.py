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

MOST_BYTES, MOST_CPU_S = 600 << 20, 20


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "small.lar").write_bytes(small := lar.encode(noise((9, 7))))
    header = lar.Decoder(small).header
    (folder / "wide.lar").write_bytes(replace(header, width=10**9, height=10**9).to_bytes())
    for kind in ("mask", "depth"):
        with (folder / f"wide.{kind}").open("wb") as file:
            ShapeFileWriter(file, kind, (65535, 65535))
        with (folder / f"long.{kind}").open("wb") as file:
            ShapeFileWriter(file, kind, (8, 8))
            file.write(b"\xff" * 4)
            file.truncate(8 << 30)
    (folder / "wide.y4m").write_bytes(b"YUV4MPEG2 W16000 H16000 F15:1 C420\nFRAME\n")
    for name in ("wide", "vast"):
        (folder / name).mkdir()
    chunks = b"IHDR" + struct.pack(">IIBBBBB", 60000, 60000, 8, 0, 0, 0, 0), b"IDAT", b"IEND"
    (folder / "wide/a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + b"".join((len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks)
    )
    with (folder / "vast/a.png").open("wb") as file:
        file.truncate(8 << 30)
    assert run(folder, "key new a.key").returncode == 0
    assert run(folder, "image decode small.lar small.png").returncode == 0
    return folder


def run(folder, line):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
        resource.setrlimit(resource.RLIMIT_CPU, (MOST_CPU_S, MOST_CPU_S))

    words = sys.executable, "-m", "sidelight", *line.split()
    return subprocess.run(
        words, cwd=folder, preexec_fn=cap, capture_output=True, text=True, timeout=PATIENCE_S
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
def test_it_is_refused_for_its_cause(folder, line, cause):
    done = run(folder, line)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
    assert cause in done.stderr
