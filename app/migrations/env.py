"""Alembic's entry point, run by `receiver db ...`."""

from webhook_receiver.standalone import run_migrations

run_migrations()
