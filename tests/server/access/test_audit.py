import csv
import io
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from sidelight_server.auth import audit
from sidelight_server.auth.audit import AuditEntry, AuditLog
from sidelight_server.auth.tokens import TokenStore


@pytest.fixture
def log(tmp_path):
    log = AuditLog(tmp_path, TokenStore(tmp_path).signing_key, days=1)
    for number in range(5):
        log.add(AuditEntry(who="ana", action="snapshot", subject=f"camera{number}"))
    return log


def edit(folder, change):
    (path,) = folder.glob("audit/*.jsonl")
    path.write_text("".join(change(path.read_text().splitlines(True))))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda lines: [own.replace("camera2", "camera9") for own in lines], "line 3"),
        (lambda lines: lines[:2] + lines[3:], "4 does not follow entry 2"),
        (lambda lines: [lines[0], lines[2], lines[1], *lines[3:]], "3 does not follow entry 1"),
        (lambda lines: lines[2:], "entries 1 to 2 are missing"),
        (lambda lines: lines[:3], "entries 4 to 5 are missing"),
    ],
)
def test_tampering_shows_and_later_entries_do_not_cover_it(log, tmp_path, command, change, fault):
    assert command("audit", "--data", tmp_path)[0] == 0
    edit(tmp_path, change)
    status, said, _ = command("audit", "--data", tmp_path)
    assert (status, fault in said) == (1, True)
    log.add(AuditEntry(action="later"))
    assert list(log.faults())


def test_cutting_the_head_off_too_shows_and_an_anchor_shows_a_rollback(log, tmp_path, command):
    head = (tmp_path / "audit/head").read_bytes()
    log.add(AuditEntry(action="unmask"))
    anchor = command("audit", "--data", tmp_path)[1].split()[-1]
    edit(tmp_path, lambda lines: lines[:5])
    (tmp_path / "audit/head").write_bytes(head)
    assert [
        command("audit", "--data", tmp_path, *own)[0] for own in ((), ("--anchor", anchor))
    ] == [0, 1]
    (tmp_path / "audit/head").unlink()
    log.add(AuditEntry(action="later"))
    assert "head was lost" in next(log.faults())


def test_crashes_writers_at_once_and_old_files_are_no_faults(log, tmp_path, monkeypatch):
    head = (tmp_path / "audit/head").read_bytes()
    log.add(AuditEntry(action="before the crash"))
    (tmp_path / "audit/head").write_bytes(head)
    edit(tmp_path, lambda lines: [*lines, '{"number":7,"ti'])
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(log.add, [AuditEntry(action="at once")] * 8))
    assert ([own.number for own in log.entries()], list(log.faults())) == (list(range(1, 15)), [])
    monkeypatch.setattr(audit, "_FILE_BYTES", 100)
    os.utime(next(tmp_path.glob("audit/*.jsonl")), (0, 0))
    log.add(AuditEntry(action="a year on"))
    assert ([own.number for own in log.entries()], list(log.faults())) == ([15], [])


def test_what_people_type_stays_text_in_csv(log, tmp_path, command):
    log.add(AuditEntry(action="x", subject=' =cmd|"a",b\r\n+1', detail="@SUM(A1)"))
    *_, last = csv.DictReader(io.StringIO(command("audit", "--data", tmp_path, "--csv")[1]))
    assert (last["subject"], last["detail"]) == ('\' =cmd|"a",b??+1', "'@SUM(A1)")
