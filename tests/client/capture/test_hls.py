import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import av
import numpy as np
import pytest

from sidelight.media.frame import to_av
from sidelight_client.capture import Capture, SourceDownError, open_source
from tests.support.numbered import HEIGHT, WIDTH, number_in, numbered


@contextmanager
def web_folder(folder):
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as web:
        threading.Thread(target=web.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{web.server_port}"
        web.shutdown()


def publish_hls(folder, segments, has_ended=False):
    """Each segment has five frames at 25 Hz, numbered on from the last segment's."""
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", f"#EXT-X-MEDIA-SEQUENCE:{segments[0]}"]
    for segment in segments:
        lines += ["#EXTINF:0.2,", f"{segment}.ts"]
        if (folder / f"{segment}.ts").exists():
            continue
        with av.open(folder / f"{segment}.ts", "w") as container:
            stream = container.add_stream("libx264", 25, options={"tune": "zerolatency"})
            stream.codec_context.width = WIDTH
            stream.codec_context.height = HEIGHT
            for number in range(5 * segment, 5 * segment + 5):
                picture = to_av(numbered([number])[0].planes)
                picture.pts = number
                container.mux(stream.encode(picture))
    (folder / "new").write_text("\n".join(lines + ["#EXT-X-ENDLIST"] * has_ended) + "\n")
    (folder / "new").rename(folder / "live.m3u8")


def test_live_hls_outlives_an_outage_and_what_is_offered_again_is_not_taken_for_new(tmp_path):
    numbers = []
    times = []

    def play_until_it_drops(capture):
        with pytest.raises(SourceDownError), capture.open() as source:
            assert source.is_live
            for frame in source.frames:
                numbers.append(number_in(frame.y))
                times.append(frame.time_us / 1e6)

    with web_folder(tmp_path) as url:
        capture = Capture(f"{url}/live.m3u8", {"probesize": "600"}, timeout_s=0.8)
        publish_hls(tmp_path, range(4))
        play_until_it_drops(capture)
        play_until_it_drops(capture)
        publish_hls(tmp_path, range(1, 5))
        play_until_it_drops(capture)
        publish_hls(tmp_path, range(5), has_ended=True)
        play_until_it_drops(capture)
        with open_source(f"{url}/live.m3u8") as recording:
            assert (recording.is_live, len(list(recording.frames))) == (False, 25)
    # At each stall, the demuxer holds the last frame back until it would see the next.
    assert numbers == [*range(10, 19), *range(20, 24)]
    assert max(np.diff(times)) > 0.5
