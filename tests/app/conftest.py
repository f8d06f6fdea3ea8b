import pytest

from tests.app.stack import AppStack


@pytest.fixture
def stack_class():
    return AppStack


@pytest.fixture
def live(lite):
    lite.start_worker()
    return lite
