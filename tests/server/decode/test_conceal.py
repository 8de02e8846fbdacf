import numpy as np
import pytest

from sidelight.coding import Coding
from sidelight.kernels.picture import BlockPicture
from sidelight.protocol import fec
from sidelight_server.decoder.concealment import Concealment, conceal
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.decoder import RobustDecoder
from sidelight_server.decoder.side_information.frames import ReferenceFrame
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.support.footage import RATE, carphone, frames_of, psnr, texture


def concealed(frame, earlier, method, rows=slice(6, 10)):
    picture = BlockPicture(*(plane.copy() for plane in BlockPicture.of(frame).planes))
    lost = np.zeros(picture.grid, np.bool_)
    lost[rows] = True
    for plane, side in zip(picture.planes, (8, 4, 4), strict=True):
        plane[np.kron(lost, np.ones((side, side), np.bool_))] = 0
    conceal(picture, lost, earlier and ReferenceFrame(BlockPicture.of(earlier), 0), method)
    return picture.cropped(frame.width, frame.height, 0, frame.colours)


def test_a_slanted_edge_is_carried_through_a_hole():
    y, x = np.mgrid[:128, :128]
    (frame,) = frames_of([np.where(x > y, 200, 50)])
    mended = concealed(frame, None, Concealment.SPATIAL, slice(7, 9))
    assert mended.y[64, 70] - 100 > mended.y[64, 58]


def test_motion_is_taken_from_around_the_hole():
    earlier, frame = frames_of([texture(160, 140)[n : 128 + n, n : 128 + n] for n in (0, 3)])
    assert psnr([concealed(frame, earlier, Concealment.TEMPORAL)], [frame]) > 40


def test_hybrid_beats_both_of_its_parts():
    frames = carphone()[::4]
    quality = {
        method: psnr([concealed(*pair, method) for pair in zip(frames[1:], frames)], frames[1:])  # noqa: B905
        for method in Concealment
    }
    assert max(quality, key=quality.get) is Concealment.HYBRID


@pytest.mark.parametrize("method", Concealment)
def test_later_keys_build_on_the_repair(method):
    """A still scene, whose first key loses a slice: nothing later would mend it, or change it."""
    frames = frames_of([texture(176, 144) + n % 2 for n in range(9)])

    class Deaf(RobustDecoder):
        def receive(self, payload, now):
            lane, units = fec.read(payload)
            slices = [u for u in units if isinstance(fec.read_unit(u), fec.KeySliceUnit)]
            super().receive(fec.write(lane, [u for u in units if [u] != slices[1:2]]), now)

    decoder, coding = Deaf(DecoderOptions(concealment=method)), Coding(profile="robust", group=1)
    shown = list(Simulation(coding, RATE, decoder, TcpConditions(), live=False).play(frames))
    assert all(own.is_concealed for own in shown)
    assert psnr([shown[0].frame], frames[:1]) < 30 < psnr([shown[-1].frame], [shown[0].frame])
