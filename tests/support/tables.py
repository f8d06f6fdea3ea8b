"""The tables of a standalone app, for tests that change rows behind the receiver's back."""

import sqlalchemy as sa

from webhook_receiver.tables import define

events, resources, event_resources, refusals, counts = define(sa.MetaData(), prefix="")
