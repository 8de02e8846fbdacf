"""Runs the migrations on the connection that `catalogue.migrate` passes, in its transaction."""

from alembic import context

from sidelight_server.recording.schema import metadata

context.configure(
    context.config.attributes["connection"], target_metadata=metadata, render_as_batch=True
)
context.run_migrations()
