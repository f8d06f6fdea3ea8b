"""Fixtures. A test that takes `stack` or `live` runs once on SQLite and once on PostgreSQL."""

import os

import pytest
from hypothesis import HealthCheck, settings

from app.providers import ENABLED, PROVIDERS
from tests.support import handlers  # noqa: F401  (adds the made-up providers)
from tests.support.api import Api
from tests.support.servers import Postgres, postgres_folder
from tests.support.stack import Stack, source_settings
from webhook_receiver.store import intake

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
DATABASES = ["sqlite", "postgresql"]


def pytest_report_header():
    return f"providers: {', '.join(ENABLED)}"


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nIn CI, a skipped test is a failure.", red=True)
        session.exitstatus = 1


@pytest.fixture(autouse=True)
def _patient_inbox(monkeypatch):
    """On a busy machine a slow commit is rightly a 503. Only the test of that limit should meet it."""
    monkeypatch.setattr(intake, "PATIENCE", 20)


@pytest.fixture(scope="session")
def postgres():
    if not postgres_folder():
        pytest.skip("PostgreSQL is not installed")
    server = Postgres().start()
    yield server
    server.remove()


def make_stack(request, folder, api, database):
    url = request.getfixturevalue("postgres").new_database() if database == "postgresql" else None
    sources = {name: value for provider in PROVIDERS for name, value in source_settings(provider, api.url).items()}
    sources |= source_settings("acme", api.url, "other")
    stack = Stack(folder, url, RETRY_SCHEDULE="0.1,0.1", SWEEP_SECONDS=0.5, **sources)
    stack.api = api
    request.addfinalizer(stack.close)
    return stack


@pytest.fixture
def api():
    server = Api()
    yield server
    server.close()


@pytest.fixture(params=DATABASES)
def stack(request, tmp_path, api):
    """A receiver with nothing in it and no worker."""
    return make_stack(request, tmp_path, api, request.param)


@pytest.fixture
def lite(request, tmp_path, api):
    """The same on SQLite alone, for what does not depend on the database."""
    return make_stack(request, tmp_path, api, "sqlite")


@pytest.fixture(scope="session", params=DATABASES)
def _running(request, tmp_path_factory):
    api = Api()
    request.addfinalizer(api.close)
    stack = make_stack(request, tmp_path_factory.mktemp("live"), api, request.param)
    stack.configure(SWEEP_SECONDS=600)  # so that these tests show the queue working without the sweep
    stack.start_worker()
    return stack


@pytest.fixture
def live(_running):
    """A receiver with a real worker, shared between tests and emptied for each."""
    yield _running
    _running.empty()
