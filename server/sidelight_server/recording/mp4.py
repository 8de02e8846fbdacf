"""Writes the few MP4 boxes that one H.264 track in fragments needs (ISO/IEC 14496-12 and -15).

A frame is acknowledged only once its fragment is on the disk, and PyAV cannot make FFmpeg's muxer
close a fragment at a chosen frame. So the boxes are written here.

A file is a `header`, and then any number of times what `fragment` returns: a `prft` box with the
capture time, a `moof` box with the table of samples, and an `mdat` box with the samples.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

TIMESCALE = 1_000_000  # ticks a second, so that capture times are kept exactly
BOX_HEADER_BYTES = 8  # a size and a type

# The layout of what `fragment` returns.
CAPTURE_TIME_BYTES = 32  # the size of the `prft` box
_SAMPLE_TABLE_AT = 128  # where the rows of the `trun` box start
_DATA_OFFSET_AT = _SAMPLE_TABLE_AT - 8  # where it says how far the first sample is from the `moof`
_SAMPLE_ROW = struct.Struct(">II")  # a sample's duration and size

_TRACK_ID = 1
_NTP_EPOCH_S = 2_208_988_800  # from 1900 to 1970
_IDENTITY_MATRIX = struct.pack(">9I", 1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)
_UNDETERMINED_LANGUAGE = 0x55C4  # "und"

# The flags of samples, and of boxes.
_SYNC_SAMPLE = 0x0200_0000
_NON_SYNC_SAMPLE = 0x0101_0000
_STARTS_WITH_IDR = 0x9000_0000  # in `sidx`: a stream access point of type 1
_TKHD_ENABLED_AND_IN_MOVIE = 0x00_0003
_URL_SELF_CONTAINED = 0x00_0001
_PRFT_TIME_OF_CAPTURE = 0x00_0018
_TFHD_BASE_IS_MOOF_WITH_DEFAULT_FLAGS = 0x02_0020
_TRUN_WITH_OFFSET_FIRST_FLAGS_DURATIONS_AND_SIZES = 0x00_0305

# H.264.
_NAL_SEI = 6
_NAL_SPS = 7
_NAL_PPS = 8
_HIGH_PROFILE = 100


class Mp4Sample(NamedTuple):
    """One frame, as NAL units that each follow a length of 4 bytes."""

    data: bytes
    duration_us: int


# NAL units.


def from_annex_b(packet: bytes) -> bytes:
    """Convert x264's output to a sample's data. Drop its SEI, which only lists its settings."""
    units = (unit.rstrip(b"\0") for unit in packet.split(b"\0\0\1")[1:])
    return b"".join(len(unit).to_bytes(4) + unit for unit in units if _nal_type(unit) != _NAL_SEI)


def to_annex_b(sample: bytes) -> bytes:
    """Convert a sample's data to NAL units with start codes, as a decoder takes them."""
    return b"".join(b"\0\0\0\1" + unit for unit in _nal_units(sample))


def _nal_units(sample: bytes) -> Iterator[bytes]:
    offset = 0
    while offset < len(sample):
        size = int.from_bytes(sample[offset : offset + 4])
        yield sample[offset + 4 : offset + 4 + size]
        offset += 4 + size


def _nal_type(unit: bytes) -> int:
    return unit[0] & 0x1F


# The header.


