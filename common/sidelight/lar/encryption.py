"""Selective encryption of a .lar file, by level, layer and region. After Babel, section 4.2.2."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sidelight.bitstream import BitWriter
from sidelight.errors import SidelightError
from sidelight.images.picture import Picture
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import PICTURE_REGION, minute_of, rank_of
from sidelight.keys.sealing import SealHeader
from sidelight.lar.container import LarContainer, assemble
from sidelight.lar.encoder import encode, encode_like
from sidelight.lar.layout import LAYERS
from sidelight.lar.sealing import (
    INSERT_GRID,
    MOST_INSERTS,
    SealedRegion,
    SealTable,
    SubstreamSealer,
)
from sidelight.rect import Rect
from sidelight.regions import Region, RegionMask, rasterise_nonempty

DEFAULT_CAMERA = "images"
PUBLIC_PIXELS = 1 << 13  # at most, in the level that stays public by default


class ExtractedRegion(NamedTuple):
    """A region that has been taken out of the picture."""

    name: str
    mask: RegionMask
    box: Rect  # from `box_around`
    file: bytes  # of that box


def box_around(mask: RegionMask, whole: Rect) -> Rect:
    shift = INSERT_GRID.bit_length() - 1
    return mask.box.doubled().halved(shift).doubled(shift).intersection(whole)


def extract_regions(
    picture: Picture, regions: Sequence[Region], code: Callable[[Picture], bytes]
) -> tuple[Picture, Iterator[ExtractedRegion]]:
    """The picture with its regions filled flat, and those, each coded as it is asked for."""
    whole, public, masks = Rect(0, 0, picture.width, picture.height), picture.pixels.copy(), []
    taken = np.zeros(whole.halved()[:1:-1], np.bool_)
    for region in regions:
        if region.follows_motion:
            raise SidelightError("nothing moves in a still: give a rectangle, a polygon or a mask")
        squares = rasterise_nonempty(region, picture.width, picture.height)
        masks.append(RegionMask.from_squares(squares & ~taken))
        taken |= squares
        masks[-1].paste(1 << picture.bits - 1, public, whole)
    if picture.channels % 2 == 0:
        RegionMask.from_squares(taken).paste((1 << picture.bits) - 1, public[..., -1], whole)

    def privates() -> Iterator[ExtractedRegion]:
        for region, mask in zip(regions, masks, strict=True):
            if mask.count:
                own = public[(box := box_around(mask, whole)).slices].copy()
                mask.paste(picture.pixels[box.slices], own, box)
                yield ExtractedRegion(
                    region.name, mask, box, code(Picture(own, None, picture.bits))
                )

    return Picture(public, picture.icc_profile, picture.bits), privates()


def encrypt(
    source: bytes | Picture,
    keys: Keyring,
    *,
    regions: Iterable[Region | str] = (),
    public_level: int | None = None,
    flat: bool = False,
    quadtree_only: bool = False,
    camera: str = DEFAULT_CAMERA,
    taken: float | None = None,
    **coding: Any,
) -> bytes:
    """Seal what is finer than `public_level`; with `flat`, that level's texture too.

    By default a thumbnail stays public, or with `regions`, all the rest of the picture. The keys
    are those of `camera` at `taken`, in seconds since 1970. `coding` is for `encode`. A .lar file
    is not coded again, and so takes neither regions nor that.
    """
    hidden = [Region.parse(own) if isinstance(own, str) else own for own in regions]
    if isinstance(source, Picture):
        public, later = extract_regions(
            source, hidden, lambda own: encode_like(own, LarContainer(data).header)
        )
        data = encode(public, **coding)
        privates = list(later)
    elif hidden or coding:
        raise SidelightError("regions and a quality need the picture, and not a .lar file of it")
    else:
        data, privates = source, []
    how = {"flat": flat, "quadtree_only": quadtree_only}
    return seal_file(data, keys, privates, public_level, camera=camera, taken=taken, **how)


def seal_file(
    data: bytes,
    keys: Keyring,
    privates: Sequence[ExtractedRegion],
    public_level: int | None,
    *,
    camera: str,
    taken: float | None,
    flat: bool = False,
    quadtree_only: bool = False,
) -> bytes:
    file, key = LarContainer(data), keys.for_sealing(camera)
    layout, minute = file.header.layout, minute_of(time.time() if taken is None else taken)
    if file.header.seal_table:
        raise SidelightError("it is encrypted already")
    if public_level is None:
        public_level = (
            0 if privates else min(max(layout.level_for(PUBLIC_PIXELS), 1), layout.top_level)
        )
    if public_level not in range(layout.top_level + 1):
        raise SidelightError(
            f"level {public_level} is not one of this picture's: 0 to {layout.top_level}"
        )
    if flat and quadtree_only:
        raise SidelightError(
            "a texture layer has no quadtree, so the cheap mode seals whole levels"
        )
    if len(privates) > MOST_INSERTS:
        raise SidelightError(f"a picture has at most {MOST_INSERTS} private regions")
    if not ((layers := min(2 * public_level + flat, 2 * layout.top_level)) or privates):
        raise SidelightError("that would leave all of it public")
    pieces = [list(_pieces(own)) for own in privates]
    inserts = tuple(
        SealedRegion(SealHeader.new(key, own.name, minute), own.box, len(cut))
        for own, cut in zip(privates, pieces, strict=True)
    )
    seals = SealTable(
        SealHeader.new(key, PICTURE_REGION, minute) if layers else None,
        layers,
        quadtree_only,
        inserts,
    )
    sealer = SubstreamSealer(file, header := seals.added_to(file.header), Keyring((key,)))
    substreams = [b""] * layout.substream_count
    for tile in layout.tiles_needed(0, layout.bounds(0)):
        for layer, number in enumerate(layout.tile_substreams(tile)):
            if (own := file.substream(number)) is None:
                raise SidelightError("it is cut short or damaged")
            substreams[number] = (
                sealer.close_layer(tile, layer, own) if seals.covers(tile.level, layer) else own
            )
    for insert, cut in zip(inserts, pieces, strict=True):
        substreams += [
            sealer.close_piece(insert, len(cut) - 1 - n, own) for n, own in enumerate(cut)
        ]
    return assemble(header, file.icc_profile(), substreams)


def _pieces(private: ExtractedRegion) -> Iterator[bytes]:
    """Coarsest first. The first starts with the mask."""
    out, file = BitWriter(), LarContainer(private.file)
    private.mask.write(out)
    layout, mask, ends = file.header.layout, out.finish(), {0: file.size}
    for level in reversed(range(layout.top_level)):
        for layer in range(len(LAYERS)):
            ends[rank_of(level, not layer)] = file.span(
                layout.layer_substreams(level, layer)[-1]
            ).stop
    start, at = len(mask).to_bytes(4) + mask, 0
    for end in sorted(ends.values()):
        yield start + private.file[at:end]
        start, at = b"", end
