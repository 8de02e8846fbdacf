"""What the encoder is told about the link."""

from dataclasses import dataclass, replace
from typing import Self

from sidelight.protocol.fec import ReceiverReport
from sidelight.protocol.video import BoostUpdate


@dataclass(frozen=True, slots=True)
class LinkState:
    """Totals since the camera connected."""

    gops_done: int = 0
    feedback_bytes: int = (
        0  # bytes that those groups took, both ways, apart from their Group messages
    )
    congestion_reports: int = 0  # how often the server has reported congestion
    capacity: int = 0  # bytes a second, at the last warning
    boosts: BoostUpdate | None = None  # the last that came
    # The rest is for the robust profile.
    has_feedback: bool = True  # if not, nothing comes back
    receiver_report: ReceiverReport | None = None  # the last that came
    frames_sent: int = 0  # that have been shipped
    shipped: tuple[int, int] = (0, 0)  # bytes of units, and those that they came to on a path

    def after_group(self, feedback: int) -> Self:
        return replace(
            self, gops_done=self.gops_done + 1, feedback_bytes=self.feedback_bytes + feedback
        )

    def boosted(self, boosts: BoostUpdate) -> Self:
        return replace(self, boosts=boosts)

    def congested(self, capacity: int) -> Self:
        return replace(self, congestion_reports=self.congestion_reports + 1, capacity=capacity)
