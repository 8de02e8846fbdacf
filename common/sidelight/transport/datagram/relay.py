"""What a relay does with one connection's pieces.

It passes each on at once, and makes up for those that the hop before has lost with new mixtures
of what it holds. So it sends exactly what the camera sent, in number, and every hop starts with
the full margin. A mixture is worth most once its window is solved, so the relay waits for that, or
for the window's time to run out.
"""

import math
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

from sidelight.bitstream import BitReader
from sidelight.errors import ProtocolError
from sidelight.limits import MAX_MESSAGE
from sidelight.transport.datagram import packets
from sidelight.transport.datagram.fec_receiver import ReassemblyBuffer
from sidelight.transport.datagram.packets import CodedSymbol, Datagram, DatagramKind, SymbolForm
from sidelight.transport.datagram.path import AmplificationLimit, Peer

HOLD_S = 0.1  # by which a relay may finish a window later than it was told
_LATE_S = 0.03
_GAP_S = 0.002  # between the mixtures that are still owed at the end
_REMEMBERED = 12  # shipments
_MOST_HELD = 2 * MAX_MESSAGE  # bytes


@dataclass(slots=True)
class _WindowProgress:
    """For one window of one generation, on one path."""

    latest: CodedSymbol
    end: float
    owed: set[int] = field(default_factory=set)  # ordinals
    due_at: float = math.inf


class Recoder:
    def __init__(self, salt: bytes | None = None) -> None:
        self.recoded = 0
        self._salt = salt or secrets.token_bytes(8)  # two relays must not mix alike
        self._held: dict[tuple[int, int], ReassemblyBuffer] = {}  # by lane and number, oldest first
        self._debts: dict[tuple[int, int, int, int, int], _WindowProgress] = {}

    def receive(self, piece: CodedSymbol, path: int, now: float) -> Iterator[CodedSymbol]:
        """What to send on now. Nothing for a replay."""
        if (gathering := self._gathering(piece)) is None or not gathering.add(piece, path):
            return
        place = piece.substream, piece.block_number, path, piece.generation, piece.window
        debt = self._debts.setdefault(place, _WindowProgress(piece, now, set(range(piece.total))))
        debt.latest, debt.end = piece, max(debt.end, now + piece.remaining_s)
        if piece.ordinal in debt.owed:  # if not, a mixture has gone in its place
            debt.owed.remove(piece.ordinal)
            yield replace(piece, remaining_s=piece.remaining_s + HOLD_S)
        is_solved = gathering.generation(piece.generation).is_solved(piece.positions.stop)
        if is_solved and min(debt.owed, default=math.inf) < piece.ordinal:
            yield from self._pay(debt, path, now)
        debt.due_at = debt.end + _LATE_S if debt.owed else math.inf

    def outgoing(self, now: float) -> Iterator[tuple[int, CodedSymbol]]:
        for (_, _, path, _, _), debt in self._debts.items():
            if debt.due_at <= now:
                yield from ((path, piece) for piece in self._pay(debt, path, now))
                gap_s = min(_GAP_S, (debt.end + HOLD_S - now) / (len(debt.owed) + 1))
                debt.due_at = now + max(gap_s, 0) if debt.owed else math.inf

    def deadline(self) -> float:
        return min((debt.due_at for debt in self._debts.values()), default=math.inf)

    def _pay(self, debt: _WindowProgress, path: int, now: float) -> Iterator[CodedSymbol]:
        debt.owed.remove(ordinal := min(debt.owed))
        piece = replace(debt.latest, ordinal=ordinal, remaining_s=debt.end + HOLD_S - now)
        generation = self._held[piece.substream, piece.block_number].generation(piece.generation)
        if mixed := generation.recoded(piece.positions.stop, self._salt + piece.seed(path)):
            self.recoded += 1
            yield replace(
                piece, form=SymbolForm.RECODED, explicit_coefficients=mixed[0], data=mixed[1]
            )

    def _gathering(self, piece: CodedSymbol) -> ReassemblyBuffer | None:
        if (own := (piece.substream, piece.block_number)) not in self._held:
            later = [
                number for lane, number in self._held if lane == piece.substream and number > own[1]
            ]
            if len(later) >= 3:
                return None
            self._held[own] = ReassemblyBuffer(piece.layout)
            while len(self._held) > 1 and (
                len(self._held) > _REMEMBERED
                or sum(g.size for g in self._held.values()) > _MOST_HELD
            ):
                del self._held[oldest := next(iter(self._held))]
                self._debts = {key: debt for key, debt in self._debts.items() if key[:2] != oldest}
        return self._held[own]


