"""Private regions and tracks, which ride in each description's shipment of their frames.

A hole in a picture can be concealed, and these cannot. So it also says when some were lost.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from sidelight.media import tracks
from sidelight.media.tracks import CodedMap, Track
from sidelight.privacy.payload import GopPayload
from sidelight.protocol.fec import FecManifest, FrameStamp
from sidelight_server.decoder.robust.contents import FecBlockContents
from sidelight_server.decoder.tracks import MOST_WAITING_BYTES, OVERHEAD

_MOST_SHIPMENTS = 1024  # past this, or the most bytes, the oldest one's riders count as lost


class ReceivedSideData(NamedTuple):
    """With one frame. Only a camera that hears the server says enough to tell what is lost."""

    bundle: GopPayload | None = None
    tracks: tuple[CodedMap, ...] = ()
    lacks_regions: bool = True
    lacks_tracks: bool = True


@dataclass(slots=True)
class _Load:
    manifest: FecManifest
    bundles: dict[int, GopPayload] = field(default_factory=dict)  # by their last frames' times
    tracks: dict[tuple[int, Track], CodedMap] = field(default_factory=dict)
    size: int = 0


class SideDataBuffer:
    def __init__(self) -> None:
        self.broken = 0  # 1 + the last frame whose private regions lean on a bundle that was lost
        self._loads: dict[int, _Load] = {}  # by the numbers of their last frames
        self._next, self._is_strip_whole = 0, False

    def add(self, contents: FecBlockContents) -> None:
        outline = contents.outline
        assert outline
        load = self._loads.setdefault(outline.last_frame.number, _Load(outline.manifest))
        found = [own for data in contents.tracks for own in tracks.read_maps(data)]
        load.bundles |= {own.until_us: own for own in contents.bundles}
        load.tracks |= {(own.time_us, own.track): own for own in found}
        load.size += sum(own.size + OVERHEAD for own in contents.bundles)
        load.size += sum(len(own.data) + OVERHEAD for own in found)
        while (
            len(self._loads) > _MOST_SHIPMENTS
            or sum(own.size for own in self._loads.values()) > MOST_WAITING_BYTES
        ):
            del self._loads[min(self._loads)]

    def of(self, frame: FrameStamp) -> ReceivedSideData:
        """Call it for frames in their order."""
        self._is_strip_whole &= frame.number == self._next
        self._next = frame.number + 1
        self._loads = {last: own for last, own in self._loads.items() if last >= frame.number}
        if not self._loads:
            self._is_strip_whole = False
            return ReceivedSideData()
        load = self._loads[last := min(self._loads)]
        manifest, times = load.manifest, [own for own in load.bundles if own >= frame.time_us]
        bundle = load.bundles[min(times)] if times else None
        is_listed = frame.number > last - manifest.frames
        if not is_listed or len(load.bundles) < manifest.gop_payloads:
            self._is_strip_whole = False
        elif bundle is None or not bundle.index:
            self._is_strip_whole = True
        if is_listed and not self._is_strip_whole:
            self.broken = frame.number + 1
        found = (load.tracks.get((frame.time_us, track)) for track in Track)
        return ReceivedSideData(
            bundle,
            tuple(filter(None, found)),
            lacks_regions=not self._is_strip_whole,
            lacks_tracks=not is_listed or len(load.tracks) < manifest.tracks,
        )
