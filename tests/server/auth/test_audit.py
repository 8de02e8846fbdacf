import asyncio
import csv
import io
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from sidelight_server.auth.audit import AuditEntry, AuditLog, AuditUnavailableError, AuditWriter
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.health import ServerHealth, Trouble


def open_log(data, **options):
    return AuditLog(data, TokenStore(data).signing_key, days=1, **options)


@pytest.fixture
def log(tmp_path):
    """Return a log of five entries."""
    log = open_log(tmp_path)
    for number in range(5):
        log.add(AuditEntry(who="ana", action="snapshot", subject=f"camera{number}"))
    return log


def edit_lines(data, change):
    (path,) = data.glob("audit/*.jsonl")
    path.write_text("".join(change(path.read_text().splitlines(keepends=True))))


def numbers_in(log):
    return [entry.number for entry in log.entries()]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda lines: [line.replace("camera2", "camera9") for line in lines], "line 3"),
        (lambda lines: lines[:2] + lines[3:], "4 does not follow entry 2"),
        (lambda lines: [lines[0], lines[2], lines[1], *lines[3:]], "3 does not follow entry 1"),
        (lambda lines: lines[2:], "entries 1 to 2 are missing"),
        (lambda lines: lines[:3], "entries 4 to 5 are missing"),
    ],
)
def test_tampering_shows_and_later_entries_do_not_cover_it(log, tmp_path, command, change, fault):
    assert command("audit", "--data", tmp_path).status == 0
    edit_lines(tmp_path, change)
    result = command("audit", "--data", tmp_path)
    assert result.status == 1
    assert fault in result.stdout
    log.add(AuditEntry(action="later"))
    assert list(log.faults())


def test_an_anchor_shows_a_rollback_and_a_deleted_head_shows_by_itself(log, tmp_path, command):
    head_path = tmp_path / "audit/head"
    earlier_head = head_path.read_bytes()
    log.add(AuditEntry(action="unmask"))
    anchor = command("audit", "--data", tmp_path).stdout.split()[-1]

    edit_lines(tmp_path, lambda lines: lines[:5])
    head_path.write_bytes(earlier_head)
    assert command("audit", "--data", tmp_path).status == 0
    assert command("audit", "--data", tmp_path, "--anchor", anchor).status == 1

    head_path.unlink()
    log.add(AuditEntry(action="later"))
    assert "head was lost" in next(log.faults())


def test_crashes_concurrent_writers_and_expired_files_are_no_faults(log, tmp_path):
    # One crash came before the head was written, and another in the middle of a line.
    head_path = tmp_path / "audit/head"
    earlier_head = head_path.read_bytes()
    log.add(AuditEntry(action="before the crash"))
    head_path.write_bytes(earlier_head)
    edit_lines(tmp_path, lambda lines: [*lines, '{"number":7,"ti'])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(log.add, [AuditEntry(action="at once")] * 8))
    assert numbers_in(log) == list(range(1, 15))
    assert list(log.faults()) == []

    os.utime(next(tmp_path.glob("audit/*.jsonl")), (0, 0))
    open_log(tmp_path, max_file_bytes=100).add(AuditEntry(action="a year on"))
    assert numbers_in(log) == [15]
    assert list(log.faults()) == []


def test_what_people_type_stays_text_in_csv(log, tmp_path, command):
    log.add(AuditEntry(action="x", subject=' =cmd|"a",b\r\n+1', detail="@SUM(A1)"))
    printed = command("audit", "--data", tmp_path, "--csv").stdout
    *_, last = csv.DictReader(io.StringIO(printed))
    assert last["subject"] == '\' =cmd|"a",b??+1'
    assert last["detail"] == "'@SUM(A1)"


def test_a_recurring_entry_is_written_once_unless_every_one_is_wanted(tmp_path):
    writer = AuditWriter(open_log(tmp_path), ServerHealth())
    entry = AuditEntry(action="watch")

    async def record_repeatedly():
        assert await asyncio.gather(writer.record(entry), writer.record(entry)) == [True, True]
        assert numbers_in(writer.log) == [1]
        await writer.record(entry, always=True)
        assert numbers_in(writer.log) == [1, 2]

    asyncio.run(record_repeatedly())


def test_an_entry_that_could_not_be_written_is_refused_and_tried_again(tmp_path):
    health = ServerHealth()
    writer = AuditWriter(open_log(tmp_path), health)
    entry = AuditEntry(action="unmask")

    async def record_through_a_fault():
        (tmp_path / "audit").touch()  # a file where the folder should be
        with pytest.raises(AuditUnavailableError):
            await writer.record_or_raise(entry)
        assert Trouble.AUDIT in health.troubles()
        (tmp_path / "audit").unlink()
        await writer.record_or_raise(entry)
        assert Trouble.AUDIT not in health.troubles()

    asyncio.run(record_through_a_fault())
