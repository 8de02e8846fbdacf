"""The `sidelight open` command, which restores the private regions of a clip or a still."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from tqdm import tqdm

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.files import atomic_write, check_output_path
from sidelight.keys import Keyring, LockedError, SealError, read_keys
from sidelight.keys.hierarchy import KeyAddress, format_minutes
from sidelight.lar.container import MAGIC
from sidelight.media.frame import Frame
from sidelight.privacy.mp4 import restored_frames, write_mp4


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A region that your keys do not cover stays hidden. So does one that is damaged or was "
        "altered: the rest is still written, and the exit status is 1."
    )
    parser.add_argument(
        "source", type=Path, metavar="IN", help="an .mp4 clip or a .lar still from the server"
    )
    parser.add_argument(
        "output",
        type=Path,
        metavar="OUT",
        help="the file to write: .mp4 for a clip; .png, .jpg or another image type for a still",
    )
    parser.add_argument(
        "--key",
        type=Path,
        action="append",
        required=True,
        metavar="FILE",
        help="a key file or a grant; repeat the flag to give several",
    )


def run(arguments: argparse.Namespace) -> int:
    source = arguments.source
    output = arguments.output
    keys = read_keys(*arguments.key)
    check_output_path(output, source, *arguments.key)
    with source.open("rb") as file:
        is_still = file.read(len(MAGIC)) == MAGIC
    open_source = _open_still if is_still else _open_clip
    try:
        report = open_source(source, output, keys)
    except SidelightError as error:
        raise SidelightError(f"{source}: {error}") from error
    for line in report.lines():
        print(line)
    if report.failures:
        first_failure = next(iter(report.failures))
        raise SidelightError(f"{source}: {first_failure}. {output} has all the rest")
    return 0


class _OpenReport:
    """Collects what was opened, what stayed locked and what failed.

    A region's camera and time are authenticated with its pixels. They are printed so that the
    user can check that the footage is what it claims to be.
    """

    def __init__(self) -> None:
        self.failures: Counter[str] = Counter()  # the number of pictures, by error text
        self._first_locked: str | None = None
        self._opened_minutes: dict[tuple[str, str], set[int]] = defaultdict(set)

    def add(self, opened: Iterable[KeyAddress], errors: Iterable[SealError]) -> None:
        """Count the outcome for one picture."""
        for address in opened:
            self._opened_minutes[address.camera, address.region].add(address.minute)
        for error in errors:
            if not isinstance(error, LockedError):
                self.failures[str(error)] += 1
            elif self._first_locked is None:
                self._first_locked = str(error)

    def check_any_opened(self) -> None:
        """Raise the most serious cause if no region was opened at all."""
        if self._opened_minutes:
            return
        if self.failures:
            raise SidelightError(next(iter(self.failures)))
        raise SidelightError(self._first_locked or "it has no sealed layer")

    def lines(self) -> Iterator[str]:
        for (camera, region), minutes in self._opened_minutes.items():
            span = range(min(minutes), max(minutes) + 1)
            yield f'opened "{region}" of {camera}, {format_minutes(span)}'
        if self._first_locked:
            yield f"some stays sealed: {self._first_locked}"
        for cause, count in self.failures.items():
            yield f"failed, in {count} pictures: {cause}"


def _open_still(source: Path, output: Path, keys: Keyring) -> _OpenReport:
    with lar.Decoder(source, keys=keys) as decoder:
        decoded = decoder.decode()
    errors: list[SealError] = [LockedError(cause) for cause in decoded.locked]
    if decoded.damage:
        errors.append(SealError(decoded.damage))
    report = _OpenReport()
    report.add(decoded.opened, errors)
    report.check_any_opened()
    lar.write_picture(decoded.picture, output)
    return report


def _open_clip(source: Path, output: Path, keys: Keyring) -> _OpenReport:
    if output.suffix.lower() != ".mp4":
        raise SidelightError(
            f"it is not a LAR still, and a clip is written as .mp4, not {output.name}"
        )
    report = _OpenReport()

    def frames() -> Iterator[Frame]:
        for restored in tqdm(restored_frames(source, keys), unit="frame", delay=2):
            report.add(restored.opened, restored.errors)
            yield restored.frame
        report.check_any_opened()  # while the output is still a draft, which the error discards

    with atomic_write(output, is_secret=True) as file:
        write_mp4(frames(), file)
    return report
