"""What is encrypted in a .lar file, as its header says, and the opening of it.

A picture's own fine layers are sealed a substream at a time, so any region still decodes from its
own bytes. A private region is an *insert*: a small .lar file, cut by rank into sealed pieces.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.keys import Keyring, LockedError, SealError
from sidelight.keys.hierarchy import RANKS, TAG_BYTES, rank_of
from sidelight.keys.sealing import SealCipher, SealHeader
from sidelight.lar.container import FormatError, LarContainer, LarHeader
from sidelight.lar.layout import Tile
from sidelight.rect import Rect
from sidelight.regions import RegionMask

INSERT_GRID = 4  # an insert starts on a multiple of this, so its levels up to 2 fit the picture's
MOST_INSERTS = 64
_THUMBNAIL_LEVELS = 6


class SealedRegion(NamedTuple):
    header: SealHeader
    box: Rect
    pieces: int  # the first has rank `pieces - 1`, and the last 0


@dataclass(frozen=True)
class SealTable:
    layer_header: SealHeader | None = None  # of the picture's own layers
    sealed_layers: int = 0  # how many of those are sealed, from the finest on
    is_quadtree_only: bool = False  # only the quadtree of each is
    regions: tuple[SealedRegion, ...] = ()

    @property
    def headers(self) -> list[SealHeader]:
        return [*filter(None, [self.layer_header]), *(insert.header for insert in self.regions)]

    def covers(self, level: int, layer: int) -> bool:
        return 2 * level + (not layer) < self.sealed_layers and not (
            self.is_quadtree_only and layer
        )

    def added_to(self, header: LarHeader) -> LarHeader:
        out = BitWriter()
        out.number(self.sealed_layers)
        if self.layer_header:
            out.bits(self.is_quadtree_only, 1)
            self.layer_header.write(out)
        out.number(len(self.regions))
        for lock, box, pieces in self.regions:
            lock.write(out)
            for value in (*box, pieces):
                out.number(value, 4)
        return replace(
            header, seal_table=out.finish(), extras=sum(own.pieces for own in self.regions)
        )

    @staticmethod
    def of(header: LarHeader) -> "SealTable":
        if not header.seal_table:
            return SealTable()
        reader, inserts = BitReader(header.seal_table), []
        try:
            layers = reader.number()
            is_cheap, lock = (
                (bool(reader.bits(1)), SealHeader.read(reader)) if layers else (False, None)
            )
            for _ in range(min(reader.number(), MOST_INSERTS)):
                own, box = SealHeader.read(reader), Rect(*(reader.number(4) for _ in range(4)))
                inserts.append(SealedRegion(own, box, pieces := reader.number(4)))
                if box.intersection(header.layout.bounds(0)) != box or not (
                    box.area and 0 < pieces <= RANKS
                ):
                    raise ProtocolError
            if sum(insert.pieces for insert in inserts) != header.extras:
                raise ProtocolError
        except ProtocolError:
            raise FormatError("its header is malformed") from None
        return SealTable(lock, layers, is_cheap, tuple(inserts))


class SubstreamSealer:
    """Seals and opens the substreams of one file. Raises SealError.

    Each is tied to its number, the header and the public thumbnail. `file` need only agree with
    the sealed one in what is public.
    """

    def __init__(self, file: LarContainer, header: LarHeader, keys: Keyring) -> None:
        self._file, self._header, self._keys, self.seals = file, header, keys, SealTable.of(header)
        self._made: dict[tuple[SealHeader, int], SealCipher] = {}

    def close_layer(self, tile: Tile, layer: int, data: bytes) -> bytes:
        seal, number, size = self._for_layer(tile, layer, len(data))
        return seal.seal(number, data[:size], self._tie + data[size:]) + data[size:]

    def open_layer(self, tile: Tile, layer: int, data: bytes) -> bytes:
        seal, number, size = self._for_layer(tile, layer, len(data) - TAG_BYTES)
        clear = data[size + TAG_BYTES :]
        return seal.open(number, data[: size + TAG_BYTES], self._tie + clear) + clear

    def close_piece(self, insert: SealedRegion, rank: int, data: bytes) -> bytes:
        return self.seal(insert.header, rank).seal(rank, data, self._tie)

    def open_piece(self, insert: SealedRegion, rank: int, data: bytes) -> bytes:
        return self.seal(insert.header, rank).open(rank, data, self._tie)

    def number_of(self, place: int, rank: int) -> int:
        """Of the substream that holds a piece of an insert."""
        ends = sum(insert.pieces for insert in self.seals.regions[: place + 1])
        return self._header.layout.substream_count + ends - 1 - rank

    def reaches(self, lock: SealHeader | None, rank: int) -> bool:
        try:
            return bool(lock and self.seal(lock, rank))
        except LockedError:
            return False

    def seal(self, lock: SealHeader, rank: int) -> SealCipher:
        if (lock, rank) not in self._made:
            self._made[lock, rank] = lock.cipher_for(self._keys, rank)
        return self._made[lock, rank]

    def _for_layer(self, tile: Tile, layer: int, size: int) -> tuple[SealCipher, int, int]:
        """Also its number, and how many of its bytes are secret."""
        assert self.seals.layer_header
        layout = self._header.layout
        if (
            self.seals.is_quadtree_only
        ):  # a flat layer starts with the flags, at about a bit each or less
            size = min(size, layout.tile_rect(tile).halved(2).area // 8 + 8)
        seal = self.seal(self.seals.layer_header, rank_of(tile.level, is_flat=not layer))
        return seal, layout.tile_substreams(tile)[layer], size

    @cached_property
    def _tie(self) -> bytes:
        header, layout = self._header, self._header.layout
        digest = hashlib.sha256(replace(header, profile_size=0, body_size=0, digest=0).to_bytes())
        for level in range(
            max(layout.top_level - _THUMBNAIL_LEVELS, (self.seals.sealed_layers + 1) // 2),
            layout.top_level,
        ):
            for number in (*layout.layer_substreams(level, 0), *layout.layer_substreams(level, 1)):
                digest.update(hashlib.sha256(self._file.substream(number) or b"").digest())
        return b"still" + digest.digest()


# MERGED: Opens the private regions of a .lar file, as far as the keys reach.


@dataclass
class OpenedRegion:
    insert: SealedRegion
    mask: RegionMask | None = None  # None if none of it opened
    file: bytes = field(default=b"", repr=False)  # cut short where the keys or the good pieces end
    error: SealError | None = None


def regions_in_window(
    sealer: SubstreamSealer, level: int, window: Rect
) -> Iterator[tuple[SealedRegion, dict[int, int]]]:
    """Those that a window of a level shows, each with its substreams' numbers by falling rank."""
    for place, insert in enumerate(sealer.seals.regions):
        if insert.box.halved(level).intersection(window).area:
            ranks = range(min(rank_of(level), insert.pieces - 1), insert.pieces)
            yield insert, {rank: sealer.number_of(place, rank) for rank in reversed(ranks)}


def open_regions(
    file: LarContainer, sealer: SubstreamSealer, level: int, window: Rect
) -> Iterator[OpenedRegion]:
    for insert, numbers in regions_in_window(sealer, level, window):
        result, pieces = OpenedRegion(insert), []
        try:
            for rank, number in numbers.items():
                sealer.seal(insert.header, rank)  # without a key, it does not matter what is there
                if (piece := file.substream(number)) is None:
                    raise SealError(
                        f"some layers of {insert.header.address} are missing or damaged"
                    )
                pieces.append(sealer.open_piece(insert, rank, piece))
        except SealError as error:
            result.error = error
        if data := b"".join(pieces):
            end = 4 + int.from_bytes(data[:4])
            try:
                result.mask, result.file = (
                    RegionMask.read(BitReader(data[4:end]), insert.box),
                    data[end:],
                )
            except (ProtocolError, ValueError):
                result.error = SealError(f"{insert.header.address} is malformed")
        yield result
