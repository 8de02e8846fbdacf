"""The format of encrypted .lar files, and the sealing and opening of their substreams.

Two things can be sealed, and the header's `SealTable` says which are.

- The picture's finest layers. Each substream is sealed alone, under the key of its layer's rank,
  so any window still decodes from its own bytes.
- Private regions. Each is a small .lar file of the region's box, after the region's mask. That is
  cut into one *section* for each rank, coarsest first, and each section is sealed as a further
  substream. A key of a coarse rank therefore opens the start of the file: its coarse layers.

docs/security.md has the bit layout.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError
from sidelight.keys.hierarchy import RANKS, Keyring, rank_of
from sidelight.keys.sealing import TAG_BYTES, LockedError, SealCipher, SealError, SealHeader
from sidelight.lar.container import FormatError, LarContainer, LarHeader
from sidelight.lar.layout import FLAT, TEXTURE, Tile
from sidelight.rect import Rect
from sidelight.regions import RegionMask

# A region's box is aligned to this level's pixels, so that its levels up to there match the
# picture's.
REGION_ALIGNMENT_LEVEL = 2
MAX_SEALED_REGIONS = 64
_THUMBNAIL_LEVELS = 6  # the top levels, to whose content everything sealed is bound
_MASK_SIZE_BYTES = 4


def rank_of_layer(level: int, layer: int) -> int:
    return rank_of(level, is_flat=layer == FLAT)


class SealedRegion(NamedTuple):
    """A private region's entry in the seal table."""

    header: SealHeader
    box: Rect
    section_count: int  # the first section has the rank `section_count - 1`, and the last 0


@dataclass(frozen=True)
class SealTable:
    """Says what is encrypted in a file. By default, nothing is."""

    layer_header: SealHeader | None = None  # for the picture's layers, if any is sealed
    sealed_layers: int = 0  # how many are, counted from the finest
    is_quadtree_only: bool = False  # of those layers, only the quadtrees are sealed
    regions: tuple[SealedRegion, ...] = ()

    @property
    def headers(self) -> list[SealHeader]:
        headers = [self.layer_header] if self.layer_header else []
        return headers + [region.header for region in self.regions]

    @property
    def public_level(self) -> int:
        """The finest level that has no sealed layer."""
        return (self.sealed_layers + 1) // 2

    def covers(self, level: int, layer: int) -> bool:
        """Return whether a layer's substreams are sealed."""
        if layer == FLAT:
            return 2 * level + 1 < self.sealed_layers
        return 2 * level < self.sealed_layers and not self.is_quadtree_only

    def added_to(self, header: LarHeader) -> LarHeader:
        """Return a header that holds this table."""
        out = BitWriter()
        out.number(self.sealed_layers)
        if self.layer_header:
            out.bits(self.is_quadtree_only, 1)
            self.layer_header.write(out)
        out.number(len(self.regions))
        for region in self.regions:
            region.header.write(out)
            for value in (*region.box, region.section_count):
                out.number(value, 4)
        section_count = sum(region.section_count for region in self.regions)
        return replace(header, seal_table=out.finish(), region_substreams=section_count)

    @staticmethod
    def of(header: LarHeader) -> SealTable:
        """Parse the table that a header holds. Raise FormatError if it is malformed."""
        if not header.seal_table:
            return SealTable()
        try:
            return _read_seal_table(header)
        except ProtocolError:
            raise FormatError("its header is malformed") from None


def _read_seal_table(header: LarHeader) -> SealTable:
    reader = BitReader(header.seal_table)
    sealed_layers = reader.number()
    is_quadtree_only = False
    layer_header = None
    if sealed_layers:
        is_quadtree_only = bool(reader.bits(1))
        layer_header = SealHeader.read(reader)
    regions = []
    for _ in range(min(reader.number(), MAX_SEALED_REGIONS)):
        region_header = SealHeader.read(reader)
        box = Rect(*(reader.number(4) for _ in range(4)))
        section_count = reader.number(4)
        is_in_picture = box.area > 0 and box.intersection(header.layout.bounds(0)) == box
        if not (is_in_picture and 0 < section_count <= RANKS):
            raise ProtocolError
        regions.append(SealedRegion(region_header, box, section_count))
    if sum(region.section_count for region in regions) != header.region_substreams:
        raise ProtocolError
    return SealTable(layer_header, sealed_layers, is_quadtree_only, tuple(regions))


def split_region(mask: RegionMask, data: bytes) -> list[bytes]:
    """Cut a region's .lar file into its sections, and put the mask at the start of the first."""
    file = LarContainer(data)
    layout = file.header.layout
    ends_by_rank = {0: file.size}
    for level in reversed(range(layout.top_level)):
        for layer in (FLAT, TEXTURE):
            last_substream = layout.layer_substreams(level, layer)[-1]
            ends_by_rank[rank_of_layer(level, layer)] = file.span(last_substream).stop
    sections = [data[start:end] for start, end in pairwise([0, *sorted(ends_by_rank.values())])]
    out = BitWriter()
    mask.write(out)
    coded_mask = out.finish()
    sections[0] = len(coded_mask).to_bytes(_MASK_SIZE_BYTES) + coded_mask + sections[0]
    return sections


@dataclass(frozen=True)
class OpenedRegion:
    """As much of a private region as could be opened."""

    region: SealedRegion
    error: SealError | None  # why it is incomplete, if it is
    mask: RegionMask | None = None  # None if nothing was opened
    data: bytes = field(default=b"", repr=False)  # its .lar file, up to the first failed section


