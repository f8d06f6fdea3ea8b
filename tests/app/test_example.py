"""How to test a provider, with the extension's helpers. test_sample.py does the same for handlers."""

import flask_migrate
import pytest

from app import create_app, providers
from webhook_receiver import sandbox, testing


@pytest.mark.parametrize("provider", providers.load(), ids=providers.ENABLED)
def test_an_event_is_taken_once_and_fetched_for(tmp_path, provider):
    with testing.sandbox_settings(provider) as settings:
        app = create_app({**settings, "INSTANCE_PATH": str(tmp_path)})
        with app.app_context():
            flask_migrate.upgrade()
        payload = sandbox.sample(provider)
        assert [testing.deliver(app, provider, payload).status_code for _ in range(2)] == [200, 200]
        assert testing.deliver(app, provider, b"{oops").status_code == provider.provider.refused_status
        assert (testing.work(app), testing.work(app)) == (1, 0)
