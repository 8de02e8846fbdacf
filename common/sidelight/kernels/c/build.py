"""Tells cffi how to build `sidelight.kernels._native`. Run by setup.py from the project's root."""

import os
import re
from pathlib import Path

from cffi import FFI

HERE = Path("common/sidelight/kernels/c")
# Python's own flags may say -O2, which vectorises too little. A debugging level is respected.
OPTIMISATION = [] if re.search(r"(^|\s)-O[01g]", os.environ.get("CFLAGS", "")) else ["-O3"]

builder = FFI()
builder.cdef((HERE / "api.h").read_text())
builder.set_source(
    "sidelight.kernels._native",
    '#include "kernels.h"',
    sources=sorted(map(str, HERE.glob("*.c"))),
    depends=sorted(map(str, HERE.glob("*.h"))),
    include_dirs=[str(HERE)],
    extra_compile_args=["-std=gnu11", "-g0", "-Wno-psabi", *OPTIMISATION],
)
