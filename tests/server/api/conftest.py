import pytest

from tests.support.api import Api
from tests.support.numbered import numbered_file


@pytest.fixture(scope="module")
def api(server):
    return Api(server)


@pytest.fixture(scope="module")
def porch(server, clip):
    """A camera named "porch" that is streaming to the module's server."""
    server.camera("porch", clip, "--loop", "--qp", "34")
    server.has_frames("porch", 20)


@pytest.fixture(scope="module")
def numbered_source(tmp_path_factory):
    """A video file of 90 numbered frames."""
    return numbered_file(tmp_path_factory.mktemp("source") / "a.y4m", range(90))
