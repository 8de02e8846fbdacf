"""Tells cffi how to build `sidelight.kernels._native`. Run by setup.py from the project's root."""

from pathlib import Path

from cffi import FFI

HERE = Path("common/sidelight/kernels/c")

builder = FFI()
builder.cdef((HERE / "api.h").read_text())
builder.set_source(
    "sidelight.kernels._native",
    '#include "kernels.h"',
    sources=sorted(map(str, HERE.glob("*.c"))),
    depends=sorted(map(str, HERE.glob("*.h"))),
    include_dirs=[str(HERE)],
    extra_compile_args=["-std=gnu11", "-O3", "-g0", "-Wno-psabi"],
)
