"""The few MP4 boxes that one H.264 track in fragments needs (ISO/IEC 14496-12 and -15).

FFmpeg's muxer cannot be made to close a fragment at a chosen frame through PyAV, and a frame is
acknowledged only once its fragment is on the disk. So the boxes are written here.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

TIMESCALE = 1_000_000  # so that capture times are kept exactly
_NTP_EPOCH_S = 2_208_988_800  # from 1900 to 1970
_UNITY = struct.pack(">9I", 1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)
_SYNC, _NOT_SYNC = 0x0200_0000, 0x0101_0000
_STARTS_WITH_IDR = 0x9000_0000  # a stream access point of type 1
_SPS, _PPS = 7, 8
_FIRST_ROW = 128  # where the table of samples starts in what `fragment` makes
_DATA_OFFSET = _FIRST_ROW - 8  # and where it says how far the first sample is from the `moof`
CAPTURE_TIME_BYTES = 32


class Mp4Sample(NamedTuple):
    """One frame, as NAL units that each follow a length of 4 bytes."""

    data: bytes
    duration_us: int


def from_annex_b(packet: bytes) -> bytes:
    """x264's SEI, which only lists its settings, is left out."""
    units = (unit.rstrip(b"\0") for unit in packet.split(b"\0\0\1")[1:])
    return b"".join(len(unit).to_bytes(4) + unit for unit in units if unit[0] & 31 != 6)


def to_annex_b(sample: bytes) -> bytes:
    return b"".join(b"\0\0\0\1" + unit for unit in _units(sample))


def header(first: bytes, width: int, height: int, duration_us: int = 0) -> bytes:
    """Return what comes before the fragments. `first` is a key frame, with its parameter sets.

    `duration_us` is that of all the fragments, or 0 if more may come.
    """
    sets = {unit[0] & 31: unit for unit in _units(first) if 1 < len(unit) < 1 << 16}
    if not sets.keys() >= {_SPS, _PPS}:
        raise ValueError("the first frame has no parameter sets")
    sps, pps = (len(sets[kind]).to_bytes(2) + sets[kind] for kind in (_SPS, _PPS))
    high_profile = b"\xfd\xf8\xf8\0" * (sets[_SPS][1] >= 100)  # 4:2:0 in 8 bits
    codec = _box("avcC", b"\1", sets[_SPS][1:4], b"\xff\xe1", sps, b"\1", pps, high_profile)
    picture = struct.pack(">6xH16xHHII4xH32xHh", 1, width, height, 72 << 16, 72 << 16, 1, 24, -1)
    tables = _box(
        "stbl",
        _full("stsd", 0, (1).to_bytes(4), _box("avc1", picture, codec)),
        *(
            _full(name, 0, bytes(size))
            for name, size in (("stts", 4), ("stsc", 4), ("stsz", 8), ("stco", 4))
        ),
    )
    in_this_file = _box("dinf", _full("dref", 0, (1).to_bytes(4), _full("url ", 1)))
    media = _box(
        "mdia",
        _full("mdhd", 0, struct.pack(">8xIIH2x", TIMESCALE, 0, 0x55C4)),  # no particular language
        _full("hdlr", 0, struct.pack(">4x4s12x", b"vide"), b"Sidelight\0"),
        _box("minf", _full("vmhd", 1, bytes(8)), in_this_file, tables),
    )
    # Version 1 of these boxes has times of 64 bits. Version 0 would overflow after 71 minutes.
    if duration_us:
        version = 1 << 24
        track_times = struct.pack(">16xI4xQ", 1, duration_us)
        movie_times = struct.pack(">16xIQ", TIMESCALE, duration_us)
        extent = _full("mehd", version, duration_us.to_bytes(8))
    else:
        version = 0
        track_times = struct.pack(">8xI8x", 1)
        movie_times = struct.pack(">8xI4x", TIMESCALE)
        extent = b""
    size = struct.pack(">II", width << 16, height << 16)
    track = _full("tkhd", version | 3, track_times, bytes(16), _UNITY, size)
    rate_and_volume = struct.pack(">IH10x", 1 << 16, 256)
    movie = _full("mvhd", version, movie_times, rate_and_volume, _UNITY, struct.pack(">24xI", 2))
    defaults = _box("mvex", extent, _full("trex", 0, struct.pack(">5I", 1, 1, 0, 0, _NOT_SYNC)))
    brands = _box("ftyp", b"iso5", bytes(4), b"iso5iso6mp41")
    return brands + _box("moov", movie, _box("trak", track, media), defaults)


