"""Fixtures. A test that takes `stack` runs once on SQLite and once on PostgreSQL: see support/selection.py."""

import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import forks, selection
from tests.support.api import Api
from tests.support.providers import acme
from tests.support.servers import Postgres, postgres_folder
from tests.support.stack import source_settings
from webhook_receiver import registry
from webhook_receiver.store import intake

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support.provider_cases")
DATABASES = ["sqlite", "postgresql"]
forks.enabled = True


@pytest.hookimpl(tryfirst=True)  # before -m chooses by the marks
def pytest_collection_modifyitems(items):
    """Drop each shared case that suits none of a fork's providers, which is no skipped test, and mark the slow."""
    items[:] = [item for item in items if not (hasattr(item.function, "suits") and item.get_closest_marker("skip"))]
    for item in selection.slow_ones(items):
        item.add_marker("slow")


def pytest_collection_finish():
    """Spare the collector from scanning all that has been imported, again and again."""
    gc.freeze()


def pytest_sessionfinish(session):
    """Fail a run in CI that skipped a test."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nIn CI, a skipped test is a failure.", red=True)
        session.exitstatus = 1


@pytest.fixture(autouse=True)
def _patient_inbox(monkeypatch):
    """On a busy machine a slow commit is rightly a 503. Only the test of that limit should meet it."""
    monkeypatch.setattr(intake, "PATIENCE", 20)


@pytest.fixture(autouse=True)
def _no_earlier_app(monkeypatch):
    """Keep the handlers of an earlier test's app from an app that registers none."""
    monkeypatch.setattr(registry, "_of_first_app", {})


@pytest.fixture
def fresh(monkeypatch):
    """Makes each process that the test starts a new interpreter, where it would be a fork of a loaded one."""
    monkeypatch.setattr(forks, "enabled", False)


@pytest.fixture(autouse=True)
def _fresh_if_listed(request):
    if selection.is_in(request.node, selection.FRESH):
        request.getfixturevalue("fresh")


@pytest.fixture(scope="session")
def postgres():
    """A throwaway server, which the tests of one process share."""
    if not postgres_folder():
        pytest.skip("PostgreSQL is not installed")
    server = Postgres().start()
    yield server
    server.remove()


def make_stack(request, stack_class, folder, database):
    """Return a stack with every provider set up against a stand-in API. Both are closed when the request ends."""
    url = request.getfixturevalue("postgres").new_database() if database == "postgresql" else None
    api = Api(stack_class.providers)
    request.addfinalizer(api.close)
    sources = {}
    for module in stack_class.providers:
        sources |= source_settings(module, api.url)
    if acme in stack_class.providers:
        sources |= source_settings(acme, api.url, "other")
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
