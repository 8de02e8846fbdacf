"""Cameras that share a scene. Those that are not references are decoded with those that are."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated

import msgspec
from msgspec import Meta

from sidelight.errors import SidelightError
from sidelight.names import check_name
from sidelight_server.decoder.multiview.reference_views import (
    DEFAULT_WAIT_S,
    MAX_REFERENCE_VIEWS,
    ReferenceViewBuffer,
    ReferenceViews,
)


class CameraGroup(msgspec.Struct, frozen=True):
    cameras: Annotated[tuple[str, ...], Meta(min_length=2)]
    references: Annotated[tuple[str, ...], Meta(min_length=1, max_length=MAX_REFERENCE_VIEWS)]
    wait_s: Annotated[float, Meta(ge=0, le=3)] = DEFAULT_WAIT_S


def check_camera_groups(groups: Mapping[str, CameraGroup]) -> None:
    named = Counter(camera for group in groups.values() for camera in group.cameras)
    for name in (*groups, *named):
        check_name(name)
    if twice := [camera for camera, count in named.items() if count > 1]:
        raise SidelightError(f'"{twice[0]}" is listed twice, and a camera can be in one group')
    for name, group in groups.items():
        if strangers := [own for own in group.references if own not in group.cameras]:
            raise SidelightError(f'"{name}": the reference "{strangers[0]}" is not in its cameras')


class CameraGroups:
    """Used on the event loop."""

    def __init__(self, groups: Mapping[str, CameraGroup]) -> None:
        self.by_name = groups
        self._names = {camera: name for name, own in groups.items() for camera in own.cameras}
        self._sightings = {
            camera: ReferenceViewBuffer()
            for own in groups.values()
            for camera in own.references
            if set(own.cameras) - set(own.references)
        }

    def name_for(self, camera: str) -> str | None:
        return self._names.get(camera)

    def is_reference(self, camera: str) -> bool:
        return camera in self._names and camera in self.by_name[self._names[camera]].references

    def view_buffer_of(self, camera: str) -> ReferenceViewBuffer | None:
        return self._sightings.get(camera)

    def reference_views_for(self, camera: str) -> ReferenceViews | None:
        """New ones, for a new stream."""
        if camera not in self._names or self.is_reference(camera):
            return None
        group = self.by_name[self._names[camera]]
        references = [self._sightings[own] for own in dict.fromkeys(group.references)]
        return ReferenceViews(references, group.wait_s)
