from dataclasses import replace

from sidelight_client.spool.store import SpoolSegmentStore
from tests.support.spools import AMPLE, SESSION_ID, add_segment, numbered_gops


def live_gops():
    return numbered_gops(live=True)


def test_a_segment_of_live_video_is_sent_without_deadlines(tmp_path):
    store = SpoolSegmentStore(tmp_path, AMPLE)
    add_segment(store, [replace(gop, format=replace(gop.format, live=True)) for gop in live_gops()])
    assert {entry.gop.format.live for entry in store.entries(store.segments[0])} == {False}


def test_a_full_spool_drops_wz_frames_first_and_the_oldest_first(tmp_path):
    one_segment = SpoolSegmentStore(tmp_path / "one", 10**5)
    add_segment(one_segment, live_gops())
    limit = 4.2 * one_segment.report.spool_bytes
    folder = tmp_path / "spool"
    store = SpoolSegmentStore(folder, round(limit))
    dropped_keys = []
    for count in range(1, 20):
        add_segment(store, live_gops())
        report = store.report
        has_wz_frames = [bool(segment.wz_frames) for segment in store.segments]
        assert has_wz_frames == sorted(has_wz_frames)
        dropped = report.dropped_wz_frames + report.dropped_key_frames
        assert report.spool_frames + dropped == 21 * count
        assert sum(path.stat().st_size for path in folder.iterdir()) == report.spool_bytes <= limit
        if report.dropped_key_frames and not any(dropped_keys):
            assert has_wz_frames.count(True) == 1
        dropped_keys.append(report.dropped_key_frames)
    assert dropped_keys[3] == 0 < dropped_keys[-1]
    assert store.segments[-1].path.stem.endswith("19")


def test_a_segment_that_a_crash_cut_short_is_good_up_to_there(tmp_path):
    gops = live_gops()
    store = SpoolSegmentStore(tmp_path, AMPLE)
    add_segment(store, gops)
    rival = SpoolSegmentStore(tmp_path, AMPLE)
    rival.load()
    assert not rival.segments
    store.close()
    rival.close()
    path = store.segments[0].path
    path.with_suffix(".parity").unlink()
    path.write_bytes(path.read_bytes()[:-5])
    (tmp_path / "0000000007.reel").write_bytes(b"")

    restarted = SpoolSegmentStore(tmp_path, AMPLE)
    restarted.load()
    (segment,) = restarted.segments
    for entry, gop in zip(restarted.entries(segment), gops[:-1], strict=True):
        assert entry.gop.message == gop.with_independent_modes().message
        for read, written in zip(entry.gop.layers, gop.layers, strict=True):
            assert read is written or (read.planes == written.planes).all()
    assert segment.header.session_id == SESSION_ID
    assert restarted.report.spool_frames == 17
    assert len(list(tmp_path.iterdir())) == 1
    assert restarted.damaged_frames == 4
