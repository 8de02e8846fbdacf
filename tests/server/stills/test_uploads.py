"""The rules for uploads, with a real worker process and no HTTP."""

import pytest
import uvloop

from sidelight_server.config import ServerLimits
from sidelight_server.health import ServerHealth
from sidelight_server.stills.upload_worker import UploadQuality, UploadRefusalReason
from sidelight_server.stills.uploads import Upload, UploadRefusedError, UploadStore
from sidelight_server.work import WorkBudget
from tests.support.pictures import photo, saved


def refusal_reason(folder, body, limits):
    """Upload an image named "a", which must be refused and leave no draft, and return why."""

    async def upload():
        uploads = UploadStore(folder, limits, spare_disk=lambda: 10**9)
        request = Upload(name="a", size=None, quality=UploadQuality(), page=None, may_replace=False)
        try:
            with pytest.raises(UploadRefusedError) as refusal:
                await uploads.store(request, body(), WorkBudget(limits, ServerHealth()))
        finally:
            uploads.close()
        assert not list(folder.glob(".*"))
        return refusal.value.reason

    return uvloop.run(upload())


def test_a_name_that_another_node_takes_meanwhile_is_not_replaced(tmp_path):
    async def body():
        yield saved(photo())
        (tmp_path / "a.lar").write_bytes(b"the other node's")

    assert refusal_reason(tmp_path, body, ServerLimits()) is UploadRefusalReason.NAME_TAKEN
    assert (tmp_path / "a.lar").read_bytes() == b"the other node's"


def test_a_worker_that_takes_too_long_is_ended(tmp_path):
    async def body():
        yield saved(photo())

    assert refusal_reason(tmp_path, body, ServerLimits(upload_s=0.001)) is UploadRefusalReason.TIME
