"""A fragment as one viewer may see it: cut, thinned, reduced, or with its private regions back."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

from sidelight.keys import Keyring
from sidelight.privacy.restorer import RegionRestorer
from sidelight_server.auth.rights import ViewLimits
from sidelight_server.recording.fragment import (
    Fragment,
    RecordingEncoder,
    decode_fragment,
    recording_format,
)
from sidelight_server.recording.mp4 import Mp4Sample

_CRF = 18  # for what has to be coded a second time


@dataclass(frozen=True, kw_only=True)
class ViewerAccess:
    limits: ViewLimits = field(default_factory=ViewLimits)
    keys: Keyring = field(default_factory=Keyring)
    allowed_spans: Callable[[int, int], Iterable[tuple[int, int]]] = lambda *whole: [
        whole
    ]  # allowed
    includes_sealed_layer: bool = False  # the sealed layer is handed out too


class SourceFragment(NamedTuple):
    """A fragment, with what came before it."""

    fragment: Fragment
    restorer: RegionRestorer | None  # if its frames have a sealed layer
    previous_frame_us: int | None  # the time in the run of the frame before its first

    def admitted_frames(self, sight: ViewLimits, start_us: int, end_us: int) -> list[int]:
        """The places of the frames that were captured in a span, and are not thinned out."""
        starts, offset_us = self.fragment.starts_us, self.fragment.first_us - self.fragment.start_us
        times = [self.previous_frame_us, *(own + offset_us for own in starts)]
        places = range(bisect_left(starts, start_us), bisect_left(starts, end_us))
        return [n for n in places if sight.admits_frame(starts[n] + offset_us, times[n])]


class AdaptedFragment(NamedTuple):
    fragment: Fragment  # without its sealed layer
    unmasked: frozenset[str] = frozenset()
    fault: str | None = None
    is_transcoded: bool = False


def adapt_fragment(
    source: SourceFragment, start_us: int, end_us: int, viewing: ViewerAccess
) -> AdaptedFragment | None:
    """The frames captured from `start_us` and before `end_us`. They are copied if they can be."""
    (fragment, veil, _), sight, keys = source, viewing.limits, viewing.keys
    if not (places := source.admitted_frames(sight, start_us, end_us)):
        return None
    starts, offset_us = (
        [*fragment.starts_us, fragment.end_us],
        fragment.first_us - fragment.start_us,
    )
    ends = [*(starts[n] for n in places[1:]), starts[bisect_left(starts, min(end_us, starts[-1]))]]
    result = replace(
        fragment,
        start_us=starts[places[0]],
        first_us=starts[places[0]] + offset_us,
        gop_payloads=None,
    )
    sealed = veil.addresses(fragment.first_us, fragment.last_us) if veil and sight.regions else []
    opens = any(sight.may_unmask(own.region) and keys.leaf(own, 0) for own in sealed)
    if places[-1] == len(places) - 1 and not (opens or sight.alters(*fragment.format[:2])):
        packets, shown = (
            [sample.data for sample in fragment.samples[: len(places)]],
            AdaptedFragment(result),
        )
    else:
        rate = Fraction(len(places) * 10**6, ends[-1] - result.start_us)
        packets, transcoder, shown, wanted = [], None, AdaptedFragment(result), set(places)
        for place, frame in zip(range(places[-1] + 1), decode_fragment(fragment), strict=False):
            if place in wanted:
                own = sight.apply(frame, frame.time_us + offset_us, veil, keys)
                transcoder = transcoder or RecordingEncoder(recording_format(own.frame), rate, _CRF)
                packets.append(transcoder.encode(own.frame, is_key=not packets))
                result = replace(result, format=transcoder.format)
                unmasked = shown.unmasked | own.unmasked
                shown = AdaptedFragment(
                    result, unmasked, shown.fault or own.fault, is_transcoded=True
                )
    samples = tuple(
        map(Mp4Sample, packets, (end - starts[n] for n, end in zip(places, ends, strict=True)))
    )
    return shown._replace(fragment=replace(result, samples=samples))
