"""Uploaded images, as one .lar file each."""

import asyncio
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.files import inspect
from sidelight.saving import DRAFT_SUFFIX, remove_old_drafts, replacing
from sidelight_server.config import Limits

ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")


@dataclass(frozen=True, kw_only=True)
class Quality:
    """With none of these, an upload is kept without loss."""

    bpp: float | None = None
    psnr: float | None = None
    max_error: int | None = None
    bits: int | None = None


class Uploads:
    """One is coded at a time, which bounds the memory that they take."""

    def __init__(self, folder: Path, limits: Limits, spare_disk: Callable[[], int]) -> None:
        self._folder = folder
        self._most_pixels = limits.upload_megapixels * 10**6
        self._spare_disk = spare_disk
        self.progress: dict[str, float] = {}  # of those that are coming in or being coded
        self._coder, self._closed = ThreadPoolExecutor(1, "upload"), False
        folder.mkdir(exist_ok=True)
        remove_old_drafts(folder)

    def close(self) -> None:
        self._closed = True
        self._coder.shutdown(wait=False, cancel_futures=True)

    def path(self, name: str) -> Path | None:
        """None if there is no such image."""
        path = self._folder / f"{name}.lar"
        return path if ID.fullmatch(name) and path.is_file() else None

    def by_time(self) -> list[tuple[float, str]]:
        found = []
        for path in self._folder.glob("*.lar"):
            try:
                found.append((path.stat().st_mtime, path.stem))
            except FileNotFoundError:
                continue
        return found

    @contextmanager
    def receiving(self, name: str) -> Iterator[Path]:
        """A place for the upload's bytes, until `keep` has made an image of them."""
        draft, self.progress[name] = self._folder / f".{secrets.token_hex(6)}{DRAFT_SUFFIX}", 0.0
        try:
            yield draft
        finally:
            del self.progress[name]
            draft.unlink(missing_ok=True)

    async def keep(self, name: str, draft: Path, quality: Quality) -> None:
        """If this fails, any image that had the name stays."""
        format = await asyncio.to_thread(inspect, draft, self._most_pixels)
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(self._coder, self._code, name, draft, format, quality)

    def _code(self, name: str, draft: Path, format: str, quality: Quality) -> None:
        def note(share: float) -> None:
            if self._closed:
                raise SidelightError("the server is stopping")
            if name in self.progress:
                self.progress[name] = share

        if format == "LAR":
            check_whole(draft)
        with replacing(self._folder / f"{name}.lar") as file:
            if format == "LAR" and quality == Quality():
                with draft.open("rb") as source:
                    shutil.copyfileobj(source, file)
                return
            if format == "LAR" and is_sealed(draft):
                raise SidelightError("it is encrypted, and coding it again would lose that part")
            read = lar.read_picture(draft)
            picture = lar.Picture(read.pixels, read.icc_profile, quality.bits or read.bits)
            bpp, psnr, max_error = quality.bpp, quality.psnr, quality.max_error
            file.write(lar.encode(picture, bpp=bpp, psnr=psnr, max_error=max_error, progress=note))


def is_sealed(path: Path) -> bool:
    with lar.Decoder(path) as decoder:
        return bool(decoder.header.seals)


def check_whole(path: Path) -> None:
    with lar.Decoder(path) as decoder:
        file, numbers = decoder.file, range(decoder.header.substreams)
        lost_profile = file.header.profile_size and file.icc_profile() is None
        if (
            file.length != file.size
            or lost_profile
            or any(file.substream(n) is None for n in numbers)
        ):
            raise SidelightError("the LAR file is cut short or damaged")
