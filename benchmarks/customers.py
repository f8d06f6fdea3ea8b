"""HANDLERS for the benchmark of many sources: a loader that reads a table of customers through the ORM."""

import os

import sqlalchemy as sa

from app import db
from webhook_receiver import source_loader


class Customer(db.Model):
    name = sa.Column(sa.Text, primary_key=True)
    secret = sa.Column(sa.Text)


@source_loader("comapi")
def customers():
    api = {"API_URL": os.environ["BENCH_API"], "API_TOKEN": "a token for the benchmark", "API_RATE": 0}
    return {each.name: {"SECRET": each.secret, **api} for each in db.session.scalars(sa.select(Customer))}
