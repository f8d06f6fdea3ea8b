"""Fixtures. A test that takes `stack` runs once on SQLite and once on PostgreSQL."""

import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import forks
from tests.support.api import Api
from tests.support.providers import acme
from tests.support.servers import Postgres, postgres_folder
from tests.support.stack import source_settings
from webhook_receiver.store import intake

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support.provider_cases")
DATABASES = ["sqlite", "postgresql"]
forks.enabled = True


def pytest_collection_modifyitems(items):
    """A shared case that suits none of a fork's providers is no skipped test."""
    items[:] = [item for item in items if not (hasattr(item.function, "suits") and item.get_closest_marker("skip"))]


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nIn CI, a skipped test is a failure.", red=True)
        session.exitstatus = 1


@pytest.fixture(autouse=True)
def _patient_inbox(monkeypatch):
    """On a busy machine a slow commit is rightly a 503. Only the test of that limit should meet it."""
    monkeypatch.setattr(intake, "PATIENCE", 20)


@pytest.fixture
def fresh(monkeypatch):
    """Makes each process that the test starts a new interpreter, where it would be a fork of a loaded one."""
    monkeypatch.setattr(forks, "enabled", False)


@pytest.fixture(scope="session")
def postgres():
    if not postgres_folder():
        pytest.skip("PostgreSQL is not installed")
    server = Postgres().start()
    yield server
    server.remove()


def make_stack(request, stack_class, folder, database):
    url = request.getfixturevalue("postgres").new_database() if database == "postgresql" else None
    request.addfinalizer((api := Api(stack_class.providers)).close)
    sources = {
        name: value for module in stack_class.providers for name, value in source_settings(module, api.url).items()
    }
    sources |= source_settings(acme, api.url, "other") if acme in stack_class.providers else {}
    stack = stack_class(folder, url, RETRY_SCHEDULE="0.1,0.1", SWEEP_SECONDS=0.5, **sources)
    stack.api = api
    request.addfinalizer(stack.close)
    return stack


@pytest.fixture(params=DATABASES)
def stack(request, stack_class, tmp_path):
    """A receiver with nothing in it and no worker. Each suite names its class."""
    return make_stack(request, stack_class, tmp_path, request.param)


@pytest.fixture
def lite(request, stack_class, tmp_path):
    """The same on SQLite alone, for what does not depend on the database."""
    return make_stack(request, stack_class, tmp_path, "sqlite")
