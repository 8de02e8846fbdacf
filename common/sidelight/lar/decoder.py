"""From a .lar file, or what there is of one, to the best picture that it holds."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from sidelight.errors import SidelightError
from sidelight.images.picture import MAX_PROFILE, Picture
from sidelight.kernels import lar
from sidelight.kernels.lar import ColourTransform, LevelPatch, Pixels, SampleFormat
from sidelight.keys import Keyring, LockedError, SealError
from sidelight.keys.hierarchy import KeyAddress, rank_of
from sidelight.lar import sealing
from sidelight.lar.container import FormatError, LarContainer, LarSource
from sidelight.lar.encoder import ProgressCallback, thread_count
from sidelight.lar.layout import BATCH_PIXELS, LAYERS, TILE_SIDES, Tile
from sidelight.lar.pyramid import part_above
from sidelight.lar.sealing import SubstreamSealer
from sidelight.lar.upsampling import REACH, enlarge
from sidelight.rect import Rect

_ENLARGED_SIDE = 256  # of the pieces that are enlarged at once
# Bytes for each pixel: of a tile's samples and its ancestors', of the kernel's work on one tile,
# and of enlarging over a missing one.
_PATCH_BYTES = 24
_SCRATCH_BYTES = 28
_ENLARGING_BYTES = 64
_MOST_INFLATION = 1032  # of zlib's bytes


class DamageWarning(UserWarning):
    """A picture was decoded without some of its layers."""


@dataclass(frozen=True, eq=False)
class Decoded:
    picture: Picture
    whole_from: int  # the finest level, down to the one asked for, whose layers were all there
    damage: str | None  # what was missing, in words
    opened: frozenset[KeyAddress] = frozenset()  # the seals that gave pixels
    locked: tuple[str, ...] = ()  # in words, those that the keys did not reach


@dataclass
class DecodeReport:
    """What a decode had to do without, and the seals that it opened."""

    tiles: set[Tile] = field(default_factory=set)
    is_damaged: bool = False
    errors: dict[str, SealError] = field(default_factory=dict)  # by their words
    opened: set[KeyAddress] = field(default_factory=set)


class _DecodedTile(NamedTuple):
    patch: LevelPatch | None  # None without the tile's flat layer, or without all that is above it
    is_whole: bool


class Decoder:
    """Decodes regions of one file, reading their bytes alone. Raises FormatError.

    It takes a path, bytes, or a binary file that can seek. Several threads may share it. What is
    encrypted is decoded as far as `keys` reach.
    """

    def __init__(
        self,
        source: LarSource | str | os.PathLike[str],
        threads: int | None = None,
        keys: Keyring | None = None,
    ) -> None:
        with ExitStack() as opened:
            if isinstance(source, str | os.PathLike):
                source = opened.enter_context(Path(source).open("rb", buffering=0))
            self.file = LarContainer(source)
            self._sealer = SubstreamSealer(self.file, self.file.header, keys or Keyring())
            self._opened = opened.pop_all()
        self.header, self.layout = self.file.header, self.file.header.layout
        self.seal_table, self._threads = self._sealer.seals, thread_count(threads)

    @property
    def width(self) -> int:
        return self.header.width

    @property
    def height(self) -> int:
        return self.header.height

    @property
    def levels(self) -> int:
        """The last has one pixel."""
        return self.layout.top_level + 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._opened.close()

    def window(self, level: int, region: tuple[int, int, int, int] | None) -> Rect:
        """The pixels of a level that cover a region, which is in the whole picture's pixels."""
        if level not in range(self.layout.top_level + 1):
            raise SidelightError(
                f"level {level} is not one of this picture's: 0 to {self.layout.top_level}"
            )
        if region is None:
            return self.layout.bounds(level)
        return Rect(*region).clipped_to_picture(self.header.width, self.header.height).halved(level)

    def decode(
        self,
        level: int = 0,
        region: tuple[int, int, int, int] | None = None,
        *,
        as_stored: bool = False,
        progress: ProgressCallback | None = None,
    ) -> Decoded:
        """`as_stored` gives a video frame's Y, Cb and Cr, and not RGB."""
        form, lacks, window = self.header.form, DecodeReport(), self.window(level, region)
        if as_stored and form.colour in (ColourTransform.BT601, ColourTransform.BT709):
            form = replace(form, colour=ColourTransform.PLAIN)
        pixels = self._pixels(level, window, form, lacks, progress)
        self._insert(level, window, as_stored, lacks, pixels)
        profile = self.file.icc_profile() if self.header.profile_size else None
        whole_from = max((tile.level + 1 for tile in lacks.tiles), default=level)
        locked = tuple(own for own, error in lacks.errors.items() if isinstance(error, LockedError))
        faults = [own for own in lacks.errors if own not in locked]
        if lacks.is_damaged:
            cut = f"it is cut short at {self.file.length} of {self.file.size} bytes"
            faults.append(
                f"{cut if self.file.length < self.file.size else 'some layers are damaged'}, so "
                f"some of it is enlarged from as little as 1/{1 << whole_from} of its width"
            )
        if self.header.profile_size and profile is None:
            faults.append("its ICC profile is lost")
        picture = Picture(pixels, profile, self.header.bits)
        return Decoded(
            picture, whole_from, "; ".join(faults) or None, frozenset(lacks.opened), locked
        )

    def substreams_needed(self, level: int, region: Rect) -> list[int]:
        """The numbers of all that a region needs, and that the keys reach."""
        layout, seals, window = self.layout, self.seal_table, region.halved(level)
        found = [
            number
            for tile in layout.tiles_needed(level, window)
            for layer, number in enumerate(layout.tile_substreams(tile))
            if not seals.covers(tile.level, layer)
            or self._sealer.reaches(seals.layer_header, rank_of(tile.level, not layer))
        ]
        for insert, numbers in sealing.regions_in_window(self._sealer, level, window):
            found += [
                own for rank, own in numbers.items() if self._sealer.reaches(insert.header, rank)
            ]
        return sorted(found)

    def working_memory(self, level: int, region: Rect, width: int, height: int) -> int:
        """Return the most bytes that one thread needs, beside the pixels that it returns, to decode
        any window of this size within a region.
        """
        side = self.layout.sides[level]
        whole = self.layout.bounds(level)
        tile = min(side, whole.width + 1) * min(side, whole.height + 1)
        covered = min(width + 2 * side, whole.width + 1) * min(height + 2 * side, whole.height + 1)
        covered = min(covered, tile * self.layout.grid(level, region.halved(level)).area)
        enlarged = min(width, _ENLARGED_SIDE) * min(height, _ENLARGED_SIDE)
        needed = _PATCH_BYTES * min(covered, max(BATCH_PIXELS, tile))
        needed += max(_SCRATCH_BYTES * tile, _ENLARGING_BYTES * enlarged)
        # Both layers of a tile are in hand, and one of them twice while it is checked.
        needed += 3 * min(self.header.longest_layer, self.file.length)
        needed += 3 * min(_MOST_INFLATION * self.header.profile_size, MAX_PROFILE)
        private = [
            4 * sum(len(self.file.span(number)) for number in numbers.values())
            + 4 * insert.box.area
            + (_PATCH_BYTES + _SCRATCH_BYTES) * min(insert.box.area, TILE_SIDES[-1] ** 2)
            for insert, numbers in sealing.regions_in_window(
                self._sealer, level, region.halved(level)
            )
            if self._sealer.reaches(insert.header, insert.pieces - 1)
        ]
        # One private region is still in hand while the next is opened.
        return needed + sum(sorted(private)[-2:])

    def patches(
        self, level: int, window: Rect, lacks: DecodeReport, flat_only: bool = False
    ) -> Iterator[tuple[Rect, LevelPatch | None]]:
        """Each tile of a window. Those that lack a substream of their own are noted."""
        layout = self.layout
        levels = {number: self.header.level(number) for number in range(level, layout.top_level)}

        def decode_tile(tile: Tile, parent: _DecodedTile) -> _DecodedTile:
            if not parent.is_whole or parent.patch is None:
                return _DecodedTile(None, False)
            layers: list[bytes] = []
            wanted = 1 if flat_only and tile.level == level else len(LAYERS)
            for number in range(wanted):
                if (layer := self._layer(tile, number, lacks)) is None:
                    lacks.tiles.add(tile)
                    break
                layers.append(layer)
            if not layers:
                return _DecodedTile(None, False)
            above = part_above(layout, tile, parent.patch)
            return _DecodedTile(
                lar.decode(levels[tile.level], above, layers), tile not in lacks.tiles
            )

        tiles, top = layout.tiles_covering(level, window), _DecodedTile(self.header.top_patch, True)
        for tile, made in layout.descend(tiles, top, decode_tile, self._threads):
            yield layout.tile_rect(tile), made.patch

    def _layer(self, tile: Tile, layer: int, lacks: DecodeReport) -> bytes | None:
        lock = self.seal_table.layer_header if self.seal_table.covers(tile.level, layer) else None
        try:
            if lock:  # without a key, it does not matter what is there
                self._sealer.seal(lock, rank_of(tile.level, not layer))
            if (data := self.file.substream(self.layout.tile_substreams(tile)[layer])) is None:
                lacks.is_damaged = True
            elif lock:
                data = self._sealer.open_layer(tile, layer, data)
                lacks.opened.add(lock.address)
        except SealError as error:
            lacks.errors[str(error)], data = error, None
        return data

    def _insert(
        self, level: int, window: Rect, as_stored: bool, lacks: DecodeReport, into: Pixels
    ) -> None:
        for own in sealing.open_regions(self.file, self._sealer, level, window):
            box, address = own.insert.box, own.insert.header.address
            if own.error:
                lacks.errors[str(own.error)] = own.error
            if own.mask is None:
                continue
            inner = Decoder(own.file, self._threads)
            form, outer = inner.header.form, self.header.form
            if inner.header.seal_table or (
                *inner.layout.bounds(0)[2:],
                form.channels,
                form.max_value,
            ) != (
                *box[2:],
                outer.channels,
                outer.max_value,
            ):
                raise FormatError(f"{address} does not fit its picture")
            depth, placed = min(level, inner.layout.top_level), box.halved(level)
            part, whole = placed.intersection(window), inner.layout.bounds(depth)
            # At a coarse level the box may straddle one more pixel than the insert has.
            x, y, width, height = part.relative_to(placed)
            rows, columns = (
                np.arange(at, at + size).clip(0, side - 1)
                for at, size, side in ((y, height, whole.height), (x, width, whole.width))
            )
            needed = Rect.from_edges(
                int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1
            )
            pixels = inner.decode(depth, needed.doubled(depth), as_stored=as_stored).picture.pixels
            pixels = np.atleast_3d(pixels)[rows - needed.y][:, columns - needed.x]
            own.mask.paste(pixels, into[part.relative_to(window).slices], part, level)
            lacks.opened.add(address)

    def _pixels(
        self,
        level: int,
        window: Rect,
        form: SampleFormat,
        lacks: DecodeReport,
        progress: ProgressCallback | None,
    ) -> Pixels:
        pixels = np.empty((window.height, window.width, form.channels), form.dtype)
        holes, done = [], 0
        for rect, patch in self.patches(level, window, lacks):
            part = rect.intersection(window)
            if patch is None:
                holes.append(part)
                continue
            own = form.to_pixels(patch.samples[part.relative_to(rect).slices])
            pixels[part.relative_to(window).slices] = own
            done += part.area
            if progress:
                progress(done / window.area)
        if holes:
            self._fill(level, window, form, holes, pixels, lacks)
        return pixels

    def _fill(
        self,
        level: int,
        window: Rect,
        form: SampleFormat,
        holes: list[Rect],
        into: Pixels,
        lacks: DecodeReport,
    ) -> None:
        """Enlarge the level above, which is filled in the same way where it has holes too."""
        left, top = min(hole.x for hole in holes), min(hole.y for hole in holes)
        ends = max(hole.right for hole in holes), max(hole.bottom for hole in holes)
        around = Rect.from_edges(left, top, *ends)
        above = around.halved().grown(REACH).intersection(self.layout.bounds(level + 1))
        coarse = self._pixels(level + 1, above, form, DecodeReport(opened=lacks.opened), None)
        is_all = sum(hole.area for hole in holes) == around.area
        areas = [around] if is_all else holes
        for hole in (piece for area in areas for piece in area.tiles(_ENLARGED_SIDE)):
            source = hole.halved().grown(REACH).intersection(above)
            fine = enlarge(coarse[source.relative_to(above).slices], form.max_value)
            into[hole.relative_to(window).slices] = fine[hole.relative_to(source.doubled()).slices]


def decode(
    source: LarSource | str | os.PathLike[str],
    level: int = 0,
    region: tuple[int, int, int, int] | None = None,
    *,
    threads: int | None = None,
    keys: Keyring | None = None,
) -> Picture:
    """A region, as x, y, width and height in the whole picture's pixels, halved `level` times.

    If layers are missing or damaged, it gives a DamageWarning and the best picture that is left.
    So it does where `keys` do not reach.
    """
    with Decoder(source, threads, keys) as decoder:
        decoded = decoder.decode(level, region)
    if lack := decoded.damage or next(iter(decoded.locked), None):
        warnings.warn(lack, DamageWarning, stacklevel=2)
    return decoded.picture
