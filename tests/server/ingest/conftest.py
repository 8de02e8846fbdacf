import pytest


@pytest.fixture(scope="module")
def bystander(server, clip):
    """Stream from a healthy camera, and check at the end that no test has disturbed it."""
    camera = server.camera("bystander", clip, "--loop", "--qp", "40")
    server.has_frames("bystander")
    yield
    server.has_frames("bystander", server.state("bystander")["stats"]["frames"] + 1)
    assert camera.log.count("connected to") == 1
