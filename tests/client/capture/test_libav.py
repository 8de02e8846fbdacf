import av
import numpy as np
import pytest

from sidelight.media.frame import Colours, to_rgb
from sidelight_client.capture import Capture
from sidelight_client.capture.libav import Deinterlace
from tests.support.footage import frames_of, read
from tests.support.sources import y4m_with


@pytest.mark.parametrize(
    ("tags", "mode", "is_combed"),
    [
        (b"It", "auto", False),
        (b"It", "never", True),
        (b"Ip", "auto", True),
        (b"Ip", "always", False),
    ],
)
def test_interlaced_video_loses_its_combs_and_no_frame(tmp_path, tags, mode, is_combed):
    lumas = np.full((5, 48, 128), 40)
    for number, luma in enumerate(lumas):
        for field in (0, 1):
            left = 10 * (2 * number + field)
            luma[field::2, left : left + 20] = 220
    path = y4m_with(tmp_path / "a.y4m", frames_of(lumas), tags)
    with Capture(str(path), deinterlace=Deinterlace(mode)).open() as source:
        frames = list(source.frames)
    assert [frame.time_us for frame in frames] == [66_666 * number for number in range(5)]
    luma = frames[2].y.astype(int)
    assert (abs(luma[0::2] - luma[1::2]).max() > 60) == is_combed


def encoded_light(light, transfer):
    """From linear light, where 1 is diffuse white, by ITU-R BT.2100 and BT.2408."""
    if transfer == 16:
        power = (203 * light / 10_000) ** 0.1593017578125
        return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    display = 0.203 * light
    scene = display * (display @ [0.2627, 0.678, 0.0593]) ** (-0.2 / 1.2)
    high = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), high)


@pytest.mark.parametrize("transfer", [16, 18], ids=["PQ", "HLG"])
def test_hdr_colours_come_out_as_they_would_in_bt709(tmp_path, transfer):
    wanted = np.array([200, 60, 50])
    to_bt2020 = [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]]
    red, _, blue = signal = encoded_light(to_bt2020 @ (wanted / 255) ** 2.4, transfer)
    luma = signal @ [0.2627, 0.678, 0.0593]
    codes = 64 + 876 * luma, 512 + 896 * (blue - luma) / 1.8814, 512 + 896 * (red - luma) / 1.4746
    picture = av.VideoFrame(32, 32, "yuv420p10le")
    for plane, code in zip(picture.planes, codes, strict=True):
        np.frombuffer(plane, np.uint16)[:] = round(code)
    with av.open(tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 15, width=32, height=32, pix_fmt="yuv420p10le")
        for tagged in (stream.codec_context, picture):
            tagged.colorspace = 9
            tagged.color_primaries = 9
            tagged.color_trc = transfer
        container.mux([*stream.encode(picture), *stream.encode(None)])
    (frame,) = read(tmp_path / "a.mkv")
    assert frame.colours is Colours.BT709
    assert to_rgb(frame, 32, 32)[16, 16].tolist() == pytest.approx(wanted, abs=25)