def header(key_frame: bytes, width: int, height: int, duration_us: int = 0) -> bytes:
    """Return what comes before the fragments: the `ftyp` and `moov` boxes.

    `key_frame` is the first sample's data, which has the parameter sets. `duration_us` is that of
    all the fragments together, or 0 if more may come.
    """
    media = _media(_sample_description(key_frame, width, height))
    # Version 1 of these boxes has times of 64 bits. Version 0 would overflow after 71 minutes.
    if duration_us:
        version = 1
        track_times = struct.pack(">16xI4xQ", _TRACK_ID, duration_us)
        movie_times = struct.pack(">16xIQ", TIMESCALE, duration_us)
        total_duration = _full_box("mehd", duration_us.to_bytes(8), version=1)
    else:
        version = 0
        track_times = struct.pack(">8xI8x", _TRACK_ID)
        movie_times = struct.pack(">8xI4x", TIMESCALE)
        total_duration = b""

    rate_and_volume = struct.pack(">IH10x", 1 << 16, 1 << 8)  # both are 1, in fixed point
    next_track_id = struct.pack(">24xI", _TRACK_ID + 1)
    movie_header = _full_box(
        "mvhd", movie_times, rate_and_volume, _IDENTITY_MATRIX, next_track_id, version=version
    )
    track_header = _full_box(
        "tkhd",
        track_times,
        bytes(16),
        _IDENTITY_MATRIX,
        struct.pack(">II", width << 16, height << 16),
        version=version,
        flags=_TKHD_ENABLED_AND_IN_MOVIE,
    )
    sample_defaults = _full_box("trex", struct.pack(">5I", _TRACK_ID, 1, 0, 0, _NON_SYNC_SAMPLE))
    movie = _box(
        "moov",
        movie_header,
        _box("trak", track_header, media),
        _box("mvex", total_duration, sample_defaults),
    )
    return _box("ftyp", b"iso5", bytes(4), b"iso5iso6mp41") + movie


def _media(sample_description: bytes) -> bytes:
    """Return the `mdia` box. Its sample tables are empty, since the samples are in fragments."""
    sample_tables = _box(
        "stbl",
        sample_description,
        _full_box("stts", bytes(4)),
        _full_box("stsc", bytes(4)),
        _full_box("stsz", bytes(8)),
        _full_box("stco", bytes(4)),
    )
    this_file = _full_box("url ", flags=_URL_SELF_CONTAINED)
    data_location = _box("dinf", _full_box("dref", (1).to_bytes(4), this_file))
    return _box(
        "mdia",
        _full_box("mdhd", struct.pack(">8xIIH2x", TIMESCALE, 0, _UNDETERMINED_LANGUAGE)),
        _full_box("hdlr", struct.pack(">4x4s12x", b"vide"), b"Sidelight\0"),
        _box("minf", _full_box("vmhd", bytes(8), flags=1), data_location, sample_tables),
    )


def _sample_description(key_frame: bytes, width: int, height: int) -> bytes:
    """Return the `stsd` box, whose one entry is H.264."""
    visual_entry = struct.pack(
        ">6xH16xHHII4xH32xHh",
        1,  # the data reference
        width,
        height,
        72 << 16,  # dots an inch, across
        72 << 16,  # and down
        1,  # frames a sample
        24,  # bits a pixel
        -1,  # no colour table
    )
    entry = _box("avc1", visual_entry, _decoder_configuration(key_frame))
    return _full_box("stsd", (1).to_bytes(4), entry)


def _decoder_configuration(key_frame: bytes) -> bytes:
    """Return the `avcC` box. Raise ValueError if the key frame lacks its parameter sets."""
    units = {_nal_type(unit): unit for unit in _nal_units(key_frame) if 1 < len(unit) < 1 << 16}
    if _NAL_SPS not in units or _NAL_PPS not in units:
        raise ValueError("the first frame has no parameter sets")
    sps = units[_NAL_SPS]
    pps = units[_NAL_PPS]
    fields = [
        b"\1",  # the version
        sps[1:4],  # the profile, its constraints, and the level
        b"\xff",  # lengths take 4 bytes
        b"\xe1" + len(sps).to_bytes(2) + sps,  # one SPS
        b"\1" + len(pps).to_bytes(2) + pps,  # one PPS
    ]
    if sps[1] >= _HIGH_PROFILE:
        fields.append(b"\xfd\xf8\xf8\0")  # 4:2:0 in 8 bits
    return _box("avcC", *fields)


# Fragments.


def fragment(samples: Sequence[Mp4Sample], number: int, time_us: int, captured_us: int) -> bytes:
    """Return the boxes of a fragment, whose first sample is a key frame.

    `number` is its sequence number and `time_us` its time in the track. `captured_us` is its first
    frame's time since 1970.
    """
    rows = b"".join(_SAMPLE_ROW.pack(sample.duration_us, len(sample.data)) for sample in samples)
    data_offset = _SAMPLE_TABLE_AT - CAPTURE_TIME_BYTES + len(rows) + BOX_HEADER_BYTES
    track_fragment = _box(
        "traf",
        _full_box(
            "tfhd",
            struct.pack(">II", _TRACK_ID, _NON_SYNC_SAMPLE),
            flags=_TFHD_BASE_IS_MOOF_WITH_DEFAULT_FLAGS,
        ),
        _full_box("tfdt", time_us.to_bytes(8), version=1),
        _full_box(
            "trun",
            struct.pack(">III", len(samples), data_offset, _SYNC_SAMPLE),
            rows,
            flags=_TRUN_WITH_OFFSET_FIRST_FLAGS_DURATIONS_AND_SIZES,
        ),
    )
    moof = _box("moof", _full_box("mfhd", (number % (1 << 32)).to_bytes(4)), track_fragment)
    mdat = _box("mdat", *(sample.data for sample in samples))
    return capture_time(time_us, captured_us) + moof + mdat


