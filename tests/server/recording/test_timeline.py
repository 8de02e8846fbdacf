import pytest

from sidelight_server.auth.roles import RoleStore
from sidelight_server.recording.catalogue import ALL_TIME
from sidelight_server.recording.timeline import bridge_shortest_gaps, continuous_spans
from tests.support.archives import NOON_US, open_archive
from tests.support.footage import INTERVAL_US


@pytest.fixture
def store(tmp_path):
    with open_archive(tmp_path) as store:
        yield store


def spans_in(store):
    rights = RoleStore(store.folder, {}).rights("viewer")
    return continuous_spans(store.catalogue.segments_in("porch", *ALL_TIME), rights, NOON_US)


def test_one_missing_frame_ends_a_span_until_it_comes_from_the_spool(store):
    store.record(range(10))
    store.record(range(11, 20))
    assert [span.frames for span in spans_in(store)] == [10, 9]
    store.record([10])
    assert [span.frames for span in spans_in(store)] == [20]


def test_a_stall_is_a_gap_and_not_one_long_frame(store):
    store.record([*range(5), *range(25, 30)])
    first, second = spans_in(store)
    assert second.start_us - first.end_us == pytest.approx(20 * INTERVAL_US)


def test_too_many_spans_are_bridged_and_say_what_is_missing(store):
    for first in (0, 4, 8, 12, 60, 64):
        store.record([first, first + 1])
    spans = bridge_shortest_gaps(spans_in(store), max_spans=3)
    assert [span.frames for span in spans] == [8, 4]
    assert [round(span.missing_us / INTERVAL_US) for span in spans] == [6, 2]
