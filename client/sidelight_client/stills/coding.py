"""Codes a frame as a LAR file, whose layers the server can fetch one region at a time."""

import math
from typing import NamedTuple

from sidelight.errors import SidelightError
from sidelight.kernels.lar import Pixels
from sidelight.keys import Keyring
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.lar import Picture
from sidelight.lar.container import LarContainer
from sidelight.lar.encoder import DEFAULT_TILE, LarOptions, PyramidEncoder, encode_frame
from sidelight.lar.encryption import ExtractedRegion, box_around, seal_file
from sidelight.lar.layout import TILE_SIDES
from sidelight.media.frame import Frame
from sidelight.rect import Rect
from sidelight.wz.bit_planes import step_of
from sidelight_client.privacy.masker import MaskedFrame
from sidelight_client.stills.options import Stills

# A tile is at most this share of the picture's side, so that a region of a twentieth of its area
# touches under a tenth of the tiles.
_MAX_TILE_SHARE = 1 / 12
# The coarse layers end at this pyramid level, or at a coarser one if it has too many pixels.
_COARSE_LEVEL = 3
_MAX_COARSE_PIXELS = 1 << 15
_TEXTURE_LAYER = 1  # the last of a level's layers


class CodedStill(NamedTuple):
    """A still's file."""

    data: bytes
    coarse_size: int  # how many of its first bytes make a thumbnail


def code_still(
    masked: MaskedFrame, options: Stills, key: PrivacyKey | None, taken: float
) -> CodedStill:
    """Code a frame, from the source's own pixels if it has them.

    The private regions, and any level finer than the public one, are sealed with `key` for the
    time `taken`, in seconds since 1970. Without a key, the private regions are left out.
    """
    step = None if options.qp is None else step_of(options.qp)
    public_pixels = masked.public.original() if masked.public.original else None
    data = _encode(masked.public if public_pixels is None else public_pixels, step)
    regions = _code_private_regions(masked, public_pixels, step) if key else []

    public_level = min(options.public_level, LarContainer(data).header.layout.top_level)
    if public_level or regions:
        if key is None or key.camera is None:
            raise SidelightError("the server has not sent the key to seal it with")
        data = seal_file(
            data, Keyring((key,)), regions, public_level, camera=key.camera, taken=taken
        )
    return CodedStill(data, _coarse_size(LarContainer(data)))


def _code_private_regions(
    masked: MaskedFrame, public_pixels: Pixels | None, step: float | None
) -> list[ExtractedRegion]:
    """Code a box around each private region, with that region's true pixels put back."""
    source_pixels = masked.source.original() if masked.source.original and masked.regions else None
    bounds = Rect(0, 0, masked.public.width, masked.public.height)
    regions = []
    for region in masked.regions:
        if not region.mask.count:
            continue
        box = box_around(region.mask, bounds)
        restored: Frame | Pixels
        if public_pixels is None or source_pixels is None:
            restored = masked.crop_with_region(region.mask, box)
        else:
            restored = public_pixels[box.slices].copy()
            region.mask.paste(source_pixels[box.slices], restored, box)
        data = _encode(restored, step, max_tile=DEFAULT_TILE)
        regions.append(ExtractedRegion(region.name, region.mask, box, data))
    return regions


def _encode(image: Frame | Pixels, step: float | None, max_tile: float | None = None) -> bytes:
    """Return a LAR file with this quantiser step, or a lossless one for None."""
    if max_tile is None:
        height, width = image.y.shape if isinstance(image, Frame) else image.shape[:2]
        max_tile = min(_MAX_TILE_SHARE * math.sqrt(height * width), DEFAULT_TILE)
    tile = max((side for side in TILE_SIDES if side <= max_tile), default=TILE_SIDES[0])
    options = LarOptions(tile=tile, threads=1)
    if isinstance(image, Frame):
        return encode_frame(image, options, step)
    picture = Picture(image)
    if step is None:
        return PyramidEncoder.exact(picture, options).encode()
    return PyramidEncoder.lossy(picture, options).encode(step * 2 ** (picture.bits - 8))


def _coarse_size(container: LarContainer) -> int:
    layout = container.header.layout
    level = max(layout.level_for(_MAX_COARSE_PIXELS), _COARSE_LEVEL)
    if level >= layout.top_level:
        return container.size
    last_substream = layout.layer_substreams(level, _TEXTURE_LAYER)[-1]
    return container.span(last_substream).stop
