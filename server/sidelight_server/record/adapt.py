"""A fragment as one viewer may see it: cut, thinned, reduced, or with its private regions back."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

from sidelight.keys import Keyring
from sidelight.privacy.veil import Veil
from sidelight_server.access.sight import Sight
from sidelight_server.record.codec import Transcoder, frames_of, shape_of
from sidelight_server.record.fragment import Fragment
from sidelight_server.record.mp4 import Sample

_CRF = 18  # for what has to be coded a second time


@dataclass(frozen=True, kw_only=True)
class Viewing:
    sight: Sight = field(default_factory=Sight)
    keys: Keyring = field(default_factory=Keyring)
    spans: Callable[[int, int], Iterable[tuple[int, int]]] = lambda *whole: [whole]  # allowed
    with_sealed: bool = False  # the sealed layer is handed out too


class Source(NamedTuple):
    """A fragment, with what came before it."""

    fragment: Fragment
    veil: Veil | None  # if its frames have a sealed layer
    before_us: int | None  # the time in the run of the frame before its first

    def admitted(self, sight: Sight, start_us: int, end_us: int) -> list[int]:
        """The places of the frames that were captured in a span, and are not thinned out."""
        starts, offset_us = self.fragment.starts_us, self.fragment.first_us - self.fragment.start_us
        times = [self.before_us, *(own + offset_us for own in starts)]
        places = range(bisect_left(starts, start_us), bisect_left(starts, end_us))
        return [n for n in places if sight.admits(starts[n] + offset_us, times[n])]


class Adapted(NamedTuple):
    fragment: Fragment  # without its sealed layer
    unmasked: frozenset[str] = frozenset()
    fault: str | None = None
    is_transcoded: bool = False


def adapted(source: Source, start_us: int, end_us: int, viewing: Viewing) -> Adapted | None:
    """The frames captured from `start_us` and before `end_us`. They are copied if they can be."""
    (fragment, veil, _), sight, keys = source, viewing.sight, viewing.keys
    if not (places := source.admitted(sight, start_us, end_us)):
        return None
    starts, offset_us = (
        [*fragment.starts_us, fragment.end_us],
        fragment.first_us - fragment.start_us,
    )
    ends = [*(starts[n] for n in places[1:]), starts[bisect_left(starts, min(end_us, starts[-1]))]]
    result = replace(
        fragment, start_us=starts[places[0]], first_us=starts[places[0]] + offset_us, bundles=None
    )
    sealed = veil.addresses(fragment.first_us, fragment.last_us) if veil and sight.regions else []
    opens = any(sight.may_see(own.region) and keys.leaf(own, 0) for own in sealed)
    if places[-1] == len(places) - 1 and not (opens or sight.alters(*fragment.shape[:2])):
        packets, shown = (
            [sample.data for sample in fragment.samples[: len(places)]],
            Adapted(result),
        )
    else:
        rate = Fraction(len(places) * 10**6, ends[-1] - result.start_us)
        packets, transcoder, shown, wanted = [], None, Adapted(result), set(places)
        for place, frame in zip(range(places[-1] + 1), frames_of(fragment), strict=False):
            if place in wanted:
                own = sight.show(frame, frame.time_us + offset_us, veil, keys)
                transcoder = transcoder or Transcoder(shape_of(own.frame), rate, _CRF)
                packets.append(transcoder.encode(own.frame, is_key=not packets))
                result = replace(result, shape=transcoder.shape)
                unmasked = shown.unmasked | own.unmasked
                shown = Adapted(result, unmasked, shown.fault or own.fault, is_transcoded=True)
    samples = tuple(
        map(Sample, packets, (end - starts[n] for n, end in zip(places, ends, strict=True)))
    )
    return shown._replace(fragment=replace(result, samples=samples))
