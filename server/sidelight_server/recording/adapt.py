"""Adapts a recorded fragment to one viewer: trimmed, thinned, reduced, or with regions restored.

The H.264 samples are copied whenever that gives the right frames, and transcoded otherwise.

A frame has two times. Its *capture time* is in microseconds since 1970, and its *session time* is
in microseconds since the start of the camera's capture session. Spans are in capture time. Limits
on the frame rate, and the sealed layer, go by session time.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import islice, pairwise
from typing import NamedTuple

from sidelight.keys import Keyring
from sidelight.media.frame import Frame
from sidelight.privacy.restorer import RegionRestorer
from sidelight_server.auth.rights import ViewedFrame, ViewLimits
from sidelight_server.recording.fragment import (
    Fragment,
    RecordingEncoder,
    decode_fragment,
    recording_format,
)
from sidelight_server.recording.mp4 import Mp4Sample

_TRANSCODING_CRF = 18  # fine enough that encoding a second time loses little


def _whole_span(start_us: int, end_us: int) -> list[tuple[int, int]]:
    return [(start_us, end_us)]


@dataclass(frozen=True, kw_only=True)
class ViewerAccess:
    """What one viewer may have of a recording. By default that is all of it, left masked."""

    limits: ViewLimits = field(default_factory=ViewLimits)
    keys: Keyring = field(default_factory=Keyring)
    # Given a span's start and end, this returns the parts of it that the viewer may see.
    allowed_spans: Callable[[int, int], Iterable[tuple[int, int]]] = _whole_span
    # Whether clips carry the sealed layer, so that someone with a key can open them later.
    includes_sealed_layer: bool = False


class SourceFragment(NamedTuple):
    """A recorded fragment, with the state from earlier fragments that adapting it needs."""

    fragment: Fragment
    restorer: RegionRestorer | None  # None if its frames have no sealed layer
    previous_frame_us: int | None  # the session time of the frame before its first

    def session_time_us(self, captured_us: int) -> int:
        return captured_us - self.fragment.start_us + self.fragment.first_us

    def admitted_frames(self, limits: ViewLimits, start_us: int, end_us: int) -> list[int]:
        """Return the indices of the frames in a span that the limit on the frame rate leaves."""
        starts_us = self.fragment.starts_us
        times_us = [self.session_time_us(captured_us) for captured_us in starts_us]
        previous_times_us = [self.previous_frame_us, *times_us]
        return [
            index
            for index in range(bisect_left(starts_us, start_us), bisect_left(starts_us, end_us))
            if limits.admits_frame(times_us[index], previous_times_us[index])
        ]


class AdaptedFragment(NamedTuple):
    """A fragment as one viewer gets it."""

    fragment: Fragment  # without its sealed layer
    unmasked: frozenset[str] = frozenset()  # the private regions that are restored in it
    fault: str | None = None  # why a region that the viewer may see is still masked
    is_transcoded: bool = False


def adapt_fragment(
    source: SourceFragment, start_us: int, end_us: int, access: ViewerAccess
) -> AdaptedFragment | None:
    """Return the frames captured from `start_us` and before `end_us`, or None if there are none."""
    indices = source.admitted_frames(access.limits, start_us, end_us)
    if not indices:
        return None
    trimmed = _select_frames(source, indices, end_us)
    if _can_copy(source, indices, access):
        return AdaptedFragment(trimmed)
    return _transcode(source, indices, trimmed, access)


def _select_frames(source: SourceFragment, indices: list[int], end_us: int) -> Fragment:
    """Return a fragment of these frames' samples, each of which lasts until the next one.

    The last one lasts until the first frame that starts at or after `end_us`.
    """
    fragment = source.fragment
    boundaries_us = [*fragment.starts_us, fragment.end_us]
    stop = bisect_left(boundaries_us, min(end_us, fragment.end_us))
    samples = tuple(
        Mp4Sample(fragment.samples[index].data, boundaries_us[following] - boundaries_us[index])
        for index, following in pairwise([*indices, stop])
    )
    start_us = boundaries_us[indices[0]]
    return replace(
        fragment,
        start_us=start_us,
        first_us=source.session_time_us(start_us),
        samples=samples,
        gop_payloads=None,
    )


def _can_copy(source: SourceFragment, indices: list[int], access: ViewerAccess) -> bool:
    """Return whether the recorded samples, as they are, decode to what the viewer should see."""
    # Each frame refers to the one before, so only an unbroken run from the key frame decodes.
    is_prefix = indices[-1] == len(indices) - 1
    recorded = source.fragment.format
    is_reduced = access.limits.alters(recorded.width, recorded.height)
    return is_prefix and not is_reduced and not _restores_a_region(source, access)


def _restores_a_region(source: SourceFragment, access: ViewerAccess) -> bool:
    if not source.restorer or not access.limits.regions:
        return False
    addresses = source.restorer.addresses(source.fragment.first_us, source.fragment.last_us)
    return any(
        access.limits.may_unmask(address.region) and access.keys.leaf(address, 0)
        for address in addresses
    )


def _transcode(
    source: SourceFragment, indices: list[int], trimmed: Fragment, access: ViewerAccess
) -> AdaptedFragment:
    """Return `trimmed`, which has the frames at `indices`, with each one encoded as it is seen."""
    rate = Fraction(len(indices) * 10**6, trimmed.duration_us)
    durations_us = {
        index: sample.duration_us for index, sample in zip(indices, trimmed.samples, strict=True)
    }
    encoder: RecordingEncoder | None = None
    samples: list[Mp4Sample] = []
    unmasked = frozenset[str]()
    fault = None
    for index, frame in enumerate(islice(decode_fragment(source.fragment), indices[-1] + 1)):
        if index not in durations_us:
            continue
        view = view_frame(source, frame, access)
        if encoder is None:
            encoder = RecordingEncoder(recording_format(view.frame), rate, _TRANSCODING_CRF)
        data = encoder.encode(view.frame, is_key=not samples)
        samples.append(Mp4Sample(data, durations_us[index]))
        unmasked |= view.unmasked
        fault = fault or view.fault
    assert encoder
    transcoded = replace(trimmed, format=encoder.format, samples=tuple(samples))
    return AdaptedFragment(transcoded, unmasked, fault, is_transcoded=True)


def view_frame(source: SourceFragment, frame: Frame, access: ViewerAccess) -> ViewedFrame:
    """Return one decoded frame of the fragment as the viewer may see it."""
    session_time_us = source.session_time_us(frame.time_us)
    return access.limits.apply(frame, session_time_us, source.restorer, access.keys)
