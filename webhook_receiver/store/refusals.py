"""Refused deliveries, kept so that they can be diagnosed and tried again.

Signed ones are kept whole until retention ends. Anyone can send an unsigned one, so those
are limited in rate, number and bytes, and push out only each other.
"""

import json
from collections.abc import Sequence
from datetime import datetime
from itertools import groupby
from operator import itemgetter
from typing import Any

import sqlalchemy as sa
from limits import RateLimitItemPerSecond

from webhook_receiver.config import Source
from webhook_receiver.lib import logs
from webhook_receiver.lib.streams import MIB
from webhook_receiver.lib.text import digest
from webhook_receiver.provider import provider_of
from webhook_receiver.store import bulk, rates
from webhook_receiver.store.database import engine, transaction
from webhook_receiver.store.verdict import Verdict
from webhook_receiver.tables import Row, tables
from webhook_receiver.values import Delivery, Refusal

UNSIGNED_ROWS = 500
UNSIGNED_BYTES = 16 * MIB
UNSIGNED_BODY = MIB  # enough for a batch of 500
UNSIGNED_RATE = RateLimitItemPerSecond(100, 5)  # in each web process; every 32 KiB counts as one more


def may_keep_unsigned(delivery: Delivery) -> bool:
    size = min(len(delivery.body), UNSIGNED_BODY) + sum(map(len, delivery.headers.values()))
    return rates.in_process().hit(UNSIGNED_RATE, "unsigned", cost=1 + size // 32768)


def keep(connection: sa.Connection, verdicts: list[Verdict]) -> None:
    """Store each delivery, signed or not, once for each reason. A repeat is only counted."""
    refusals = tables().refusals
    rows = [
        _row(verdict.delivery, bool(verdict.verified), [each for each in verdict.refusals if each.reason == reason])
        for verdict in verdicts
        if verdict.delivery and verdict.keep
        for reason in dict.fromkeys(refusal.reason for refusal in verdict.refusals)
    ]
    rows.sort(key=itemgetter("fingerprint"))  # one lock order for all processes
    repeats = [list(same) for _, same in groupby(rows, itemgetter("fingerprint"))]
    merged = [same[0] | {"seen": len(same), "last_at": same[-1]["last_at"]} for same in repeats]
    bulk.insert(connection, refusals, merged, _counting_repeats)
    if not all(row["signed"] for row in rows):
        _trim_unsigned(connection)


def recent(limit: int | None, before: int | None = None) -> Sequence[Row]:
    refusals = tables().refusals
    columns = [column for column in refusals.c if column.name not in ("body", "headers", "url")]
    query = sa.select(*columns).order_by(refusals.c.id.desc()).limit(limit)
    with engine().connect() as connection:
        return connection.execute(query.where(refusals.c.id < before) if before else query).all()


def get(id: int) -> Row | None:
    refusals = tables().refusals
    with engine().connect() as connection:
        return connection.execute(sa.select(refusals).where(refusals.c.id == id)).first()


def forget(ids: Sequence[int]) -> int:
    refusals = tables().refusals
    with transaction() as connection:
        return connection.execute(sa.delete(refusals).where(refusals.c.id.in_(ids))).rowcount


def unsigned() -> list[int]:
    refusals = tables().refusals
    with engine().connect() as connection:
        return list(connection.scalars(sa.select(refusals.c.id).where(~refusals.c.signed)))


def dismiss(ids: Sequence[int]) -> int:
    if count := forget(ids):
        logs.info("dismiss", count=count, refusals=logs.span_of(sorted(ids)))
    return count


def redact(connection: sa.Connection, id: int, body: bytes | None, signed: bool) -> None:
    """Replace its body. The fingerprint stays, so a repeat of the request is only counted."""
    refusals = tables().refusals
    values: dict[str, object] = {"body": body, "redacted": True, "signed": signed}
    values |= {} if body else {"headers": {}, "url": None, "size": 0}
    connection.execute(sa.update(refusals).where(refusals.c.id == id).values(values))


def mismatches(source: Source, since: datetime | None) -> list[int]:
    """The latest few whose signature did not match."""
    refusals = tables().refusals
    query = sa.select(refusals.c.id).filter_by(provider=source.provider, source=source.name, reason="bad_signature")
    query = query.where(~refusals.c.signed, refusals.c.last_at > since if since else sa.true())
    with engine().connect() as connection:
        return list(connection.scalars(query.order_by(refusals.c.last_at.desc()).limit(3)))


def _row(delivery: Delivery, signed: bool, alike: list[Refusal]) -> dict[str, Any]:
    source, reason = delivery.source, alike[0].reason
    whole = signed or (reason != "too_large" and len(delivery.body) <= UNSIGNED_BODY)
    # A valid signature can be respelt without end, so it does not make a signed request a new one.
    provider = provider_of(source)
    headers = [] if signed else [provider.signature_in(delivery)]
    headers += map(delivery.header, provider.header_names(source)[1:])
    more = f" {len(alike) - 1} more in the batch were {reason} too." if alike[1:] else ""
    return {
        "fingerprint": digest(str(source), reason, delivery.body, *headers),
        "provider": source.provider,
        "source": source.name,
        "reason": reason,
        "detail": alike[0].detail + more,
        "signed": signed,
        "size": len(json.dumps(delivery.headers)) + len(delivery.url) + (len(delivery.body) if whole else 0),
        "received_at": delivery.received_at,
        "last_at": delivery.received_at,
        "headers": delivery.headers,
        "url": delivery.url,
        "body": delivery.body if whole else None,
    }


def _counting_repeats(insert: bulk.Insert) -> sa.Executable:
    refusals = tables().refusals
    repeat = {"seen": refusals.c.seen + insert.excluded.seen, "last_at": insert.excluded.last_at}
    return insert.on_conflict_do_update(index_elements=["fingerprint"], set_=repeat)


def _trim_unsigned(connection: sa.Connection) -> None:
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