class SubstreamSealer:
    """Seals and opens the substreams of one file. Its methods raise SealError.

    Each substream is bound to its number, to the header and to the public thumbnail. For sealing,
    `file` is the plain file and `header` the new one: only public substreams are read then.
    """

    def __init__(self, file: LarContainer, header: LarHeader, keys: Keyring) -> None:
        self.table = SealTable.of(header)
        self._file = file
        self._header = header
        self._keys = keys
        self._ciphers: dict[tuple[SealHeader, int], SealCipher] = {}

    def can_open(self, header: SealHeader, rank: int) -> bool:
        """Return whether the keys cover one rank of what a header seals."""
        try:
            self._cipher(header, rank)
        except LockedError:
            return False
        return True

    def can_read_layer(self, level: int, layer: int) -> bool:
        """Return whether a layer of the picture is public, or else covered by the keys."""
        if not self.table.covers(level, layer):
            return True
        assert self.table.layer_header
        return self.can_open(self.table.layer_header, rank_of_layer(level, layer))

    def seal_layer(self, tile: Tile, layer: int, data: bytes) -> bytes:
        """Return a tile's substream as it is stored."""
        number = self._header.layout.tile_substreams(tile)[layer]
        secret_size = self._secret_bytes(tile, len(data))
        clear = data[secret_size:]
        cipher = self._layer_cipher(tile.level, layer)
        return cipher.seal(number, data[:secret_size], self._associated_data + clear) + clear

    def open_layer(self, tile: Tile, layer: int) -> bytes | None:
        """Read and open a tile's sealed substream. Return None if it is missing or damaged."""
        # The key comes first: without one, it does not matter what the file holds.
        cipher = self._layer_cipher(tile.level, layer)
        number = self._header.layout.tile_substreams(tile)[layer]
        data = self._file.substream(number)
        if data is None:
            return None
        sealed_size = self._secret_bytes(tile, len(data) - TAG_BYTES) + TAG_BYTES
        clear = data[sealed_size:]
        return cipher.open(number, data[:sealed_size], self._associated_data + clear) + clear

    def seal_section(self, region: SealedRegion, rank: int, data: bytes) -> bytes:
        return self._cipher(region.header, rank).seal(rank, data, self._associated_data)

    def regions_in(self, level: int, window: Rect) -> Iterator[tuple[SealedRegion, dict[int, int]]]:
        """Yield the regions that a window of a level shows.

        Each comes with the substream numbers of the sections that the level needs, by their ranks,
        coarsest first.
        """
        first_substream = self._header.layout.substream_count
        for region in self.table.regions:
            if region.box.halved(level).intersection(window).area:
                coarsest = region.section_count - 1
                ranks = range(coarsest, min(rank_of(level), coarsest) - 1, -1)
                yield region, {rank: first_substream + coarsest - rank for rank in ranks}
            first_substream += region.section_count

    def open_regions(self, level: int, window: Rect) -> Iterator[OpenedRegion]:
        """Open the regions that a window of a level shows, one at a time, as far as possible."""
        for region, substreams in self.regions_in(level, window):
            yield self._open_region(region, substreams)

    def _open_region(self, region: SealedRegion, substreams: dict[int, int]) -> OpenedRegion:
        address = region.header.address
        sections = []
        failure = None
        try:
            for rank, number in substreams.items():
                # The key comes first: without one, it does not matter what the file holds.
                cipher = self._cipher(region.header, rank)
                sealed = self._file.substream(number)
                if sealed is None:
                    raise SealError(f"some layers of {address} are missing or damaged")
                sections.append(cipher.open(rank, sealed, self._associated_data))
        except SealError as error:
            failure = error
        data = b"".join(sections)
        if not data:
            return OpenedRegion(region, failure)
        mask_end = _MASK_SIZE_BYTES + int.from_bytes(data[:_MASK_SIZE_BYTES])
        try:
            mask = RegionMask.read(BitReader(data[_MASK_SIZE_BYTES:mask_end]), region.box)
        except ProtocolError, ValueError:
            return OpenedRegion(region, SealError(f"{address} is malformed"))
        return OpenedRegion(region, failure, mask, data[mask_end:])

    def _cipher(self, header: SealHeader, rank: int) -> SealCipher:
        if (header, rank) not in self._ciphers:
            self._ciphers[header, rank] = header.cipher_for(self._keys, rank)
        return self._ciphers[header, rank]

    def _layer_cipher(self, level: int, layer: int) -> SealCipher:
        assert self.table.layer_header
        return self._cipher(self.table.layer_header, rank_of_layer(level, layer))

    def _secret_bytes(self, tile: Tile, size: int) -> int:
        """Return how many bytes are encrypted, at the start of a plain substream of this size."""
        if not self.table.is_quadtree_only:
            return size
        # A flat layer starts with its nodes' flags, at about a bit each or less.
        node_count = self._header.layout.tile_rect(tile).halved(2).area
        return min(size, node_count // 8 + 8)

    @cached_property
    def _associated_data(self) -> bytes:
        """A digest of the header and of the public thumbnail, so that nothing can be moved."""
        layout = self._header.layout
        # These three fields are known only once the substreams are sealed.
        fixed_header = replace(self._header, profile_size=0, body_size=0, digest=0)
        digest = hashlib.sha256(fixed_header.to_bytes())
        finest = max(layout.top_level - _THUMBNAIL_LEVELS, self.table.public_level)
        for level in range(finest, layout.top_level):
            for layer in (FLAT, TEXTURE):
                for number in layout.layer_substreams(level, layer):
                    digest.update(hashlib.sha256(self._file.substream(number) or b"").digest())
        return b"still" + digest.digest()
