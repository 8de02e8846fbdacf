"""Cameras that share a scene, and which of them are the references for the others."""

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
    """One `[groups.NAME]` section of the server's settings."""

    cameras: Annotated[tuple[str, ...], Meta(min_length=2)]
    references: Annotated[tuple[str, ...], Meta(min_length=1, max_length=MAX_REFERENCE_VIEWS)]
    # How long a live GOP may wait for the references' frames.
    wait_s: Annotated[float, Meta(ge=0, le=3)] = DEFAULT_WAIT_S


def check_camera_groups(groups: Mapping[str, CameraGroup]) -> None:
    """Refuse bad names, a camera that is listed twice, and a reference from outside its group."""
    listings = Counter(camera for group in groups.values() for camera in group.cameras)
    for name in (*groups, *listings):
        check_name(name)
    for camera, count in listings.items():
        if count > 1:
            raise SidelightError(f'"{camera}" is listed twice, and a camera can be in one group')
    for name, group in groups.items():
        for reference in group.references:
            if reference not in group.cameras:
                raise SidelightError(f'"{name}": the reference "{reference}" is not in its cameras')


class CameraGroups:
    """A server's camera groups, with a buffer for each reference. Use it on the event loop."""

    def __init__(self, groups: Mapping[str, CameraGroup]) -> None:
        self.by_name = groups
        self._group_names: dict[str, str] = {}  # by camera
        self._buffers: dict[str, ReferenceViewBuffer] = {}  # by camera
        for name, group in groups.items():
            self._group_names.update(dict.fromkeys(group.cameras, name))
            has_dependent_cameras = bool(set(group.cameras) - set(group.references))
            if has_dependent_cameras:
                for camera in group.references:
                    self._buffers[camera] = ReferenceViewBuffer()

    def name_for(self, camera: str) -> str | None:
        """Return the name of the camera's group, if it is in one."""
        return self._group_names.get(camera)

    def is_reference(self, camera: str) -> bool:
        group = self._group_of(camera)
        return group is not None and camera in group.references

    def view_buffer_of(self, camera: str) -> ReferenceViewBuffer | None:
        """Return the buffer that this camera's frames go into, if other cameras use them."""
        return self._buffers.get(camera)

    def reference_views_for(self, camera: str) -> ReferenceViews | None:
        """Create the reference views for a new stream of this camera, if it has any."""
        group = self._group_of(camera)
        if group is None or camera in group.references:
            return None
        buffers = [self._buffers[reference] for reference in dict.fromkeys(group.references)]
        return ReferenceViews(buffers, group.wait_s)

    def _group_of(self, camera: str) -> CameraGroup | None:
        name = self._group_names.get(camera)
        return None if name is None else self.by_name[name]
