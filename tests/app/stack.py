"""The real app, with the Procfile's processes."""

import shlex

import flask_migrate

from app import create_app, providers
from tests.support.stack import ROOT, Stack

PROCFILE = dict(line.split(": ", 1) for line in (ROOT / "Procfile").read_text().splitlines())


class AppStack(Stack):
    package, providers = "app", providers.load()

    def create_app(self, environ):
        return create_app({**environ, "HANDLERS": ""})

    def migrate(self):
        flask_migrate.upgrade()

    def command(self, process):
        return shlex.split(PROCFILE[process])
