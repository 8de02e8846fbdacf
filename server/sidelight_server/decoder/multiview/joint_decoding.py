"""Connects a stream's GOP jobs to its reference views.

Before a job starts, it waits a little for the reference cameras' frames of the same moments. Each
of its layers then gets an `InterViewModel`. When the job is done, the bits that were saved tell
`ReferenceViews` whether its homographies still hold.
"""

from dataclasses import dataclass, field

from sidelight_server.decoder.layer import LayerEstimate
from sidelight_server.decoder.multiview.fusion import InterViewModel, InterViewSettings
from sidelight_server.decoder.multiview.reference_views import GopReferenceViews, ReferenceViews
from sidelight_server.decoder.scheduler import GopJob, JobState
from sidelight_server.decoder.timing import LinkTiming

_NOT_LIVE_WAIT_FACTOR = 5  # A stream that is not live waits this many times as long.


@dataclass(slots=True)
class _JointGop:
    """One GOP's reference views, and the ideal length of each layer without and with them."""

    views: GopReferenceViews
    single_view_bits: list[float] = field(default_factory=list)
    joint_bits: list[float] = field(default_factory=list)


class JointDecoding:
    """The multiview part of one decoder. The methods for layers run inside a job's tasks."""

    def __init__(
        self,
        views: ReferenceViews,
        settings: InterViewSettings,
        timing: LinkTiming,
        model_class: type[InterViewModel],
    ) -> None:
        self._views = views
        self._settings = settings
        self._timing = timing
        self._model_class = model_class
        self._gops: dict[GopJob, _JointGop] = {}

    def must_wait(self, job: GopJob, now: float, may_wait: bool) -> bool:
        """Return whether a job that could start should wait for the reference cameras' frames.

        If not, it gets the frames that there are, and as much time as if it had not waited.
        """
        gop = job.gop
        if not any(gop.message.layers):
            return False
        is_live = gop.decoder.format.live
        offset_us = self._timing.scene_offset_us if is_live else 0
        max_wait_s = self._views.wait_s * (1 if is_live else _NOT_LIVE_WAIT_FACTOR)
        if (
            may_wait
            and not gop.decoder.traits.is_low_delay
            and now < job.clock.arrival + max_wait_s
            and self._views.expects_frames(gop.times_us, offset_us, is_live=is_live)
        ):
            return True

        if job.state is JobState.AWAITING_VIEWS:
            job.clock.postpone(min(now - job.clock.arrival, max_wait_s))
        from_us = gop.decoder.oldest_reference_us
        if from_us is None:
            from_us = gop.times_us[0]
        views = self._views.for_gop(from_us, gop.times_us[-1], offset_us, is_live=is_live)
        self._gops[job] = _JointGop(views)
        return False

    def model_for_layer(self, job: GopJob, estimate: LayerEstimate) -> InterViewModel | None:
        """Return a model for one of the job's layers, if each of its frames has a view."""
        joint_gop = self._gops.get(job)
        views = joint_gop.views.views_of(estimate.frames) if joint_gop else None
        return self._model_class(estimate, views, self._settings) if views else None

    def record_layer(self, job: GopJob, model: InterViewModel) -> None:
        job.counters.joint_frames += len(model.estimate.frames)
        joint_gop = self._gops[job]
        joint_gop.single_view_bits.append(model.single_view_bits)
        joint_gop.joint_bits.append(model.joint_bits)

    def finish_gop(self, job: GopJob) -> None:
        joint_gop = self._gops.pop(job, None)
        if joint_gop and joint_gop.joint_bits:
            self._views.record_saving(
                sum(joint_gop.single_view_bits), sum(joint_gop.joint_bits), job.gop.times_us[-1]
            )
