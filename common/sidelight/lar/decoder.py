"""Decodes any window of any level of a .lar file, or the best picture that is left of it.

A decode has three steps:

1. Walk down the pyramid to the tiles of the window, reading only their substreams and their
   ancestors'. A tile without its texture layer is decoded from its flat layer alone.
2. Conceal the tiles that could not be decoded, by enlarging the level above.
3. Paste in the private regions that the keys open.

A layer that is missing, damaged or locked is no error. The result says what it lacks.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from sidelight.images.picture import MAX_PROFILE_BYTES, Picture
from sidelight.kernels import lar
from sidelight.kernels.lar import ColourTransform, LevelPatch, Pixels, SampleFormat
from sidelight.keys.hierarchy import KeyAddress, Keyring
from sidelight.keys.sealing import LockedError, SealError
from sidelight.lar import upsampling
from sidelight.lar.container import FormatError, LarContainer, LarSource
from sidelight.lar.encoder import ProgressCallback, thread_count
from sidelight.lar.layout import BATCH_PIXELS, FLAT, TEXTURE, TILE_SIDES, Tile
from sidelight.lar.pyramid import patch_above
from sidelight.lar.sealing import SealedRegion, SubstreamSealer
from sidelight.rect import Rect

_ENLARGED_SIDE = 256  # pixels of the blocks that are enlarged at once
# The bytes that each pixel takes:
_PATCH_BYTES = 24  # in a tile's samples and its ancestors'
_SCRATCH_BYTES = 28  # in the kernel, while it works on one tile
_ENLARGING_BYTES = 64  # while a missing tile is concealed
_MAX_INFLATION = 1032  # bytes that zlib can make of one


class DamageWarning(UserWarning):
    """A picture was decoded without some of its layers."""


@dataclass(frozen=True, eq=False)
class Decoded:
    """A decoded picture, and what it lacks."""

    picture: Picture
    whole_from: int  # the finest level, down to the one asked for, whose layers were all there
    damage: str | None  # what was missing or damaged, in words
    opened: frozenset[KeyAddress] = frozenset()  # the sealed parts that gave pixels
    locked: tuple[str, ...] = ()  # the sealed parts that the keys did not cover, in words

    def warn_if_incomplete(self) -> None:
        """Give a DamageWarning, as from the caller's caller, if anything is damaged or locked."""
        if self.damage:
            warnings.warn(self.damage, DamageWarning, stacklevel=3)
        elif self.locked:
            warnings.warn(self.locked[0], DamageWarning, stacklevel=3)


@dataclass
class DecodeReport:
    """Collects what one decode had to do without, and the sealed parts that it opened."""

    incomplete_tiles: set[Tile] = field(default_factory=set)  # those that lack their own substream
    is_damaged: bool = False
    seal_errors: dict[str, SealError] = field(default_factory=dict)  # one for each text
    opened: set[KeyAddress] = field(default_factory=set)

    def add_error(self, error: SealError) -> None:
        self.seal_errors[str(error)] = error


class _DecodedTile(NamedTuple):
    """The outcome for one tile. Only a complete tile's children can be decoded."""

    patch: LevelPatch | None  # None without the tile's flat layer, or without a complete parent
    is_complete: bool


_MISSING_TILE = _DecodedTile(None, is_complete=False)


def decode(
    source: LarSource | str | os.PathLike[str],
    level: int = 0,
    region: tuple[int, int, int, int] | None = None,
    *,
    threads: int | None = None,
    keys: Keyring | None = None,
) -> Picture:
    """Decode a picture, or a region of it, at its size halved `level` times.

    `region` is x, y, width and height in the pixels of level 0. If layers are missing, damaged or
    not covered by `keys`, this gives a DamageWarning and the best picture that is left.
    """
    with Decoder(source, threads, keys) as decoder:
        decoded = decoder.decode(level, region)
    decoded.warn_if_incomplete()
    return decoded.picture