# MERGED: A relay: it checks each datagram's tag, recodes the pieces, and passes the rest on.
# MERGED:
# MERGED: Its passes open nothing. `Where` is whatever names the place that a datagram came from.

_FORGET_AFTER_S = 30.0
_MOST_CONNECTIONS = 4  # of one camera


@dataclass(slots=True)
class _RelayedConnection(Generic[Peer]):
    hop_key: bytes
    recoder: Recoder
    heard_at: float
    back: dict[int, tuple[int, Peer]] = field(default_factory=dict)  # each path's latest talk


class Relay(Generic[Peer]):
    def __init__(self, hop_keys: Sequence[bytes], salt: bytes | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self._hop_keys, self._salt, self._credit = hop_keys, salt, AmplificationLimit[Peer]()
        self._connections: dict[bytes, _RelayedConnection[Peer]] = {}

    def from_camera(self, data: bytes, where: Peer, now: float) -> Iterator[bytes]:
        """What to send on towards the server."""
        datagram = packets.parse_datagram(data)
        if (
            not datagram
            or datagram.is_downlink
            or not (own := self._connection(datagram, data, now))
        ):
            self.counts["refused"] += 1
            return
        self._credit.count_received(where, len(data))
        try:
            if datagram.kind is DatagramKind.SYMBOL:
                pieces = list(
                    own.recoder.receive(CodedSymbol.parse(datagram.body), datagram.path, now)
                )
                own.heard_at = now if pieces else own.heard_at
                yield from (self._tagged(datagram.connection_id, datagram.path, p) for p in pieces)
                return
            serial = (
                BitReader(datagram.body).number(7) if datagram.kind is DatagramKind.CONTROL else -1
            )
        except ProtocolError:
            self.counts["refused"] += 1
            return
        if datagram.path not in own.back or serial > own.back[datagram.path][0]:
            own.back[datagram.path], own.heard_at = (serial, where), now
        self.counts["passed"] += 1
        yield data

    def from_server(self, data: bytes) -> Peer | None:
        """Where to send it on, if anywhere."""
        datagram = packets.parse_datagram(data)
        own = (
            self._connections.get(datagram.connection_id)
            if datagram and datagram.is_downlink
            else None
        )
        if (
            datagram
            and own
            and datagram.path in own.back
            and packets.is_tagged_by(data, own.hop_key)
        ):
            where = own.back[datagram.path][1]
            return where if self._credit.try_spend(where, len(data)) else None
        self.counts["refused"] += 1
        return None

    def outgoing(self, now: float) -> Iterator[bytes]:
        for connection, own in self._connections.items():
            yield from (self._tagged(connection, *due) for due in own.recoder.outgoing(now))

    def deadline(self) -> float:
        return min((own.recoder.deadline() for own in self._connections.values()), default=math.inf)

    def _tagged(self, connection: bytes, path: int, piece: CodedSymbol) -> bytes:
        self.counts["recoded" if piece.explicit_coefficients else "passed"] += 1
        datagram = Datagram(DatagramKind.SYMBOL, False, path, connection, piece.to_bytes())
        return datagram.tagged(self._connections[connection].hop_key)

    def _connection(
        self, datagram: Datagram, data: bytes, now: float
    ) -> _RelayedConnection[Peer] | None:
        if own := self._connections.get(datagram.connection_id):
            return own if packets.is_tagged_by(data, own.hop_key) else None
        if (
            key := next((k for k in self._hop_keys if packets.is_tagged_by(data, k)), None)
        ) is None:
            return None
        # Old connections can be replayed, so those that are heard from least make way.
        by_age = sorted(self._connections.items(), key=lambda item: -item[1].heard_at)
        alike = [name for name, other in by_age if other.hop_key == key][_MOST_CONNECTIONS - 1 :]
        self._connections = {
            name: other
            for name, other in by_age
            if name not in alike and now < other.heard_at + _FORGET_AFTER_S
        }
        own = self._connections[datagram.connection_id] = _RelayedConnection(
            key, Recoder(self._salt), now
        )
        return own
