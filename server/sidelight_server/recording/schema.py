"""The catalogue's tables. A change here needs a migration, with REVISION set to its number.

`start_us` and `end_us` are wall-clock times, in microseconds since 1970. `first_us` and `last_us`
are the times of a segment's first and last frame within the camera's capture session.
"""

from sqlalchemy import BigInteger, Column, Float, Index, Integer, MetaData, String, Table

REVISION = "0001"

metadata = MetaData()
# SQLite numbers rows by itself only in a column of the type INTEGER.
_ID = BigInteger().with_variant(Integer(), "sqlite")

cameras = Table(
    "cameras",
    metadata,
    Column("name", String(64), primary_key=True),
    Column("bytes", BigInteger, nullable=False),  # of all its segments
    Column("node", String(255)),  # the URL of the decoder node that it last connected to
)

segments = Table(
    "segments",
    metadata,
    Column("id", _ID, primary_key=True),
    Column("camera", String(64), nullable=False),
    Column("path", String(255), nullable=False),  # under the folder of recordings
    Column("start_us", BigInteger, nullable=False),
    Column("end_us", BigInteger, nullable=False),
    Column("run", BigInteger, key="session_id", nullable=False),
    Column("first_us", BigInteger, nullable=False),
    Column("last_us", BigInteger, nullable=False),
    Column("frames", Integer, nullable=False),
    Column("bytes", BigInteger, nullable=False),  # anything past these was never acknowledged
    Index("segments_by_path", "path", unique=True),
    Index("segments_by_age", "start_us"),
    Index("segments_by_camera", "camera", "start_us"),
    Index("segments_by_run", "camera", "session_id", "last_us"),
)

events = Table(
    "events",
    metadata,
    Column("id", _ID, primary_key=True),
    Column("camera", String(64), nullable=False),
    Column("start_us", BigInteger, nullable=False),
    Column("end_us", BigInteger, nullable=False),
    Column("peak", Float, nullable=False),  # the largest share of a frame's blocks that moved
    Index("events_by_camera", "camera", "end_us"),
)
