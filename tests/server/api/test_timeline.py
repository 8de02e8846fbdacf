"""Where the timeline's spans end."""

import pytest

from sidelight_server.api import timeline
from sidelight_server.auth.roles import RoleStore
from sidelight_server.recording.verify import ALL_TIME
from tests.support.archives import shelved
from tests.support.footage import INTERVAL_US


@pytest.fixture
def shelf(tmp_path):
    with shelved(tmp_path) as shelf:
        yield shelf


def spans(shelf):
    rights = RoleStore(shelf.folder, {}).rights("viewer")
    return timeline._timeline(shelf.archive, "porch", *ALL_TIME, rights).spans


def test_one_missing_frame_ends_a_span_until_it_comes_from_the_spool(shelf):
    shelf.record(range(10))
    shelf.record(range(11, 20))
    assert [span.frames for span in spans(shelf)] == [10, 9]
    shelf.record([10])
    assert [span.frames for span in spans(shelf)] == [20]


def test_a_stall_is_a_gap_and_not_one_long_frame(shelf):
    shelf.record([*range(5), *range(25, 30)])
    first, second = spans(shelf)
    assert (second.start - first.end).total_seconds() == pytest.approx(20 * INTERVAL_US / 1e6)


def test_too_many_spans_are_bridged_and_say_what_is_missing(shelf, monkeypatch):
    monkeypatch.setattr(timeline, "MOST_LISTED", 3)
    for first in (0, 4, 8, 12, 60, 64):
        shelf.record([first, first + 1])
    found = [(span.frames, round(15 * span.missing_s)) for span in spans(shelf)]
    assert found == [(8, 6), (4, 2)]
