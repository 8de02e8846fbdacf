"""Creates the tables of cameras, the segments of their recordings, and motion events."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "cameras",
        sa.Column("name", sa.String(64), primary_key=True),
        *_integer_columns("bytes"),
        sa.Column("node", sa.String(255)),
    )

    op.create_table(
        "segments",
        *_span_columns(),
        sa.Column("path", sa.String(255), nullable=False),
        sa.Column("frames", sa.Integer, nullable=False),
        *_integer_columns("run", "first_us", "last_us", "bytes"),
    )
    op.create_index("segments_by_path", "segments", ["path"], unique=True)
    op.create_index("segments_by_age", "segments", ["start_us"])
    op.create_index("segments_by_camera", "segments", ["camera", "start_us"])
    op.create_index("segments_by_run", "segments", ["camera", "run", "last_us"])

    op.create_table("events", *_span_columns(), sa.Column("peak", sa.Float, nullable=False))
    op.create_index("events_by_camera", "events", ["camera", "end_us"])


def _span_columns() -> list[sa.schema.SchemaItem]:
    """Return the columns of a table whose rows each cover a span of one camera's time."""
    return [
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("camera", sa.String(64), nullable=False),
        *_integer_columns("start_us", "end_us"),
    ]


def _integer_columns(*names: str) -> list[sa.schema.SchemaItem]:
    return [sa.Column(name, sa.BigInteger, nullable=False) for name in names]
