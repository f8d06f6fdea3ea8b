"""Fixtures for the extension's tests."""

import pytest

from tests.conftest import DATABASES, make_stack
from tests.support.stack import Stack
from webhook_receiver import handlers


@pytest.fixture(autouse=True)
def _no_handlers(monkeypatch):
    """Start each test with none in this process. Collecting the app's tests registers the sample app's."""
    monkeypatch.setattr(handlers, "_registered", [])


@pytest.fixture
def stack_class():
    return Stack


@pytest.fixture(scope="session", params=DATABASES)
def _running(request, tmp_path_factory):
    stack = make_stack(request, Stack, tmp_path_factory.mktemp("live"), request.param)
    stack.configure(SWEEP_SECONDS=600)  # so that these tests show the queue working without the sweep
    stack.start_worker()
    return stack


@pytest.fixture
def live(_running):
    """A receiver with a real worker, shared between tests and emptied for each. Once on each database."""
    yield _running
    _running.empty()
