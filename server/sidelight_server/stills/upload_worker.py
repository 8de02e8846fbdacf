"""The process that checks and codes uploads, one at a time, under a limit on its memory.

Image parsers allocate whatever a file's header tells them to, and cannot be interrupted. So they
run here, where the kernel enforces the limit and the server can kill them.

The process speaks JSON, one message to a line. Each line of its standard input is an `UploadTask`.
It answers on its standard output with `UploadTaskProgress` lines, and then one `UploadTaskSuccess`
or `UploadTaskRefusal`. The bytes of a new .lar file follow the line that announces its success.
"""

import enum
import os
import re
import resource
import signal
import sys
import threading
import warnings
from dataclasses import dataclass
from pathlib import Path

import msgspec

from sidelight import lar
from sidelight.allocator import release_free_memory, use_single_arena
from sidelight.errors import SidelightError
from sidelight.images.picture import NotAnImageError, TooLargeError, check_size
from sidelight.images.reading import read_file
from sidelight.lar.container import MAGIC

_NICENESS = 10  # so that live video and other requests come first
_STACK_BYTES = 2 << 20  # of each thread; stacks count against the limit
_BYTES_PER_THREAD = 50_000_000  # of the limit for each coding thread, which takes about a third
_MAX_THREADS = 8
_MAX_WARNINGS = 4  # that are passed on to whoever uploaded the image
_STDERR_DESCRIPTOR = 2


@dataclass(frozen=True, kw_only=True)
class UploadQuality:
    """The options of `lar.encode` for an upload. With none of them, it is stored without loss."""

    bpp: float | None = None
    psnr: float | None = None
    max_error: int | None = None
    bits: int | None = None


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


class UploadTask(msgspec.Struct, frozen=True):
    """Tells the process to code the image file at `path`."""

    path: str
    quality: UploadQuality
    page: int | None
    max_pixels: int
    memory_bytes: int  # beyond what the process takes when it is idle


class UploadTaskProgress(msgspec.Struct, tag=True):
    """Says how much of the image has been coded, from 0 to 1."""

    share: float


class UploadTaskSuccess(msgspec.Struct, tag=True):
    """Says that the image is coded, and how many bytes follow."""

    size: int | None  # None if the upload is a .lar file that is to be stored as it is
    warnings: list[str]


class UploadTaskRefusal(msgspec.Struct, tag=True):
    """Says why the image was not coded."""

    reason: UploadRefusalReason
    cause: str  # for MEMORY, only the subject of a sentence that goes on "needs more than ..."


type UploadTaskOutcome = UploadTaskSuccess | UploadTaskRefusal

_REFUSAL_REASONS: dict[type[SidelightError], UploadRefusalReason] = {
    NotAnImageError: UploadRefusalReason.NOT_AN_IMAGE,
    TooLargeError: UploadRefusalReason.SIZE,
}


def main() -> None:
    """Run tasks until the standard input closes."""
    _set_up_process()
    idle_bytes = _data_segment_bytes()
    for line in sys.stdin.buffer:
        task = msgspec.json.decode(line, type=UploadTask)
        if idle_bytes is not None:
            _limit_memory(idle_bytes + task.memory_bytes)
        _run_task(task)
        release_free_memory()


def _set_up_process() -> None:
    _silence_c_libraries()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # the process ends quietly if the server is gone
    os.nice(_NICENESS)
    use_single_arena()
    threading.stack_size(_STACK_BYTES)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _silence_c_libraries() -> None:
    """Discard what libtiff prints, which it also returns. Python's errors still reach the log."""
    sys.stderr = os.fdopen(os.dup(_STDERR_DESCRIPTOR), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR_DESCRIPTOR)


def _data_segment_bytes() -> int | None:
    """Return what counts against RLIMIT_DATA now, or None where the system is not Linux."""
    status = Path("/proc/self/status")
    if not status.exists():
        return None
    match = re.search(r"VmData:\s*(\d+) kB", status.read_text())
    return 1024 * int(match[1]) if match else None


def _limit_memory(max_bytes: int) -> None:
    _, hard_limit = resource.getrlimit(resource.RLIMIT_DATA)
    if hard_limit != resource.RLIM_INFINITY:
        max_bytes = min(max_bytes, hard_limit)
    resource.setrlimit(resource.RLIMIT_DATA, (max_bytes, hard_limit))


def _run_task(task: UploadTask) -> None:
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            data = _encode(task)
    except SidelightError as error:
        reason = _REFUSAL_REASONS.get(type(error), UploadRefusalReason.UNUSABLE)
        _send(UploadTaskRefusal(reason, str(error)))
    except (MemoryError, RuntimeError) as error:  # the second is raised if a thread gets no stack
        subject = str(error) if str(error).startswith("a picture of") else "it"
        _send(UploadTaskRefusal(UploadRefusalReason.MEMORY, subject))
    else:
        texts = [
            str(warning.message) for warning in caught or () if warning.category is UserWarning
        ]
        distinct_texts = list(dict.fromkeys(texts))
        size = None if data is None else len(data)
        _send(UploadTaskSuccess(size, distinct_texts[:_MAX_WARNINGS]), data or b"")


def _encode(task: UploadTask) -> bytes | None:
    """Return the upload as a .lar file, or None if it is one already and needs no change."""
    path = Path(task.path)
    quality = task.quality
    with path.open("rb") as file:
        is_lar = file.read(len(MAGIC)) == MAGIC
        file.seek(0)
        if is_lar:
            header = lar.Decoder(file).header
            check_size(header.width, header.height, task.max_pixels)
            check_lar_complete(path)
            if quality == UploadQuality() and task.page in (None, 1):
                return None
            if header.seal_table:
                raise SidelightError("it is encrypted, and coding it again would lose that part")
            file.seek(0)
        picture = read_file(file, task.page, task.max_pixels, task.memory_bytes)
    threads = min(os.cpu_count() or 1, _MAX_THREADS, task.memory_bytes // _BYTES_PER_THREAD)
    return lar.encode(
        lar.Picture(picture.pixels, picture.icc_profile, quality.bits or picture.bits),
        bpp=quality.bpp,
        psnr=quality.psnr,
        max_error=quality.max_error,
        threads=max(threads, 1),
        progress=lambda share: _send(UploadTaskProgress(share)),
    )


def check_lar_complete(path: Path) -> None:
    """Raise SidelightError unless every part of a .lar file is there and intact."""
    with lar.Decoder(path) as decoder:
        file = decoder.file
        has_lost_profile = file.header.profile_size and file.icc_profile() is None
        if (
            file.length != file.size
            or has_lost_profile
            or not all(map(file.has_intact_substream, range(file.header.substream_count)))
        ):
            raise SidelightError("the LAR file is cut short or damaged")


def _send(message: UploadTaskProgress | UploadTaskOutcome, data: bytes = b"") -> None:
    sys.stdout.buffer.writelines([msgspec.json.encode(message), b"\n", data])
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