def segment_index(fragments: Sequence[tuple[int, int]]) -> bytes:
    """Return the `sidx` box for fragments of these sizes and durations, which follow it at once.

    With it, a player can start and seek without first reading every fragment.
    """
    rows = (
        struct.pack(">III", size, min(duration_us, (1 << 32) - 1), _STARTS_WITH_IDR)
        for size, duration_us in fragments
    )
    return _full("sidx", 0, struct.pack(">II8x2xH", 1, TIMESCALE, len(fragments)), *rows)


def capture_time(time_us: int, captured_us: int) -> bytes:
    """Return the `prft` box that gives a time in the track its time since 1970."""
    ntp = ((captured_us + _NTP_EPOCH_S * 10**6 << 32) + 500_000) // 10**6 % (1 << 64)
    return _full("prft", 1 << 24 | 24, struct.pack(">IQQ", 1, ntp, time_us))


def as_subsegment(boxes: bytes, next_capture_time: bytes) -> bytes:
    """Rearrange what `fragment` made, and any boxes after it, to run from `moof` to `mdat`.

    In a file with an index, FFmpeg knows a fragment that it has read only by that shape. Otherwise
    it gives the frames twice after seeking back. So the other boxes go between those two, and each
    `prft`, which has to come before its own `moof`, goes into the fragment before.

    The last fragment has no `next_capture_time`, and needs no rearranging.
    """
    if not next_capture_time:
        return boxes[CAPTURE_TIME_BYTES:]
    mdat_at = CAPTURE_TIME_BYTES + int.from_bytes(
        boxes[CAPTURE_TIME_BYTES : CAPTURE_TIME_BYTES + 4]
    )
    mdat_end = mdat_at + int.from_bytes(boxes[mdat_at : mdat_at + 4])
    between = boxes[mdat_end:] + next_capture_time
    data_offset = mdat_at - CAPTURE_TIME_BYTES + len(between) + 8
    moof = (
        boxes[CAPTURE_TIME_BYTES:_DATA_OFFSET]
        + data_offset.to_bytes(4)
        + boxes[_DATA_OFFSET + 4 : mdat_at]
    )
    return moof + between + boxes[mdat_at:mdat_end]


def fragment(samples: Sequence[Mp4Sample], number: int, time_us: int, captured_us: int) -> bytes:
    """`time_us` is its place in the track, and `captured_us` its first frame's time since 1970."""
    captured = capture_time(time_us, captured_us)
    rows = b"".join(struct.pack(">II", own.duration_us, len(own.data)) for own in samples)
    offset = _FIRST_ROW - len(captured) + len(rows) + 8
    track = _box(
        "traf",
        _full("tfhd", 0x020020, struct.pack(">II", 1, _NOT_SYNC)),
        _full("tfdt", 1 << 24, time_us.to_bytes(8)),
        _full("trun", 0x000305, struct.pack(">III", len(samples), offset, _SYNC), rows),
    )
    moof = _box("moof", _full("mfhd", 0, (number % (1 << 32)).to_bytes(4)), track)
    return captured + moof + _box("mdat", *(own.data for own in samples))


def samples_in(data: bytes, count: int) -> list[Mp4Sample]:
    """Of what `fragment` made."""
    rows, samples = data[_FIRST_ROW : _FIRST_ROW + 8 * count], []
    at = _FIRST_ROW + len(rows) + 8
    for duration_us, size in struct.iter_unpack(">II", rows):
        samples.append(Mp4Sample(data[at : at + size], duration_us))
        at += size
    if len(samples) != count or at > len(data):
        raise ValueError("a fragment's frames do not fit in it")
    return samples


def _units(sample: bytes) -> Iterator[bytes]:
    at = 0
    while at < len(sample):
        size = int.from_bytes(sample[at : at + 4])
        yield sample[at + 4 : at + 4 + size]
        at += 4 + size


def _box(kind: str, *parts: bytes) -> bytes:
    return b"".join([(8 + sum(map(len, parts))).to_bytes(4), kind.encode(), *parts])


def _full(kind: str, version_and_flags: int, *parts: bytes) -> bytes:
    return _box(kind, version_and_flags.to_bytes(4), *parts)
