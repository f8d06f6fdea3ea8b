import shutil

import pytest
from flask_migrate import Migrate

from tests.app.stack import AppStack
from tests.support.providers import MADE_UP
from tests.support.stack import ROOT, Stack


def fork_into(folder):
    """A copy of the app, with the made-up providers added to it."""
    shutil.copytree(ROOT / "app", folder / "app")
    for module in MADE_UP:
        shutil.copy(module.__file__, folder / "app/providers")
    listing = folder / "app/providers/__init__.py"
    listing.write_text(listing.read_text() + f"\nENABLED += {[module.provider.name for module in MADE_UP]}\n")
    return folder


class ForkStack(AppStack):
    """The processes run the copy. This one posts to the same database, and looks at it."""

    providers = MADE_UP

    def __init__(self, folder, *arguments, **settings):
        super().__init__(fork_into(folder), *arguments, **settings)

    def create_app(self, environ):
        app = Stack.create_app(self, environ)
        Migrate(app, app.extensions["sqlalchemy"], directory=self.folder / "app/migrations")
        return app


@pytest.fixture
def stack_class():
    return ForkStack
