import numpy as np
import pytest

from sidelight.kernels import native


@pytest.fixture(params=native.INSTRUCTION_SETS)
def each_instruction_set(request):
    """Run the test once with each set of kernels that this processor has."""
    with native.using(request.param):
        yield


@pytest.fixture
def random():
    return np.random.default_rng(1)
