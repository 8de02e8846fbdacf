"""Packs fields into bytes and reads them back, highest bit first.

There are four kinds of field. docs/protocol.md writes them as u(n), e(k), s and blob(k):

    bits     an unsigned value of a fixed width
    number   an unsigned value in the exponential Golomb code of a given order
    signed   a signed value, mapped to a number of order 0
    blob     a length as a number, and then from a byte boundary that many bytes
"""

from sidelight.errors import ProtocolError

_MAX_NUMBER_BITS = 56  # in a number that is read, not counting its leading one
_LOOKAHEAD_BYTES = 9  # enough to see the leading zeros of the longest number
_CUT_SHORT = "a message is cut short"


class BitWriter:
    """Collects fields. A value that does not fit its field raises ValueError."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._pending = 0  # the bits that are not yet in `_bytes`
        self._pending_count = 0

    def bits(self, value: int, count: int) -> None:
        if value >> count:
            raise ValueError(f"{value} does not fit in {count} bits")
        self._pending = self._pending << count | value
        self._pending_count += count

    def number(self, value: int, order: int = 0) -> None:
        if value < 0:
            raise ValueError(f"{value} is negative")
        value += 1 << order
        self.bits(value, 2 * value.bit_length() - 1 - order)

    def signed(self, value: int) -> None:
        self.number(2 * value - 1 if value > 0 else -2 * value)

    def blob(self, data: bytes, order: int) -> None:
        """Write the length and the bytes. An empty blob is not padded to a byte boundary."""
        self.number(len(data), order)
        if data:
            self.append(data)

    def append(self, data: bytes) -> None:
        """Pad with zeros to a byte boundary, and write the bytes."""
        self._align()
        self._bytes += data

    def finish(self) -> bytes:
        """Pad with zeros to a byte boundary, and return all that has been written."""
        self._align()
        return bytes(self._bytes)

    def _align(self) -> None:
        padding = -self._pending_count % 8
        self._bytes += (self._pending << padding).to_bytes((self._pending_count + padding) // 8)
        self._pending = 0
        self._pending_count = 0


class BitReader:
    """Reads the fields that `BitWriter` wrote. Reading past the end raises ProtocolError."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0  # in bits

    @property
    def left(self) -> int:
        """The number of bits that have not been read."""
        return 8 * len(self._data) - self._position

    def bits(self, count: int) -> int:
        first_byte = self._position // 8
        self._position += count
        if self._position > 8 * len(self._data):
            raise ProtocolError(_CUT_SHORT)
        covering = int.from_bytes(self._data[first_byte : (self._position + 7) // 8])
        return (covering >> (-self._position % 8)) & ((1 << count) - 1)

    def number(self, order: int = 0) -> int:
        first_byte = self._position // 8
        ahead = self._data[first_byte : first_byte + _LOOKAHEAD_BYTES]
        width = 8 * len(ahead) - self._position % 8
        leading_zeros = width - (int.from_bytes(ahead) & ((1 << width) - 1)).bit_length()
        if leading_zeros + order > _MAX_NUMBER_BITS:
            raise ProtocolError("a message holds a number that is too long")
        return self.bits(2 * leading_zeros + 1 + order) - (1 << order)

    def signed(self) -> int:
        value = self.number()
        return (value + 1) // 2 if value % 2 else -value // 2

    def blob(self, order: int) -> bytes:
        size = self.number(order)
        return self.take(size) if size else b""

    def take(self, size: int) -> bytes:
        """Skip to a byte boundary, and read this many bytes."""
        self._position += -self._position % 8
        if 8 * size > self.left:
            raise ProtocolError(_CUT_SHORT)
        first_byte = self._position // 8
        self._position += 8 * size
        return self._data[first_byte : first_byte + size]

    def rest(self) -> bytes:
        """Skip to a byte boundary, and read all that is left."""
        first_byte = (self._position + 7) // 8
        self._position = 8 * len(self._data)
        return self._data[first_byte:]
