from itertools import islice

import av
import numpy as np

from sidelight.media.frame import planes_of
from sidelight_server.auth.tokens import BuiltInRole
from tests.support.numbered import number_in
from tests.support.processes import open_url


def test_ffmpeg_plays_the_live_link_which_opens_nothing_else(api, numbered_source):
    api.server.token("shed")
    api.server.camera("porch", numbered_source, "--loop")
    api.server.has_frames("porch")
    token = api.server.tokens.add("guest", BuiltInRole.VIEWER)
    url = api.get("cameras/porch/hls-link", token=token).json["url"]
    with av.open(url, options={"http_proxy": ""}) as container:
        frames = islice(container.decode(video=0), 50)
        numbers = [number_in(planes_of(frame)[0]) for frame in frames]
    assert (np.diff(numbers) % 90 == 1).all()
    assert token not in url

    another_camera = url.replace("porch", "shed")
    another_route = url.replace("live.m3u8", "clip.mp4")
    another_key = url[:-1] + "x"
    for other_url in (another_camera, another_route, another_key):
        assert open_url(other_url).status == 401
    api.server.tokens.revoke("guest")
    assert open_url(url).status == 401
