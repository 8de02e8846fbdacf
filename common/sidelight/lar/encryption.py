"""Selective encryption of a still, by level, layer and region. After Babel, section 4.2.2.

Private regions are cut out of the picture before it is encoded, so nothing public depends on their
pixels. Layers are sealed after encoding, so a .lar file need not be encoded again for that.
`sealing` has the format.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sidelight.errors import SidelightError
from sidelight.images.picture import Picture
from sidelight.keys.hierarchy import PICTURE_REGION, Keyring, minute_of
from sidelight.keys.sealing import SealHeader
from sidelight.lar.container import LarContainer, assemble
from sidelight.lar.encoder import encode, encode_like
from sidelight.lar.layout import PyramidLayout
from sidelight.lar.sealing import (
    MAX_SEALED_REGIONS,
    REGION_ALIGNMENT_LEVEL,
    SealedRegion,
    SealTable,
    SubstreamSealer,
    split_region,
)
from sidelight.rect import Rect
from sidelight.regions import Region, RegionMask, rasterise_nonempty

DEFAULT_CAMERA = "images"  # in the key hierarchy, for stills that come from no camera
_THUMBNAIL_PIXELS = 1 << 13  # at most, in the level that stays public by default


class ExtractedRegion(NamedTuple):
    """A private region that has been cut out of its picture and encoded, but not yet sealed."""

    name: str
    mask: RegionMask
    box: Rect  # from `box_around`
    data: bytes  # a .lar file of that box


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
    """Return a .lar file in which `regions`, and all levels finer than `public_level`, are sealed.

    With `flat`, the texture of `public_level` is sealed too. By default only a thumbnail stays
    public or, with `regions`, all the rest of the picture. The keys are those of `camera` at the
    Unix time `taken`. `coding` holds options for `encode`. A source that is already a .lar file
    is not encoded again, and so takes neither regions nor those options.
    """
    parsed = [Region.parse(region) if isinstance(region, str) else region for region in regions]
    if isinstance(source, Picture):

        def encode_region(picture: Picture) -> bytes:
            return encode_like(picture, LarContainer(data).header)

        public, lazy_regions = extract_regions(source, parsed, encode_region)
        data = encode(public, **coding)
        extracted = list(lazy_regions)
    elif parsed or coding:
        raise SidelightError("regions and a quality need the picture, and not a .lar file of it")
    else:
        data = source
        extracted = []
    return seal_file(
        data,
        keys,
        extracted,
        public_level,
        camera=camera,
        taken=taken,
        flat=flat,
        quadtree_only=quadtree_only,
    )


def box_around(mask: RegionMask, bounds: Rect) -> Rect:
    """Return the aligned box, in pixels, that a region is encoded in."""
    pixel_box = mask.box.doubled()
    aligned = pixel_box.halved(REGION_ALIGNMENT_LEVEL).doubled(REGION_ALIGNMENT_LEVEL)
    return aligned.intersection(bounds)


def extract_regions(
    picture: Picture, regions: Sequence[Region], encode_region: Callable[[Picture], bytes]
) -> tuple[Picture, Iterator[ExtractedRegion]]:
    """Return the picture with its regions filled with grey, and the regions.

    A pixel belongs to the first region that covers it. The regions are encoded only as they are
    iterated over, so their quality can follow from that of the public picture.
    """
    bounds = Rect(0, 0, picture.width, picture.height)
    public = picture.pixels.copy()
    grey = 1 << (picture.bits - 1)
    covered = np.zeros((bounds.halved().height, bounds.halved().width), np.bool_)
    masks = []
    for region in regions:
        if region.follows_motion:
            raise SidelightError("nothing moves in a still: give a rectangle, a polygon or a mask")
        squares = rasterise_nonempty(region, picture.width, picture.height)
        mask = RegionMask.from_squares(squares & ~covered)
        mask.paste(grey, public, bounds)
        masks.append(mask)
        covered |= squares
    if picture.has_alpha:
        RegionMask.from_squares(covered).paste(picture.max_value, public[..., -1], bounds)

    def encoded_regions() -> Iterator[ExtractedRegion]:
        for region, mask in zip(regions, masks, strict=True):
            if mask.count:
                box = box_around(mask, bounds)
                pixels = public[box.slices].copy()
                mask.paste(picture.pixels[box.slices], pixels, box)
                data = encode_region(Picture(pixels, bits=picture.bits))
                yield ExtractedRegion(region.name, mask, box, data)

    return Picture(public, picture.icc_profile, picture.bits), encoded_regions()


def seal_file(
    data: bytes,
    keys: Keyring,
    regions: Sequence[ExtractedRegion],
    public_level: int | None,
    *,
    camera: str,
    taken: float | None,
    flat: bool = False,
    quadtree_only: bool = False,
) -> bytes:
    """Seal a plain .lar file's fine layers, and add its regions. The options are `encrypt`'s."""
    file = LarContainer(data)
    layout = file.header.layout
    key = keys.for_sealing(camera)
    minute = minute_of(time.time() if taken is None else taken)
    if file.header.seal_table:
        raise SidelightError("it is encrypted already")
    if public_level is None:
        public_level = 0 if regions else _thumbnail_level(layout)
    layout.check_level(public_level)
    if flat and quadtree_only:
        raise SidelightError(
            "a texture layer has no quadtree, so the cheap mode seals whole levels"
        )
    if len(regions) > MAX_SEALED_REGIONS:
        raise SidelightError(f"a picture has at most {MAX_SEALED_REGIONS} private regions")
    sealed_layers = 2 * public_level
    if flat and public_level < layout.top_level:
        sealed_layers += 1
    if not (sealed_layers or regions):
        raise SidelightError("that would leave all of it public")

    region_sections = [split_region(region.mask, region.data) for region in regions]
    table = SealTable(
        regions=tuple(
            SealedRegion(SealHeader.new(key, region.name, minute), region.box, len(sections))
            for region, sections in zip(regions, region_sections, strict=True)
        ),
        layer_header=SealHeader.new(key, PICTURE_REGION, minute) if sealed_layers else None,
        sealed_layers=sealed_layers,
        is_quadtree_only=quadtree_only,
    )
    header = table.added_to(file.header)
    sealer = SubstreamSealer(file, header, Keyring((key,)))
    substreams = _seal_layers(file, sealer)
    for region, sections in zip(table.regions, region_sections, strict=True):
        ranks = reversed(range(region.section_count))
        for rank, section in zip(ranks, sections, strict=True):
            substreams.append(sealer.seal_section(region, rank, section))
    return assemble(header, file.icc_profile(), substreams)


def _thumbnail_level(layout: PyramidLayout) -> int:
    """Return the level that stays public by default. Even a small picture has level 0 sealed."""
    return min(max(layout.level_for(_THUMBNAIL_PIXELS), 1), layout.top_level)


def _seal_layers(file: LarContainer, sealer: SubstreamSealer) -> list[bytes]:
    """Return the substreams of all tiles, sealed where the sealer's table says so."""
    layout = file.header.layout
    substreams = [b""] * layout.substream_count
    for tile in layout.tiles_needed(0, layout.bounds(0)):
        for layer, number in enumerate(layout.tile_substreams(tile)):
            substream = file.substream(number)
            if substream is None:
                raise SidelightError("it is cut short or damaged")
            if sealer.table.covers(tile.level, layer):
                substream = sealer.seal_layer(tile, layer, substream)
            substreams[number] = substream
    return substreams
