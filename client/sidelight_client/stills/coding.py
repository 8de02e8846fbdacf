"""A frame as a still that can be fetched a region at a time."""

import math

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
from sidelight.wz.quantiser import step_of
from sidelight_client.privacy.masker import MaskedFrame
from sidelight_client.stills.options import Stills

# A tile is at most this share of the picture's side, so that a region of a twentieth of its area
# touches under a tenth of the tiles.
_TILE_SHARE = 1 / 12
_COARSE_LEVEL = 3  # or a higher one, if that has more than so many pixels:
_COARSE_PIXELS = 1 << 15


def code_still(
    hidden: MaskedFrame, options: Stills, key: PrivacyKey | None, taken: float
) -> tuple[bytes, int]:
    """The file, and how many of its first bytes make a thumbnail."""
    step = None if options.qp is None else step_of(options.qp)
    public = hidden.public.original() if hidden.public.original else None
    source = hidden.source.original() if hidden.source.original and hidden.regions else None
    data, privates = _code(hidden.public if public is None else public, step), []
    whole = Rect(0, 0, hidden.public.width, hidden.public.height)
    for name, mask, _ in (part for part in hidden.regions if key and part.mask.count):
        box = box_around(mask, whole)
        if public is None or source is None:
            privates.append(
                ExtractedRegion(
                    name, mask, box, _code(hidden.crop_with_region(mask, box), step, DEFAULT_TILE)
                )
            )
        else:
            mask.paste(source[box.slices], own := public[box.slices].copy(), box)
            privates.append(ExtractedRegion(name, mask, box, _code(own, step, DEFAULT_TILE)))
    public_level = min(options.public_level, LarContainer(data).header.layout.top_level)
    if public_level or privates:
        if key is None or key.camera is None:
            raise SidelightError("the server has not sent the key to seal it with")
        data = seal_file(
            data, Keyring((key,)), privates, public_level, camera=key.camera, taken=taken
        )
    file = LarContainer(data)
    layout = file.header.layout
    level = max(layout.level_for(_COARSE_PIXELS), _COARSE_LEVEL)
    return data, file.span(
        layout.layer_substreams(level, 1)[-1]
    ).stop if level < layout.top_level else file.size


def _code(pixels: Frame | Pixels, step: float | None, tile: int = 0) -> bytes:
    size = pixels.y.size if isinstance(pixels, Frame) else pixels.shape[0] * pixels.shape[1]
    widest = tile or min(_TILE_SHARE * math.sqrt(size), DEFAULT_TILE)
    settings = LarOptions(
        tile=max((side for side in TILE_SIDES if side <= widest), default=TILE_SIDES[0]), threads=1
    )
    if isinstance(pixels, Frame):
        return encode_frame(pixels, settings, step)
    picture = Picture(pixels)
    if step is None:
        return PyramidEncoder.exact(picture, settings).encode()
    return PyramidEncoder.lossy(picture, settings).encode(step * 2 ** (picture.bits - 8))
