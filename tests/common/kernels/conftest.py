import numpy as np
import pytest

from sidelight.kernels import native


@pytest.fixture(params=native.INSTRUCTION_SETS)
def each_set(request):
    with native.using(request.param):
        yield


@pytest.fixture
def random():
    return np.random.default_rng(1)
