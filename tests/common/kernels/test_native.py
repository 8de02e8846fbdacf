"""The C library, built in other ways than an install builds it."""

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
SANITISED_TESTS = [
    HERE,
    ROOT / "tests/system/test_awkward_pictures.py",
    ROOT / "tests/common/transport/test_erasure.py",
    ROOT / "tests/common/shape",
]


def build_check_for_arm(folder):
    """Return the command that runs `check.c` on a 64-bit ARM, which may be emulated."""
    if platform.machine() == "aarch64":
        compiler = "cc"
        emulator = []
    else:
        compiler = tool("aarch64-linux-gnu-gcc", package="gcc-aarch64-linux-gnu")
        emulator = [tool("qemu-aarch64", package="qemu-user")]
    flags = ["-std=gnu11", "-O2", "-static", "-Wall", "-Wextra", "-Werror", "-Wno-psabi"]
    sources = [HERE / "check.c", HERE / "shapes.c", *KERNELS.glob("*.c")]
    run(compiler, *flags, f"-I{KERNELS}", *sources, "-o", folder / "check")
    return [*emulator, folder / "check"]


def shape_codes(context, masks, depths):
    """Code three masks and a depth map on this processor, as `shapes.c` does."""
    first, last, middle = (shapes.trace(mask, 0) for mask in masks)
    shape = masks[0].shape
    bands = shapes.transform(depths.astype(np.int32), masks[0], 6)
    return [
        shapes.encode_contours(first, shape, context),
        shapes.encode_contours(last, shape, replace(context, before=first)),
        shapes.encode_contours(middle, shape, replace(context, before=first, after=last)),
        shapes.encode_raster(depths, 65535),
        shapes.encode_bands(bands, masks[0], 6),
    ]


@pytest.mark.builds
def test_on_arm_neon_agrees_with_plain_c_and_shapes_get_the_same_codes(tmp_path):
    check = build_check_for_arm(tmp_path)
    assert run(*check) == "neon agrees\n"

    masks = [swaying(13)[index].astype(np.uint16) for index in (0, 12, 6)]
    depths = room().astype(np.uint16)
    context = ContourCoder(2).context
    arrays = context.model, context.classes, *masks, depths
    given = b"".join(array.tobytes() for array in arrays)
    codes_here = shape_codes(context, masks, depths)
    codes_on_arm = subprocess.check_output([*check, "shapes"], input=given)
    assert codes_on_arm.decode().split() == [code.hex() for code in codes_here]


@pytest.mark.builds
def test_the_kernel_and_decoder_tests_pass_under_asan_and_ubsan(tmp_path):
    gcc = tool("gcc", package="gcc")
    libraries = [
        run(gcc, f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")
    ]
    environment = built_in(tmp_path, gcc, SANITISERS, libraries)
    pytest_command = sys.executable, "-m", "pytest", "-qxs", "-m", "not builds"
    run(*pytest_command, *SANITISED_TESTS, cwd=ROOT, env=environment)
