"""One row for each thing that the back office follows, keyed by the provider's id for it."""

from datetime import datetime

from sqlalchemy import BigInteger
from sqlalchemy.orm import Mapped, mapped_column

from app.models import Model
from webhook_receiver.lib.columns import AnyText, UtcTime


class Entry(Model):
    __abstract__ = True
    source: Mapped[str] = mapped_column(primary_key=True)
    id: Mapped[str] = mapped_column(AnyText, primary_key=True)
    event_id: Mapped[int] = mapped_column(BigInteger)  # the last event that changed it
    updated_at: Mapped[datetime] = mapped_column(UtcTime, index=True)


class Grant(Entry):
    __tablename__ = "sample_grants"
    donor: Mapped[str | None] = mapped_column(AnyText)
    cents: Mapped[int | None] = mapped_column(BigInteger)
    status: Mapped[str | None] = mapped_column(AnyText)


class IdentityCheck(Entry):
    __tablename__ = "sample_identity_checks"
    client_id: Mapped[str | None] = mapped_column(AnyText)
    name: Mapped[str | None] = mapped_column(AnyText)
    status: Mapped[str | None] = mapped_column(AnyText)


class TextMessage(Entry):
    __tablename__ = "sample_text_messages"
    phone: Mapped[str | None] = mapped_column(AnyText)
    status: Mapped[str | None] = mapped_column(AnyText)


class SurveyAnswer(Entry):
    __tablename__ = "sample_survey_answers"
    name: Mapped[str | None] = mapped_column(AnyText)
    answer: Mapped[str | None] = mapped_column(AnyText)
    comment: Mapped[str | None] = mapped_column(AnyText)


class Order(Entry):
    __tablename__ = "sample_orders"
    customer: Mapped[str | None] = mapped_column(AnyText)
    cents: Mapped[int | None] = mapped_column(BigInteger)
    currency: Mapped[str | None] = mapped_column(AnyText)
