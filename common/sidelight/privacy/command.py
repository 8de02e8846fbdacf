"""`sidelight open`."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from tqdm import tqdm

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.files import atomic_write, check_output_path
from sidelight.keys import Keyring, LockedError, SealError, read_keys
from sidelight.keys.hierarchy import KeyAddress, start_of_minute
from sidelight.lar.container import MAGIC
from sidelight.media.frame import Frame
from sidelight.privacy import mp4


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.epilog = (
        "A layer that does not open gives no pixels. The rest is written, and the status is 1."
    )
    add("source", type=Path, metavar="IN", help="clip.mp4 or file.lar, as the server gives them")
    add("output", type=Path, metavar="OUT", help=".mp4 for a clip; .png and the like for a still")
    add(
        "--key",
        type=Path,
        action="append",
        required=True,
        metavar="FILE",
        help="may be given again",
    )


def run(arguments: argparse.Namespace) -> int:
    source, output, keys = arguments.source, arguments.output, read_keys(*arguments.key)
    check_output_path(output, source, *arguments.key)
    with source.open("rb") as file:
        is_still = file.read(len(MAGIC)) == MAGIC
    try:
        tally = (_open_still if is_still else _open_clip)(source, output, keys)
    except SidelightError as error:
        raise SidelightError(f"{source}: {error}") from error
    for line in tally.lines():
        print(line)
    if tally.faults:
        raise SidelightError(f"{source}: {next(iter(tally.faults))}. {output} has all the rest")
    return 0


class _OpenReport:
    """A lock's camera and time are sealed with it, so they are reported for the reader to check."""

    def __init__(self) -> None:
        self.faults: Counter[str] = Counter()
        self._locked: list[str] = []
        self._minutes: dict[tuple[str, str], set[int]] = defaultdict(set)

    def note(self, opened: Iterable[KeyAddress], errors: Iterable[SealError]) -> None:
        for address in opened:
            self._minutes[address.camera, address.region].add(address.minute)
        for error in errors:
            if not isinstance(error, LockedError):
                self.faults[str(error)] += 1
            elif str(error) not in self._locked:
                self._locked.append(str(error))

    def check(self) -> None:
        if not self._minutes:
            raise SidelightError([*self.faults, *self._locked, "it has no sealed layer"][0])

    def lines(self) -> Iterator[str]:
        for (camera, region), minutes in self._minutes.items():
            ends = map(start_of_minute, (min(minutes), max(minutes) + 1))
            yield 'opened "{}" of {}, {:%Y-%m-%d %H:%M} to {:%Y-%m-%d %H:%M} UTC'.format(
                region, camera, *ends
            )
        if self._locked:
            yield f"some stays sealed: {self._locked[0]}"
        yield from (f"failed, in {count} pictures: {cause}" for cause, count in self.faults.items())


def _open_still(source: Path, output: Path, keys: Keyring) -> _OpenReport:
    with lar.Decoder(source, keys=keys) as decoder:
        decoded, tally = decoder.decode(), _OpenReport()
    tally.note(
        decoded.opened,
        [*map(LockedError, decoded.locked), *map(SealError, filter(None, [decoded.damage]))],
    )
    tally.check()
    lar.write_picture(decoded.picture, output)
    return tally


def _open_clip(source: Path, output: Path, keys: Keyring) -> _OpenReport:
    if output.suffix.lower() != ".mp4":
        raise SidelightError(
            f"it is not a LAR still, and a clip is written as .mp4, not {output.name}"
        )
    tally = _OpenReport()

    def frames() -> Iterator[Frame]:
        for restored in tqdm(mp4.restored_frames(source, keys), unit="frame", delay=2):
            tally.note(restored.opened, restored.errors)
            yield restored.frame
        tally.check()

    with atomic_write(output, is_secret=True) as file:
        mp4.write_mp4(frames(), file)
    return tally
