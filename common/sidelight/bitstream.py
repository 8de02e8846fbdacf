"""Fields packed into bytes, highest bit first."""

from sidelight.errors import ProtocolError

_LONGEST_NUMBER = 56  # bits
_CUT_SHORT = "a message is cut short"


class BitWriter:
    def __init__(self) -> None:
        self._bytes = bytearray()
        self._pending = self._count = 0

    def bits(self, value: int, count: int) -> None:
        if value >> count:
            raise ValueError(f"{value} does not fit in {count} bits")
        self._pending = self._pending << count | value
        self._count += count

    def number(self, value: int, shift: int = 0) -> None:
        """An exponential Golomb code of order `shift`."""
        if value < 0:
            raise ValueError(f"{value} is negative")
        value += 1 << shift
        self.bits(value, 2 * value.bit_length() - 1 - shift)

    def signed(self, value: int) -> None:
        self.number(2 * value - 1 if value > 0 else -2 * value)

    def blob(self, data: bytes, shift: int) -> None:
        """The length, then zeros up to a byte boundary and the bytes, if there are any."""
        self.number(len(data), shift)
        if data:
            self.append(data)

    def append(self, data: bytes) -> None:
        """Zeros up to a byte boundary, and the bytes."""
        self._align()
        self._bytes += data

    def finish(self) -> bytes:
        self._align()
        return bytes(self._bytes)

    def _align(self) -> None:
        padding = -self._count % 8
        self._bytes += (self._pending << padding).to_bytes((self._count + padding) // 8)
        self._pending = self._count = 0


class BitReader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def left(self) -> int:
        """Bits not yet read."""
        return 8 * len(self._data) - self._at

    def bits(self, count: int) -> int:
        first, self._at = self._at // 8, self._at + count
        if self._at > 8 * len(self._data):
            raise ProtocolError(_CUT_SHORT)
        covering = int.from_bytes(self._data[first : (self._at + 7) // 8])
        return covering >> -self._at % 8 & (1 << count) - 1

    def number(self, shift: int = 0) -> int:
        ahead = self._data[self._at // 8 : self._at // 8 + 9]
        width = 8 * len(ahead) - self._at % 8
        zeros = width - (int.from_bytes(ahead) & (1 << width) - 1).bit_length()
        if zeros + shift > _LONGEST_NUMBER:
            raise ProtocolError("a message holds a number that is too long")
        return self.bits(2 * zeros + 1 + shift) - (1 << shift)

    def rest(self) -> bytes:
        """From the next byte boundary on."""
        first, self._at = -(-self._at // 8), 8 * len(self._data)
        return self._data[first:]

    def signed(self) -> int:
        value = self.number()
        return (value + 1) // 2 if value % 2 else -value // 2

    def blob(self, shift: int) -> bytes:
        return self.take(size) if (size := self.number(shift)) else b""

    def take(self, size: int) -> bytes:
        """From the next byte boundary on."""
        self._at += -self._at % 8
        if 8 * size > self.left:
            raise ProtocolError(_CUT_SHORT)
        first, self._at = self._at // 8, self._at + 8 * size
        return self._data[first : first + size]
