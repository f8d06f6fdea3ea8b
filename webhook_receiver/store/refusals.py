"""Refused deliveries, kept so that they can be diagnosed and tried again.

Signed ones are kept whole until retention ends. Anyone can send an unsigned one, so those
are limited in rate, number and bytes, and push out only each other.
"""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import sqlalchemy as sa
from limits import RateLimitItemPerSecond

from webhook_receiver.lib import logs
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import digest
from webhook_receiver.provider import provider_of
from webhook_receiver.store import bulk, rates
from webhook_receiver.store.database import engine, transaction
from webhook_receiver.store.verdict import Verdict
from webhook_receiver.tables import VISIBLE, Row, tables
from webhook_receiver.values import Delivery, Refusal

UNSIGNED_ROWS = 500
UNSIGNED_BYTES = 16 * MIB
UNSIGNED_BODY = MIB  # enough for a batch of 500
UNSIGNED_RATE = RateLimitItemPerSecond(100, 5)  # in each web process
RATE_BYTES = 32 * 1024  # For the rate, a request counts once more for each time that it has this many bytes.


def may_keep_unsigned(delivery: Delivery) -> bool:
    """Count an unsigned delivery against the rate, and return whether the rate allows keeping it."""
    size = min(len(delivery.body), UNSIGNED_BODY) + sum(map(len, delivery.headers.values()))
    return rates.take_in_process(UNSIGNED_RATE, "unsigned", cost=1 + size // RATE_BYTES)


def keep(connection: sa.Connection, verdicts: list[Verdict]) -> None:
    """Store each refused delivery, signed or not, once for each reason. A repeat is only counted."""
    rows: dict[str, dict[str, Any]] = {}
    for verdict in verdicts:
        for row in _rows(verdict):
            first = rows.setdefault(row["fingerprint"], row)
            first["seen"] += 1
            first["last_at"] = row["last_at"]
    in_lock_order = [rows[fingerprint] for fingerprint in sorted(rows)]  # so that two processes cannot deadlock
    bulk.insert(connection, tables().refusals, in_lock_order, _counting_repeats)
    if not all(row["signed"] for row in in_lock_order):
        _trim_unsigned(connection)


def recent(limit: int | None, before: int | None = None) -> Sequence[Row]:
    """Return the newest refusals, without their requests. For the next page, pass the last id as `before`."""
    refusals = tables().refusals
    columns = [column for column in refusals.c if column.name not in ("body", "headers", "url")]
    query = sa.select(*columns).order_by(refusals.c.id.desc()).limit(limit)
    if before:
        query = query.where(refusals.c.id < before)
    with engine().connect() as connection:
        return connection.execute(query).all()


def get(id: int) -> Row | None:
    """Return a refusal with its request, or None if it is not kept."""
    found = get_all([id])
    return found[0] if found else None


def get_all(ids: Collection[int]) -> Sequence[Row]:
    """Return these refusals with their requests, the latest first."""
    refusals = tables().refusals
    query = sa.select(refusals).where(refusals.c.id.in_(ids)).order_by(refusals.c.last_at.desc())
    with engine().connect() as connection:
        return connection.execute(query).all()


def unsigned() -> list[int]:
    """Return the ids of the refusals whose signature was missing or wrong."""
    refusals = tables().refusals
    with engine().connect() as connection:
        return list(connection.scalars(sa.select(refusals.c.id).where(~refusals.c.signed)))


def mismatches() -> Sequence[Row]:
    """Return the refusals for a wrong signature that came after their source's newest event, the latest first.

    Each row has the refusal's `id`, `provider` and `source`, and the `origin` of that event, which is None if the
    source has no event. The query starts from the unsigned refusals, so its cost does not grow with the sources.
    """
    refusals = tables().refusals
    events = tables().events
    # "<=" holds the planner to the index events_by_source. With "=", PostgreSQL may read all of events_by_time.
    # For a source with no events this finds an event of the source before it, so the join compares the sources.
    up_to_source = sa.tuple_(events.c.provider, events.c.source) <= sa.tuple_(refusals.c.provider, refusals.c.source)
    last_id = (
        sa.select(events.c.id)
        .where(sa.text(VISIBLE), up_to_source)
        .order_by(events.c.provider.desc(), events.c.source.desc(), events.c.received_at.desc(), events.c.id.desc())
        .limit(1)
        .correlate(refusals)
        .scalar_subquery()
    )
    mismatch = (
        sa.select(*refusals.c["id", "provider", "source", "last_at"], last_id.label("last_id"))
        .where(refusals.c.signed == sa.false(), refusals.c.reason == "bad_signature")
        .subquery()
    )
    is_newest = sa.and_(
        events.c.id == mismatch.c.last_id,
        events.c.provider == mismatch.c.provider,
        events.c.source == mismatch.c.source,
    )
    query = (
        sa.select(mismatch.c.id, mismatch.c.provider, mismatch.c.source, events.c.origin)
        .select_from(mismatch.outerjoin(events, is_newest))
        .where(events.c.id.is_(None) | (events.c.received_at < mismatch.c.last_at))
        .order_by(mismatch.c.last_at.desc())
    )
    with engine().connect() as connection:
        return connection.execute(query).all()


def forget(ids: Sequence[int]) -> int:
    """Delete these refusals, and return how many there were."""
    refusals = tables().refusals
    with transaction() as connection:
        return connection.execute(sa.delete(refusals).where(refusals.c.id.in_(ids))).rowcount


def dismiss(ids: Sequence[int]) -> int:
    """Delete these refusals at an operator's wish, log that, and return how many there were."""
    count = forget(ids)
    if count:
        logs.info("dismiss", count=count, refusals=logs.span_of(sorted(ids)))
    return count


def redact(connection: sa.Connection, id: int, body: bytes | None, signed: bool) -> None:
    """Replace a refusal's body or, given none, erase its whole request.

    The fingerprint stays, so a repeat of the request is only counted.
    """
    refusals = tables().refusals
    values: dict[str, object] = {"body": body, "redacted": True, "signed": signed}
    if not body:
        values |= {"headers": {}, "url": None, "size": 0}
    connection.execute(sa.update(refusals).where(refusals.c.id == id).values(values))


def _rows(verdict: Verdict) -> Iterator[dict[str, Any]]:
    """Yield a row for each reason for which a delivery, or part of it, was refused."""
    if not (verdict.delivery and verdict.keep):
        return
    by_reason: dict[str, list[Refusal]] = {}
    for refusal in verdict.refusals:
        by_reason.setdefault(refusal.reason, []).append(refusal)
    for alike in by_reason.values():
        yield _row(verdict.delivery, bool(verdict.verified), alike)


def _row(delivery: Delivery, signed: bool, alike: list[Refusal]) -> dict[str, Any]:
    reason = alike[0].reason
    detail = alike[0].detail
    if len(alike) > 1:
        detail += f" {len(alike) - 1} more in the batch were {reason} too."
    body = None
    if signed or (reason != "too_large" and len(delivery.body) <= UNSIGNED_BODY):
        body = delivery.body
    return {
        "fingerprint": _fingerprint(delivery, signed, reason),
        "provider": delivery.source.provider,
        "source": delivery.source.name,
        "reason": reason,
        "detail": detail,
        "signed": signed,
        "size": len(json.dumps(delivery.headers)) + len(delivery.url) + len(body or b""),
        "seen": 0,  # `keep` counts it.
        "received_at": delivery.received_at,
        "last_at": delivery.received_at,
        "headers": delivery.headers,
        "url": delivery.url,
        "body": body,
    }


def _fingerprint(delivery: Delivery, signed: bool, reason: str) -> str:
    """Return what a repeat of this request has in common with it.

    A valid signature is left out, because it can be respelt without end, and each spelling would be kept.
    """
    provider = provider_of(delivery.source)
    headers = [delivery.header(name) for name in provider.header_names(delivery.source)[1:]]
    if not signed:
        headers.insert(0, provider.signature_in(delivery))
    return digest(str(delivery.source), reason, delivery.body, *headers)


def _counting_repeats(insert: bulk.Insert) -> sa.Executable:
    refusals = tables().refusals
    repeat = {"seen": refusals.c.seen + insert.excluded.seen, "last_at": insert.excluded.last_at}
    return insert.on_conflict_do_update(index_elements=["fingerprint"], set_=repeat)


def _trim_unsigned(connection: sa.Connection) -> None:
    """Delete the oldest unsigned refusals beyond the limits, except any that another process has locked."""
    refusals = tables().refusals
    newest_first = refusals.c.last_at.desc(), refusals.c.id.desc()
    ranked = (
        sa.select(
            refusals.c.id,
            sa.func.row_number().over(order_by=newest_first).label("place"),
            sa.func.sum(refusals.c.size).over(order_by=newest_first).label("total"),
        )
        .where(~refusals.c.signed)
        .subquery()
    )
    excess = sa.select(ranked.c.id).where((ranked.c.place > UNSIGNED_ROWS) | (ranked.c.total > UNSIGNED_BYTES))
    unlocked = sa.select(refusals.c.id).where(refusals.c.id.in_(excess)).with_for_update(skip_locked=True)
    connection.execute(sa.delete(refusals).where(refusals.c.id.in_(unlocked)))
