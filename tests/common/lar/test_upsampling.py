import numpy as np

from sidelight.lar.upsampling import enlarge
from tests.support.pictures import opened, photo, psnr, saved


def test_enlarging_beats_bicubic_and_keeps_each_blocks_mean():
    small = opened(saved(photo())).reduce(2)
    enlarged = enlarge(np.asarray(small), 255)
    bicubic = small.resize((400, 272))
    assert psnr(enlarged, photo()) > psnr(bicubic, photo())
    block_means = enlarged.reshape(136, 2, 200, 2, 3).mean(axis=(1, 3))
    assert psnr(block_means, small) > 55
