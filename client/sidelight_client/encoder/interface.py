"""The two interfaces that every profile implements.

A profile is a `VideoEncoder`, which turns frames into GOPs, and a `VideoSender`, which delivers
those GOPs over one connection. The encoder outlives connections. The sender tells it about the
current one through `LinkState`.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

from sidelight.kernels.native import Flags
from sidelight.media.frame import Frame
from sidelight.protocol.fec import ReceiverReport
from sidelight.protocol.parser import Heartbeat, VideoBatch
from sidelight.protocol.video import BoostUpdate
from sidelight_client.encoder.analysis import NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop

# The server's messages that go to a sender. Heartbeats do, because a bit rate counts their bytes.
type SenderMessage = Heartbeat | VideoBatch | ReceiverReport


@dataclass(frozen=True, slots=True)
class LinkState:
    """What a sender knows about its connection. Counts are totals since the camera connected."""

    gops_done: int = 0  # that the server has output
    feedback_bytes: int = 0  # that those GOPs took in both directions, besides their Gop messages
    congestion_reports: int = 0
    capacity: int = 0  # in bytes a second, at the latest congestion report
    boosts: BoostUpdate | None = None  # the latest
    has_feedback: bool = True  # False on a one-way link

    # Only a feedback-free sender fills in the rest.
    receiver_report: ReceiverReport | None = None  # the latest
    frames_sent: int = 0
    unit_bytes: int = 0  # in the units of FEC blocks
    path_bytes: int = 0  # what those units came to on one path, with erasure coding and headers


class VideoEncoder(Protocol):
    """Turns frames into coded GOPs.

    A *stream* is a run of GOPs that share one `StreamFormat` object, and that refers to nothing
    before its first frame. A new frame size, and several of the methods here, begin a new one.
    """

    @property
    def noise_level(self) -> NoiseLevel:
        """The noise that has been measured in recent frames."""

    @property
    def spools_differently(self) -> bool:
        """Whether GOPs for the spool are coded in another way than those for a connection."""

    def push(self, frame: Frame, link_state: LinkState) -> list[CodedGop]:
        """Take the next frame, which must stay unchanged, and return the GOPs that it ends."""

    def flush(self, link_state: LinkState) -> list[CodedGop]:
        """End the open GOP now, and return what is left to send."""

    def request_idr(self) -> None:
        """Begin a new stream with the next frame."""

    def restart(self, link_state: LinkState) -> None:
        """Begin a new stream for a connection that will report on no earlier GOP. Flush first."""

    def start_spooling(self) -> None:
        """Code for the spool until the next `restart`. If `spools_differently`, flush first."""

    def set_rate(self, rate: Fraction) -> None:
        """Begin a new stream with this nominal frame rate. Flush first."""

    def exclude_blocks(self, masked_blocks: Flags | None, private_share: float) -> None:
        """Begin a new stream in which these blocks are a flat fill, and not scene. Flush first.

        If there is a bit rate, `private_share` of it is left for the private regions.
        """


class VideoSender(Protocol):
    """The camera's side of the video protocol, on one connection.

    Call `outgoing` after `submit`, `finish` and `receive`, and at the `deadline`.
    """

    @property
    def link_state(self) -> LinkState:
        """What the encoder needs to know about this connection."""

    @property
    def carries_origin(self) -> bool:
        """Whether its messages name their capture session, so that no `StreamOrigin` is needed."""

    @property
    def frames_output(self) -> int:
        """How many frames the server has finished with."""

    @property
    def done_until_us(self) -> int:
        """The time of the last frame that the server has finished with, or -1."""

    @property
    def deadline(self) -> float:
        """When `outgoing` will have something to send by itself, or infinity."""

    @property
    def has_room(self) -> bool:
        """Whether the camera may encode another frame for this connection."""

    @property
    def is_keeping_up(self) -> bool:
        """Whether a live stream has little more in flight than decoding it takes."""

    @property
    def may_send(self) -> bool:
        """Whether a GOP that is submitted now can leave before the server's next message."""

    @property
    def is_idle(self) -> bool:
        """Whether the server has finished with everything that was submitted."""

    @property
    def is_drained(self) -> bool:
        """Whether nothing is left to send, and nothing is awaited."""

    @property
    def done(self) -> bool:
        """Whether the stream has ended, and the server has finished with every frame."""

    def submit(self, gop: CodedGop) -> None:
        """Queue the next GOP."""

    def finish(self) -> None:
        """End the stream after the GOPs that were submitted."""

    def receive(self, message: SenderMessage) -> None:
        """Handle a message from the server.

        Raises LinkError if it ends the connection, and ProtocolError if it makes no sense.
        """

    def outgoing(self, now: float) -> bytes | None:
        """Return the next payload for the server, if one is due. Call until there is none."""
