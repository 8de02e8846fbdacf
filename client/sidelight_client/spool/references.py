"""Says which of a segment's groups still decode to the right pictures once others are lost.

An H.264 key frame is predicted from the key frames before it, and a Wyner-Ziv frame copies blocks
from its neighbours. If one of those is missing, the server decodes a wrong picture with no error.
"""

from sidelight.coding import KeyCodec, Profile
from sidelight.errors import ProtocolError
from sidelight.media.keys import h264
from sidelight.protocol.bits import BitReader
from sidelight.protocol.messages import Format
from sidelight_client.spool.reel import Entry

_HIGH_PROFILE = 100  # H.264's profile_idc, from which on a parameter set names its chroma format


class References:
    """Tracks the reference pictures that the server will have, as groups are given or lost."""

    def __init__(self, format: Format) -> None:
        self._is_wavelet = format.profile is Profile.WAVELET
        self._is_h264 = format.key_codec is KeyCodec.H264
        self._has_last_frame = True
        self._most_lost_keys = 0  # since the last key frame that was given
        # Only a segment's first H.264 key frame has the parameter sets, which state this width.
        self._frame_num_bits = 0
        self._frame_num = 0

    def note_loss(self, most_keys: int) -> None:
        """Take note that groups are lost, which held at most this many coded key frames."""
        self._has_last_frame = False
        self._most_lost_keys += most_keys

    def usable_part(self, entry: Entry) -> Entry | None:
        """Return as much of the next entry as needs no picture that is lost."""
        if self._is_wavelet:
            return entry  # its groups refer to no others
        key = entry.group.message.key
        if self._has_last_frame:
            usable: Entry | None = entry
        elif key is None:
            usable = None  # it is extrapolated from the frame before it
        elif not self._most_lost_keys or self._is_next_key(key):
            usable = entry
        elif self._stands_alone(key):
            usable = entry.key_alone()  # its Wyner-Ziv frames also refer to the key frame before
        else:
            usable = None
            self._most_lost_keys += bool(key)
        if usable:
            self._has_last_frame = True
            self._most_lost_keys = 0
            if key and self._is_h264:
                self._frame_num_bits = self._frame_num_bits or _frame_num_bits(key)
                self._frame_num = _frame_num(key, self._frame_num_bits)
        return usable

    def _is_next_key(self, key: bytes) -> bool:
        """Say whether the key's `frame_num` proves that the lost groups held no coded key."""
        period = 1 << self._frame_num_bits
        if not (key and self._frame_num_bits) or self._most_lost_keys >= period:
            return False
        is_successor = _frame_num(key, self._frame_num_bits) == (self._frame_num + 1) % period
        return is_successor and not self._stands_alone(key)

    def _stands_alone(self, key: bytes) -> bool:
        if not key:  # it repeats the last
            return False
        if not self._is_h264:
            return True
        try:
            return bool(self._frame_num_bits) and h264.sliced(key).is_fresh
        except (IndexError, ProtocolError):
            return False


def _frame_num_bits(key: bytes) -> int:
    """Return the width of `frame_num` from a key's sequence parameter set, or 0 if it has none."""
    try:
        reader = BitReader(h264.sliced(key).parameters[1:])
        profile_idc = reader.bits(8)
        reader.bits(16)  # the constraints and the level
        reader.number()  # seq_parameter_set_id
        if profile_idc >= _HIGH_PROFILE:
            for _ in range(3):  # the chroma format and two bit depths
                reader.number()
            reader.bits(2)  # the flags for transform bypass and for scaling matrices, both off
        return min(reader.number() + 4, 16)
    except (IndexError, ProtocolError):
        return 0


def _frame_num(key: bytes, bits: int) -> int:
    """Return the number of a key frame since its IDR frame, modulo 2**bits, or -1."""
    try:
        _, first_slice = h264.sliced(key).slices[0]
        reader = BitReader(first_slice[1:])
        for _ in range(3):  # first_mb_in_slice, slice_type and pic_parameter_set_id
            reader.number()
        return reader.bits(bits)
    except (IndexError, ProtocolError):
        return -1
