"""How the receiver sets up a connection to PostgreSQL, and the statements that only PostgreSQL has."""

import codecs
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import sqlalchemy as sa
from psycopg.types.array import ListBinaryDumper

from webhook_receiver.lib import columns
from webhook_receiver.lib.secrecy import forget_locals

CONNECT_ARGS = {
    "client_encoding": "utf8",
    "connect_timeout": 3,
    # These two notice a server that has vanished without closing its connections.
    "keepalives_idle": 30,
    "tcp_user_timeout": 15000,
    # Nothing is prepared, since a plan that was made for an empty backlog is ruinous for a large one.
    "prepare_threshold": None,
}
_READ_ONLY = "25006"  # The SQLSTATE of a write on a server that only reads.

# A backlog can appear before PostgreSQL has any statistics on it, and its planner then reads the whole backlog to
# find a few events. This leaves it only the ordered indexes. tests/extension/test_flat.py guards it.
PREFER_INDEXES = """
SELECT set_config('enable_sort', 'off', true), set_config('enable_seqscan', 'off', true),
       set_config('enable_bitmapscan', 'off', true), set_config('jit', 'off', true)
"""
# The same settings, a limit on stalling with the lock, and the lock itself, in one round trip.
WAIT_FOR_LOCK = sa.text(f"""{PREFER_INDEXES},
       set_config('idle_in_transaction_session_timeout', '10s', true), pg_advisory_xact_lock(1, hashtext(:name))
""")
END_TRANSACTIONS = sa.text("""
SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = :process AND xact_start IS NOT NULL
""")
# Each setting that the receiver changes for the length of a transaction.
LOCAL_SETTINGS = (
    "enable_bitmapscan",
    "enable_seqscan",
    "enable_sort",
    "idle_in_transaction_session_timeout",
    "jit",
    "lock_timeout",
)


def prepare(engine: sa.Engine, process_name: Callable[[], str]) -> None:
    """Have an engine name its connections after their process, and replace those that have gone bad."""

    def name_connection(_dialect: object, _record: object, _args: object, options: dict[str, Any]) -> None:
        options["application_name"] = process_name()

    sa.event.listen(engine, "do_connect", name_connection)
    sa.event.listen(engine, "connect", partial(_note_encoding, engine.dialect), insert=True)
    sa.event.listen(engine, "checkin", _note_last_use)
    sa.event.listen(engine, "checkout", _ping_if_idle)
    sa.event.listen(engine, "handle_error", _on_error)


def prepare_hosts_connection(connection: sa.Connection, like: sa.Engine, process_name: str) -> None:
    """Fit a connection of the host's engine for one attempt. `like` is the receiver's own engine."""

    def name_transaction(_: sa.Connection, cursor: Any, *__: object) -> None:
        cursor.execute(f"SET LOCAL application_name = '{process_name}'")  # END_TRANSACTIONS looks for this name.

    # At a stricter level, the heartbeat's update of the event's row would make the attempt's commit fail.
    connection.execution_options(isolation_level="READ COMMITTED")
    columns.CODECS[connection.dialect] = columns.CODECS.get(like.dialect)
    sa.event.listen(connection, "before_cursor_execute", name_transaction, once=True)


def send_arrays_as_binary(engine: sa.Engine) -> None:
    """Have an engine send lists in binary. Quoting a batch's arrays as text would double the time of its insert."""
    sa.event.listen(engine, "connect", lambda raw, _: raw.adapters.register_dumper(list, ListBinaryDumper))


def _note_encoding(dialect: sa.Dialect, raw: Any, _: object) -> None:
    """Tell our text columns of a database that cannot hold all of Unicode, so that they escape the rest."""
    name = raw.info.parameter_status("server_encoding")
    if name in ("UTF8", "SQL_ASCII"):  # These two take any text.
        return
    try:
        columns.CODECS[dialect] = codecs.lookup(name.replace("WIN", "cp")).name
    except LookupError:
        columns.CODECS[dialect] = "ascii"


def _note_last_use(_: object, record: Any) -> None:
    record.info["used_at"] = time.monotonic()


def _ping_if_idle(raw: Any, record: Any, _: object) -> None:
    """Do as pool_pre_ping does, but spare the round trip for a connection that is in constant use."""
    if time.monotonic() - record.info.get("used_at", time.monotonic()) > 0.05:
        try:
            raw.execute("")
            raw.rollback()
        except Exception as error:
            raise sa.exc.DisconnectionError from error  # The pool then makes a new connection.


def _on_error(context: sa.engine.ExceptionContext) -> None:
    if context.connection is None:  # Connecting failed, and the driver's frames hold the password.
        forget_locals(context.original_exception)
    if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
        context.is_disconnect = True  # After a failover, an old connection stays read-only for as long as it lives.
