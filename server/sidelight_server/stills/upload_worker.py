"""The process that checks and codes uploads, one at a time, under a limit on its memory.

Image parsers allocate what a file's header tells them to, and cannot be interrupted. So they run
here, where the kernel holds them to the limit and the server can kill them.

Each line of the standard input is a `Task`. The standard output answers with `Progress` lines, and
then one `Coded` or `Refused` line. The bytes of a new .lar file follow its `Coded` line.
"""

import enum
import os
import re
import resource
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from sidelight import lar
from sidelight.allocator import release_free_memory, use_single_arena
from sidelight.errors import SidelightError
from sidelight.images.picture import NotAnImageError, TooLargeError, check_size
from sidelight.lar.container import MAGIC
from sidelight.lar.files import read_file

_NICENESS = 10  # so that live video and other requests come first
_STACK_BYTES = 2 << 20  # of each thread; stacks count against the limit
_THREAD_BYTES = 50_000_000  # of the limit for each thread, of which a thread takes about a third
_MOST_WARNINGS = 4


@dataclass(frozen=True, kw_only=True)
class UploadQuality:
    """With none of these, an upload is kept without loss."""

    bpp: float | None = None
    psnr: float | None = None
    max_error: int | None = None
    bits: int | None = None


class UploadTask(msgspec.Struct, frozen=True):
    path: str
    quality: UploadQuality
    page: int | None
    most_pixels: int
    memory: int  # bytes, beyond what the process has when it is idle


class UploadRefusalReason(enum.StrEnum):
    """Why an upload is refused."""

    NOT_AN_IMAGE = "format"
    UNUSABLE = "content"
    SIZE = "size"
    MEMORY = "memory"
    TIME = "time"
    NAME_TAKEN = "name"
    QUOTA = "quota"
    DISK = "disk"


class UploadTaskProgress(msgspec.Struct, tag=True):
    share: float


class UploadTaskSuccess(msgspec.Struct, tag=True):
    size: int | None  # None if the upload is a .lar file that is to be kept as it is
    warnings: list[str]


class UploadTaskRefusal(msgspec.Struct, tag=True):
    reason: UploadRefusalReason
    cause: str


def check_lar_complete(path: Path) -> None:
    """Raise SidelightError unless every part of a .lar file is there and sound."""
    with lar.Decoder(path) as decoder:
        file = decoder.file
        lost_profile = file.header.profile_size and file.icc_profile() is None
        numbers = range(decoder.header.substream_count)
        if (
            file.length != file.size
            or lost_profile
            or not all(map(file.has_intact_substream, numbers))
        ):
            raise SidelightError("the LAR file is cut short or damaged")


def _code(task: UploadTask, progress: Callable[[float], None]) -> bytes | None:
    """Return the upload as a .lar file, or None if it is one that needs no change."""
    path = Path(task.path)
    quality = task.quality
    with path.open("rb") as file:
        is_lar = file.read(len(MAGIC)) == MAGIC
        file.seek(0)
        if is_lar:
            header = lar.Decoder(file).header
            check_size(header.width, header.height, task.most_pixels)
            check_lar_complete(path)
            if quality == UploadQuality() and task.page in (None, 1):
                return None
            if header.seal_table:
                raise SidelightError("it is encrypted, and coding it again would lose that part")
            file.seek(0)
        read = read_file(file, task.page, task.most_pixels, task.memory)
    return lar.encode(
        lar.Picture(read.pixels, read.icc_profile, quality.bits or read.bits),
        bpp=quality.bpp,
        psnr=quality.psnr,
        max_error=quality.max_error,
        threads=max(min(os.cpu_count() or 1, 8, task.memory // _THREAD_BYTES), 1),
        progress=progress,
    )


def _carry_out(task: UploadTask) -> None:
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            data = _code(task, lambda share: _send(UploadTaskProgress(share)))
    except SidelightError as error:
        reasons = {
            NotAnImageError: UploadRefusalReason.NOT_AN_IMAGE,
            TooLargeError: UploadRefusalReason.SIZE,
        }
        _send(UploadTaskRefusal(reasons.get(type(error), UploadRefusalReason.UNUSABLE), str(error)))
    except (MemoryError, RuntimeError) as error:  # the second, if a thread gets no stack
        is_named = str(error).startswith("a picture of")
        _send(UploadTaskRefusal(UploadRefusalReason.MEMORY, str(error) if is_named else "it"))
    else:
        said = dict.fromkeys(
            str(own.message) for own in caught or () if own.category is UserWarning
        )
        _send(
            UploadTaskSuccess(None if data is None else len(data), list(said)[:_MOST_WARNINGS]),
            data or b"",
        )


def _send(
    message: UploadTaskProgress | UploadTaskSuccess | UploadTaskRefusal, data: bytes = b""
) -> None:
    sys.stdout.buffer.writelines([msgspec.json.encode(message), b"\n", data])
    sys.stdout.buffer.flush()


def _data_bytes() -> int | None:
    """Return what counts against RLIMIT_DATA now, or None where the system is not Linux."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(r"VmData:\s*(\d+) kB", status.read_text())
    return 1024 * int(found[1]) if found else None


def _silence_c_libraries() -> None:
    """libtiff prints what it also returns. Python's own errors still reach the server's log."""
    sys.stderr = os.fdopen(os.dup(2), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def main() -> None:
    _silence_c_libraries()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # it ends quietly if the server is gone
    os.nice(_NICENESS)
    use_single_arena()
    threading.stack_size(_STACK_BYTES)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    idle = _data_bytes()
    _, hard = resource.getrlimit(resource.RLIMIT_DATA)
    for line in sys.stdin.buffer:
        task = msgspec.json.decode(line, type=UploadTask)
        if idle is not None:
            limit = idle + task.memory
            soft = limit if hard == resource.RLIM_INFINITY else min(limit, hard)
            resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))
        _carry_out(task)
        release_free_memory()


if __name__ == "__main__":
    main()
