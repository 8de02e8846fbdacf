"""LAR still images: scalable, lossless or lossy, with any region decodable from its own bytes.

Importing this package also teaches Pillow to open and save .lar. docs/lar.md has the format.
"""

from sidelight.images.picture import Picture
from sidelight.images.writing import write_picture
from sidelight.lar import plugin
from sidelight.lar.container import FormatError
from sidelight.lar.decoder import DamageWarning, Decoded, Decoder, decode
from sidelight.lar.encoder import encode
from sidelight.lar.encryption import encrypt
from sidelight.lar.files import read_picture
from sidelight.lar.hiding import embed, extract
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

plugin.register()
