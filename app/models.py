"""The `db` that your models and handlers use. The receiver adds its own tables to it."""

from typing import TYPE_CHECKING

from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import DeclarativeBase

db = SQLAlchemy()

if TYPE_CHECKING:

    class Model(DeclarativeBase):
        """The base for your own models. It is db.Model, under a name that type checkers can follow."""
else:
    Model = db.Model
