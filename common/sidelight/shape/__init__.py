"""Object masks and depth maps: pictures whose edges matter most. docs/shapes.md has the formats.

`contours` codes masks, and `depth` codes depth maps, as a `raster` or as `objects`. `pages`
converts both to and from arrays and PNG files, and `archive` stores sequences of them.
"""

from sidelight.shape.archive import decode_depth, decode_masks, encode_depth, encode_masks
from sidelight.shape.depth import DepthQuality, Synthesis
from sidelight.shape.pages import Page, read_folder, write_folder

__all__ = [
    "DepthQuality",
    "Page",
    "Synthesis",
    "decode_depth",
    "decode_masks",
    "encode_depth",
    "encode_masks",
    "read_folder",
    "write_folder",
]