def capture_time(time_us: int, captured_us: int) -> bytes:
    """Return the `prft` box that gives a time in the track its time since 1970."""
    since_1900_us = captured_us + _NTP_EPOCH_S * 10**6
    # An NTP timestamp is seconds in 32.32 fixed point, and wraps around.
    ntp_time = ((since_1900_us << 32) + 500_000) // 10**6 % (1 << 64)
    fields = struct.pack(">IQQ", _TRACK_ID, ntp_time, time_us)
    return _full_box("prft", fields, version=1, flags=_PRFT_TIME_OF_CAPTURE)


def samples_in(boxes: bytes, count: int) -> list[Mp4Sample]:
    """Read back the `count` samples of what `fragment` returned."""
    rows = boxes[_SAMPLE_TABLE_AT : _SAMPLE_TABLE_AT + _SAMPLE_ROW.size * count]
    offset = _SAMPLE_TABLE_AT + len(rows) + BOX_HEADER_BYTES
    samples = []
    for duration_us, size in _SAMPLE_ROW.iter_unpack(rows):
        samples.append(Mp4Sample(boxes[offset : offset + size], duration_us))
        offset += size
    if len(samples) != count or offset > len(boxes):
        raise ValueError("a fragment's frames do not fit in it")
    return samples


# Files with an index.


def segment_index(fragments: Sequence[tuple[int, int]]) -> bytes:
    """Return the `sidx` box for fragments of these sizes and durations, which follow it at once.

    With it, a player can start and seek without first reading every fragment.
    """
    rows = (
        struct.pack(">III", size, min(duration_us, (1 << 32) - 1), _STARTS_WITH_IDR)
        for size, duration_us in fragments
    )
    return _full_box("sidx", struct.pack(">II8x2xH", _TRACK_ID, TIMESCALE, len(fragments)), *rows)


def as_subsegment(boxes: bytes, next_capture_time: bytes) -> bytes:
    """Rearrange what `fragment` returned, and any boxes after it, to run from `moof` to `mdat`.

    In a file with an index, FFmpeg recognises a fragment that it has already read only by that
    shape. Otherwise it gives the frames twice after seeking back. So the other boxes go between
    those two, and each `prft`, which has to come before its `moof`, goes into the fragment before.

    The last fragment has no `next_capture_time`, and needs no rearranging.
    """
    moof_at = CAPTURE_TIME_BYTES
    if not next_capture_time:
        return boxes[moof_at:]
    mdat_at = moof_at + _size_of_box(boxes, moof_at)
    mdat_end = mdat_at + _size_of_box(boxes, mdat_at)
    other_boxes = boxes[mdat_end:] + next_capture_time
    data_offset = mdat_at - moof_at + len(other_boxes) + BOX_HEADER_BYTES
    moof = (
        boxes[moof_at:_DATA_OFFSET_AT]
        + data_offset.to_bytes(4)
        + boxes[_DATA_OFFSET_AT + 4 : mdat_at]
    )
    return moof + other_boxes + boxes[mdat_at:mdat_end]


# Boxes.


def _box(box_type: str, *contents: bytes) -> bytes:
    size = BOX_HEADER_BYTES + sum(map(len, contents))
    return b"".join([size.to_bytes(4), box_type.encode(), *contents])


def _full_box(box_type: str, *contents: bytes, version: int = 0, flags: int = 0) -> bytes:
    return _box(box_type, version.to_bytes(1), flags.to_bytes(3), *contents)


def _size_of_box(boxes: bytes, offset: int) -> int:
    return int.from_bytes(boxes[offset : offset + 4])