class Decoder:
    """Decodes regions of one file, and reads only the bytes that they need.

    It takes a path, bytes, or a binary file that can seek, and raises FormatError unless the header
    is intact. What is encrypted is decoded as far as `keys` allow. Several threads may share it.
    """

    def __init__(
        self,
        source: LarSource | str | os.PathLike[str],
        threads: int | None = None,
        keys: Keyring | None = None,
    ) -> None:
        with ExitStack() as stack:
            if isinstance(source, str | os.PathLike):
                source = stack.enter_context(Path(source).open("rb", buffering=0))
            self.file = LarContainer(source)
            self._sealer = SubstreamSealer(self.file, self.file.header, keys or Keyring())
            self._open_files = stack.pop_all()
        self.header = self.file.header
        self.layout = self.header.layout
        self.seal_table = self._sealer.table
        self._threads = thread_count(threads)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file, if the decoder was given a path."""
        self._open_files.close()

    @property
    def width(self) -> int:
        return self.header.width

    @property
    def height(self) -> int:
        return self.header.height

    @property
    def levels(self) -> int:
        """The number of levels. The last has one pixel."""
        return self.layout.top_level + 1

    def window(self, level: int, region: tuple[int, int, int, int] | None) -> Rect:
        """Return the pixels of a level that cover a region of level 0, by default all of them."""
        self.layout.check_level(level)
        if region is None:
            return self.layout.bounds(level)
        return Rect(*region).clipped_to_picture(self.width, self.height).halved(level)

    def decode(
        self,
        level: int = 0,
        region: tuple[int, int, int, int] | None = None,
        *,
        as_stored: bool = False,
        progress: ProgressCallback | None = None,
    ) -> Decoded:
        """Decode a region, which is given in the pixels of level 0, at a level.

        With `as_stored`, a video frame comes as its Y, Cb and Cr, and not as RGB.
        """
        window = self.window(level, region)
        form = self.header.sample_format
        if as_stored and form.colour in (ColourTransform.BT601, ColourTransform.BT709):
            form = replace(form, colour=ColourTransform.PLAIN)
        report = DecodeReport()
        pixels = self._decode_window(level, window, form, report, progress)
        self._paste_regions(level, window, as_stored, report, into=pixels)
        return self._result(pixels, level, report)

    def substreams_needed(self, level: int, region: Rect) -> list[int]:
        """Return the numbers of the substreams that a region needs and that the keys can open."""
        window = region.halved(level)
        numbers = [
            number
            for tile in self.layout.tiles_needed(level, window)
            for layer, number in enumerate(self.layout.tile_substreams(tile))
            if self._sealer.can_read_layer(tile.level, layer)
        ]
        numbers += [
            number
            for sealed, substreams in self._sealer.regions_in(level, window)
            for rank, number in substreams.items()
            if self._sealer.can_open(sealed.header, rank)
        ]
        return sorted(numbers)

    def working_memory(self, level: int, region: Rect, width: int, height: int) -> int:
        """Return the most bytes that one thread needs to decode a window of this size in a region.

        The pixels that it returns are not counted.
        """
        side = self.layout.sides[level]
        bounds = self.layout.bounds(level)
        window = region.halved(level)
        tile_pixels = min(side, bounds.width + 1) * min(side, bounds.height + 1)
        covered_width = min(width + 2 * side, bounds.width + 1)
        covered_height = min(height + 2 * side, bounds.height + 1)
        tile_count = self.layout.grid(level, window).area
        covered_pixels = min(covered_width * covered_height, tile_pixels * tile_count)
        enlarged_pixels = min(width, _ENLARGED_SIDE) * min(height, _ENLARGED_SIDE)

        patches = _PATCH_BYTES * min(covered_pixels, max(BATCH_PIXELS, tile_pixels))
        scratch = max(_SCRATCH_BYTES * tile_pixels, _ENLARGING_BYTES * enlarged_pixels)
        # Both layers of a tile are in memory, and one of them twice while it is checked.
        substreams = 3 * min(self.header.max_substream_bytes, self.file.length)
        profile = 3 * min(_MAX_INFLATION * self.header.profile_size, MAX_PROFILE_BYTES)
        return patches + scratch + substreams + profile + self._regions_memory(level, window)

    def patches(
        self, level: int, window: Rect, report: DecodeReport, flat_only: bool = False
    ) -> Iterator[tuple[Rect, LevelPatch | None]]:
        """Yield each tile of a window with its samples, or with None if it cannot be decoded.

        With `flat_only`, the texture layer of this level is not read.
        """
        layout = self.layout
        parameters = {n: self.header.level_parameters(n) for n in range(level, layout.top_level)}

        def decode_tile(tile: Tile, parent: _DecodedTile) -> _DecodedTile:
            if not parent.is_complete or parent.patch is None:
                return _MISSING_TILE
            wanted = (FLAT,) if flat_only and tile.level == level else (FLAT, TEXTURE)
            layers = []
            for layer in wanted:
                substream = self._read_layer(tile, layer, report)
                if substream is None:
                    report.incomplete_tiles.add(tile)
                    break
                layers.append(substream)
            if not layers:
                return _MISSING_TILE
            above = patch_above(layout, tile, parent.patch)
            patch = lar.decode(parameters[tile.level], above, layers)
            return _DecodedTile(patch, is_complete=len(layers) == len(wanted))

        tiles = layout.tiles_covering(level, window)
        top = _DecodedTile(self.header.top_patch, is_complete=True)
        for tile, decoded in layout.descend(tiles, top, decode_tile, self._threads):
            yield layout.tile_rect(tile), decoded.patch

    def _read_layer(self, tile: Tile, layer: int, report: DecodeReport) -> bytes | None:
        """Return a tile's plain substream, or report why there is none."""
        if self.seal_table.covers(tile.level, layer):
            assert self.seal_table.layer_header
            try:
                substream = self._sealer.open_layer(tile, layer)
            except SealError as error:
                report.add_error(error)
                return None
            if substream is not None:
                report.opened.add(self.seal_table.layer_header.address)
        else:
            substream = self.file.substream(self.layout.tile_substreams(tile)[layer])
        if substream is None:
            report.is_damaged = True
        return substream

    def _decode_window(
        self,
        level: int,
        window: Rect,
        form: SampleFormat,
        report: DecodeReport,
        progress: ProgressCallback | None = None,
    ) -> Pixels:
        """Return a window's pixels, without its private regions."""
        pixels = np.empty((window.height, window.width, form.channels), form.dtype)
        holes = []
        decoded_area = 0
        for tile_rect, patch in self.patches(level, window, report):
            visible = tile_rect.intersection(window)
            if patch is None:
                holes.append(visible)
                continue
            samples = patch.samples[visible.relative_to(tile_rect).slices]
            pixels[visible.relative_to(window).slices] = form.to_pixels(samples)
            decoded_area += visible.area
            if progress:
                progress(decoded_area / window.area)
        if holes:
            self._conceal(level, window, form, holes, report, into=pixels)
        return pixels

    def _conceal(
        self,
        level: int,
        window: Rect,
        form: SampleFormat,
        holes: list[Rect],
        report: DecodeReport,
        into: Pixels,
    ) -> None:
        """Fill holes from the level above, whose own holes are concealed in the same way."""
        bounding_box = Rect.from_edges(
            min(hole.x for hole in holes),
            min(hole.y for hole in holes),
            max(hole.right for hole in holes),
            max(hole.bottom for hole in holes),
        )
        coarse_bounds = self.layout.bounds(level + 1)
        coarse_window = bounding_box.halved().grown(upsampling.MARGIN).intersection(coarse_bounds)
        # That window has a margin, and what the margin lacks is not reported.
        coarse_report = DecodeReport(opened=report.opened)
        coarse = self._decode_window(level + 1, coarse_window, form, coarse_report)
        if sum(hole.area for hole in holes) == bounding_box.area:
            holes = [bounding_box]
        for hole in holes:
            for block in hole.tiles(_ENLARGED_SIDE):
                source = block.halved().grown(upsampling.MARGIN).intersection(coarse_window)
                source_pixels = coarse[source.relative_to(coarse_window).slices]
                enlarged = upsampling.enlarge(source_pixels, form.max_value)
                block_pixels = enlarged[block.relative_to(source.doubled()).slices]
                into[block.relative_to(window).slices] = block_pixels

    def _paste_regions(
        self, level: int, window: Rect, as_stored: bool, report: DecodeReport, into: Pixels
    ) -> None:
        for opened in self._sealer.open_regions(level, window):
            if opened.error:
                report.add_error(opened.error)
            if opened.mask is None:
                continue
            box = opened.region.box.halved(level)
            visible = box.intersection(window)
            decoder = self._region_decoder(opened.region, opened.data)
            pixels = _decode_clamped(decoder, level, visible.relative_to(box), as_stored)
            opened.mask.paste(pixels, into[visible.relative_to(window).slices], visible, level)
            report.opened.add(opened.region.header.address)

    def _region_decoder(self, region: SealedRegion, data: bytes) -> Decoder:
        """Open a private region's .lar file, which must be plain and match its box and picture."""
        decoder = Decoder(data, self._threads)
        header = decoder.header
        if (
            header.seal_table
            or (header.width, header.height) != (region.box.width, region.box.height)
            or header.sample_format.channels != self.header.sample_format.channels
            or header.bits != self.header.bits
        ):
            raise FormatError(f"{region.header.address} does not fit its picture")
        return decoder

    def _regions_memory(self, level: int, window: Rect) -> int:
        """Return the most bytes that the private regions of a window take at once."""
        sizes = []
        for region, substreams in self._sealer.regions_in(level, window):
            if self._sealer.can_open(region.header, region.section_count - 1):
                coded_bytes = sum(len(self.file.span(number)) for number in substreams.values())
                tile_pixels = min(region.box.area, TILE_SIDES[-1] ** 2)
                tile_bytes = (_PATCH_BYTES + _SCRATCH_BYTES) * tile_pixels
                sizes.append(4 * coded_bytes + 4 * region.box.area + tile_bytes)
        # One region is still in memory while the next is opened.
        return sum(sorted(sizes)[-2:])

    def _result(self, pixels: Pixels, level: int, report: DecodeReport) -> Decoded:
        whole_from = max((tile.level + 1 for tile in report.incomplete_tiles), default=level)
        locked = []
        damage = []
        for text, error in report.seal_errors.items():
            if isinstance(error, LockedError):
                locked.append(text)
            else:
                damage.append(text)
        if report.is_damaged:
            cause = "some layers are damaged"
            if self.file.length < self.file.size:
                cause = f"it is cut short at {self.file.length} of {self.file.size} bytes"
            damage.append(
                f"{cause}, so some of it is enlarged from as little as 1/{1 << whole_from} of its "
                "width"
            )
        profile = None
        if self.header.profile_size:
            profile = self.file.icc_profile()
            if profile is None:
                damage.append("its ICC profile is lost")
        return Decoded(
            picture=Picture(pixels, profile, self.header.bits),
            whole_from=whole_from,
            damage="; ".join(damage) or None,
            opened=frozenset(report.opened),
            locked=tuple(locked),
        )


def _decode_clamped(decoder: Decoder, level: int, window: Rect, as_stored: bool) -> Pixels:
    """Decode a window of a private region, repeating its last row and column beyond its edge.

    At a coarse level, a region's box may straddle one more pixel than the region's file has. The
    file may also have fewer levels than the picture, and then its top level is used.
    """
    level = min(level, decoder.layout.top_level)
    bounds = decoder.layout.bounds(level)
    rows = np.arange(window.y, window.bottom).clip(0, bounds.height - 1)
    columns = np.arange(window.x, window.right).clip(0, bounds.width - 1)
    needed = Rect.from_edges(int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1)
    picture = decoder.decode(level, needed.doubled(level), as_stored=as_stored).picture
    pixels = np.atleast_3d(picture.pixels)
    return np.asarray(pixels[rows - needed.y][:, columns - needed.x])
