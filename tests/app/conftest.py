import pytest

from tests.app.stack import InlineStack


@pytest.fixture
def stack_class():
    return InlineStack


@pytest.fixture
def live(lite):
    """Its `settle` needs no worker."""
    return lite
