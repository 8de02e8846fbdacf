"""The kernels, built in other ways than the install builds them."""

import platform
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sidelight.kernels import shapes
from sidelight.shape.contours import ContourCoder
from tests.support.builds import ROOT, SANITISERS, built_in, run
from tests.support.processes import tool
from tests.support.shapes import room, swaying

HERE = Path(__file__).parent
KERNELS = ROOT / "common/sidelight/kernels/c"


@pytest.mark.builds
def test_on_arm_neon_agrees_with_plain_c_and_shapes_get_the_same_codes(tmp_path):
    native = platform.machine() == "aarch64"
    compiler = "cc" if native else tool("aarch64-linux-gnu-gcc", package="gcc-aarch64-linux-gnu")
    emulator = [] if native else [tool("qemu-aarch64", package="qemu-user")]
    flags = ["-std=gnu11", "-O2", "-static", "-Wall", "-Wextra", "-Werror", "-Wno-psabi"]
    sources = [HERE / "check.c", HERE / "shapes.c", *KERNELS.glob("*.c")]
    run(compiler, *flags, f"-I{KERNELS}", *sources, "-o", tmp_path / "check")
    assert run(*emulator, tmp_path / "check") == "neon agrees\n"

    maps = [own.astype(np.uint16) for own in (*(swaying(13)[n] for n in (0, 12, 6)), room())]
    setting, outlines = ContourCoder(2).setting, [shapes.trace(own, 0) for own in maps[:3]]
    given = b"".join(own.tobytes() for own in (setting.model, setting.classes, *maps))
    codes = [
        shapes.encode_contours(
            own,
            (120, 160),
            replace(setting, **dict(zip(("before", "after"), outlines[:n], strict=False))),
        )
        for n, own in enumerate(outlines)
    ]
    bands = shapes.transform(maps[3].astype(np.int32), maps[0], 6)
    codes += shapes.encode_raster(maps[3], 65535), shapes.encode_bands(bands, maps[0], 6)
    there = subprocess.check_output([*emulator, tmp_path / "check", "shapes"], input=given)
    assert there.decode().split() == [own.hex() for own in codes]


@pytest.mark.builds
def test_the_kernel_and_decoder_tests_pass_under_asan_and_ubsan(tmp_path):
    gcc = tool("gcc", package="gcc")
    libraries = [run(gcc, f"-print-file-name={n}").strip() for n in ("libasan.so", "libstdc++.so")]
    sanitised = built_in(tmp_path, gcc, SANITISERS, libraries)
    tests = [
        HERE,
        ROOT / "tests/server/decode/test_sizes.py",
        ROOT / "tests/common/erasure",
        ROOT / "tests/common/shape",
    ]
    run(sys.executable, "-m", "pytest", "-qxs", "-m", "not builds", *tests, cwd=ROOT, env=sanitised)
