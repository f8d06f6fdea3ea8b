"""No secret reaches an error tracker, which sends each frame's local variables."""

import json

import pytest

from tests.support.handlers import event
from tests.support.servers import free_port, wait_for
from tests.support.stack import PASSWORD, TOKEN, secret_of

SENTRY = """
import sentry_sdk
from tests.support.providers import acme
from webhook_receiver import Api, settings

class ToFile(sentry_sdk.transport.Transport):
    def capture_envelope(self, envelope):
        with open("sentry", "a") as out:
            print(json.dumps(envelope.get_event()), file=out)

sentry_sdk.init("http://key@127.0.0.1:9/1", transport=ToFile)

def call(url):
    source = settings().sources["acme", "other" if url == "closed" else "default"]
    Api(acme.provider, source).json("GET", f"{source.api_url}/things/{url}")

@on("acme", "call")
def lets_it_through(event):
    call(event.payload["url"])

@on("acme", "catch")
def reports_it_itself(event):
    try:
        call(event.payload["url"])
    except BaseException:
        sentry_sdk.capture_exception()

@on("acme", "connect")
def connects(event):
    sa.create_engine(db.engine.url.set(port=event.payload["port"])).connect()

def init_app(app):
    acme.provider.api_headers = lambda source: {"Authorization": f"Bearer {source.api_token}", "X": "fresh" * 3}
    acme.provider.signed_parts = lambda delivery: (delivery.body, [None])  # a slip, met in the middle of verifying
"""


def reports(stack):
    text = (stack.folder / "sentry").read_text()
    for secret in (TOKEN, "freshfreshfresh", secret_of("acmedefault"), PASSWORD, "a-database-password"):
        assert secret not in text
    found = [
        each["exception"]["values"][-1] for each in map(json.loads, text.splitlines()) if each and "exception" in each
    ]
    assert any(frame.get("vars") for each in found for frame in each["stacktrace"]["frames"])  # so it could have
    return sorted(each["type"] for each in found)


@pytest.fixture
def tracked(stack):
    stack.configure(HANDLER_TIMEOUT=1, RETRY_SCHEDULE=600, ACME__OTHER__API_URL=f"http://127.0.0.1:{free_port()}")
    stack.use_handlers(SENTRY)
    return stack


@pytest.mark.parametrize("stack", ["postgresql"], indirect=True)
def test_calls_that_fail_and_a_database_that_is_away(tracked):
    tracked.api.answer("things/echo", {"echo": TOKEN}, 500)
    tracked.api.hang("slow"), tracked.api.hang("slow")
    worker = tracked.start_worker()
    calls = [event(type=type, url=url) for type in ("call", "catch") for url in ("closed", "echo", "slow")]
    tracked.post([*calls, event(type="connect", port=free_port())])
    wait_for(lambda: tracked.count("events", "attempts = 1") == 7)
    worker.process.terminate(), worker.process.wait(60)
    assert reports(tracked) == ["ApiError"] * 4 + ["HandlerTimeout"] * 2 + ["OperationalError"]


@pytest.mark.parametrize("stack", ["sqlite"], indirect=True)
def test_a_bug_in_the_middle_of_verifying(tracked):
    web = tracked.start_web()
    assert tracked.post_over_http(event()).status == 500
    web.process.terminate(), web.process.wait(60)
    assert reports(tracked) == ["AttributeError"]
