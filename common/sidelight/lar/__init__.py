"""LAR still images: scalable, lossless or lossy, with any region decodable from its own bytes.

LAR stands for locally adaptive resolution. docs/lar.md has the format. Importing this package also
lets Pillow open and save .lar files.

Read `layout` and `container` for the structure of a file, and then `encoder` and `decoder`.
`sealing` and `encryption` encrypt parts of one. `segmentation` and `hiding` build on the quadtree.
"""

from sidelight.images.picture import Picture
from sidelight.images.reading import read_picture
from sidelight.images.writing import write_picture
from sidelight.lar.container import FormatError
from sidelight.lar.decoder import DamageWarning, Decoded, Decoder, decode
from sidelight.lar.encoder import encode
from sidelight.lar.encryption import encrypt
from sidelight.lar.hiding import embed, extract
from sidelight.lar.plugin import register_with_pillow
from sidelight.lar.pyramid import Criterion
from sidelight.lar.segmentation import Selection, select
from sidelight.rect import Rect
from sidelight.regions import Region

__all__ = [
    "Criterion",
    "DamageWarning",
    "Decoded",
    "Decoder",
    "FormatError",
    "Picture",
    "Rect",
    "Region",
    "Selection",
    "decode",
    "embed",
    "encode",
    "encrypt",
    "extract",
    "read_picture",
    "select",
    "write_picture",
]

register_with_pillow()
