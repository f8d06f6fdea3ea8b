"""Sources that the app loads from its own table."""

import threading
import time
from dataclasses import replace

import pytest
import sqlalchemy as sa

from tests.support.handlers import db, event
from tests.support.providers import acme
from tests.support.servers import wait_for
from tests.support.stack import TOKEN
from webhook_receiver import find_source, on, settings, source_loader, sources, testing
from webhook_receiver.config import blank_source
from webhook_receiver.lib import http
from webhook_receiver.sources import loader

LOADER = """
from webhook_receiver import source_loader

on("*")(act)

@source_loader("acme")
def shops():
    with open("loads", "a") as out:
        print(os.getpid(), file=out)
    rows = db.session.execute(sa.text("SELECT name, secret, url FROM shops"))
    return {name: {"SECRET": secret, "API_URL": url, "API_TOKEN": "TOKEN"} for name, secret, url in rows}
""".replace('"TOKEN"', repr(TOKEN))


@pytest.fixture(autouse=True)
def _no_loaders():
    yield
    loader.registered.clear()


@pytest.fixture
def shops(lite):
    """What the loader returns in this process. An exception under "fails" is raised."""
    given = {}

    @source_loader("acme")
    def load():
        if "fails" in given:
            raise given["fails"]
        return given

    return given


def signed(name, secret, body=None):
    raw = acme.provider.unparse(body or event(thing="1"))
    source = replace(blank_source("acme", name), secrets=(secret,))
    return f"/webhooks/acme/{name}", raw, acme.provider.sign(source, raw, None, "")


def status(stack, name, secret="a customer's secret"):
    """As if the answer before had just gone stale."""
    with stack.app.app_context():
        sources.refresh(fresh_seconds=0)
    path, raw, headers = signed(name, secret)
    return stack.client.post(path, data=raw, headers=headers).status_code


def status_over_http(stack, name, secret, body=None):
    path, raw, headers = signed(name, secret, body)
    return http.request("POST", stack.url + path, headers, raw).status


def findings(stack, level):
    return [line for line in stack.cli("check").stdout.splitlines() if line.startswith(level)]


def test_a_customer_signs_up_rotates_and_leaves_while_web_and_worker_run(stack):
    stack.use_handlers(LOADER)
    stack.start_web(), stack.start_worker()
    assert not (stack.folder / "loads").exists()  # its table is not there yet
    assert status_over_http(stack, "shop-1", "first secret") == 503
    assert stack.post_over_http(event(id="from the environment")).status == 200

    stack.sql("CREATE TABLE shops (name TEXT, secret TEXT, url TEXT)")
    stack.sql("INSERT INTO shops VALUES ('Shop-1', 'first secret', :url)", url=f"{stack.api.url}/acme")
    wait_for(lambda: status_over_http(stack, "shop-1", "first secret") == 200)
    stack.settle()
    assert [(seen["source"], list(seen["resources"])) for seen in stack.effects()[1:]] == [("shop-1", ["thing"])]
    assert "acme/shop-1" in stack.run(*stack.receiver, "check").stdout

    stack.sql("UPDATE shops SET secret = 'second secret'")
    time.sleep(2)
    assert [status_over_http(stack, "shop-1", f"{which} secret") for which in ("first", "second") * 2] == [401, 200] * 2
    stack.settle()
    stack.sql("DELETE FROM shops")
    time.sleep(2)
    assert status_over_http(stack, "shop-1", "second secret") == 404


def test_while_the_loader_fails_its_last_answer_stands_and_other_urls_get_503(lite, shops):
    shops["known"] = {"SECRET": "a customer's secret"}
    assert [status(lite, "known"), status(lite, "unknown")] == [200, 404]
    shops["fails"] = ValueError("it holds a customer's secret")
    assert [status(lite, "known"), status(lite, "known", "wrong"), status(lite, "unknown")] == [200, 401, 503]
    assert lite.client.post("/webhooks/meters/unknown").status_code == 404
    assert any("loader for acme fails" in line and "holds [secret]" in line for line in findings(lite, "FAIL"))
    assert "loader for acme fails" in lite.page()
    del shops["fails"]
    assert status(lite, "unknown") == 404


def test_an_answer_that_comes_during_a_request_does_not_turn_its_503_into_a_404(lite, shops):
    shops["fails"] = ValueError()
    with lite.app.test_request_context("/webhooks/acme/new"):
        assert find_source("acme", "new") is None
        shops.clear()
        shops["new"] = {"SECRET": "words"}
        sources.refresh(fresh_seconds=0)
        assert sources.is_in_doubt("acme", None)


def test_a_call_that_never_returns_is_given_up_on(lite, monkeypatch, request):
    request.addfinalizer((gate := threading.Event()).set)
    answers = iter([lambda: gate.wait(60) and {}])
    source_loader("acme")(lambda: next(answers, lambda: {"new": {"SECRET": "a customer's secret"}})())
    assert status(lite, "new") == 503
    monkeypatch.setattr(loader, "GIVE_UP_SECONDS", 1)
    assert status(lite, "new") == 200


def test_a_loader_that_hangs_holds_up_no_other_source(lite):
    gate = threading.Event()
    source_loader("acme")(lambda: gate.wait(60) and {"late": {"SECRET": "a customer's secret"}})
    assert (status(lite, "late"), lite.post(event()).status_code) == (503, 200)
    gate.set()
    wait_for(lambda: status(lite, "late") == 200)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"SECRET": None}, "SECRET is missing"),
        ({"SECRET": " "}, "SECRET is missing"),
        ({"SECRET": b"None"}, "must be text"),
        ({"SECRET": "None\n2"}, "line break"),
        ({"SECRET": "None", "API_URL": "http://example.org"}, "must be https"),
        ({"SECRET": "None", "MAX_AGE": 10**8}, "shorter than RETENTION_DAYS"),
        ("None", "must be a dict"),
    ],
)
def test_a_bad_entry_is_named_and_gets_503_and_stops_no_other(lite, shops, entry, cause):
    shops |= {"bad": entry, "good": {"SECRET": "a customer's secret", "SECRET_PREVIOUS": None}}
    assert [status(lite, "bad", "None"), status(lite, "good"), status(lite, "good", "None")] == [503, 200, 401]
    assert any("acme/bad" in line and cause in line for line in findings(lite, "FAIL"))
    assert (status(lite, "unknown"), len(lite.events())) == (404, 1)


def test_odd_names_are_bad_and_shown_as_text(lite, shops):
    shops |= {name: {"SECRET": "a customer's secret"} for name in ("a\x1b[2J\nok", "", None, "x" * 5000, 17)}
    assert status(lite, "17") == 200
    said = [line for line in findings(lite, "FAIL") if "Its name must be" in line]
    assert len(said) == 4 and not any("\x1b" in line or len(line) > 500 for line in said)


def test_two_entries_that_claim_one_url_are_both_bad_and_the_environment_wins(lite, shops):
    shops |= {name: {"SECRET": "a customer's secret"} for name in ("Twin", "twin", "other")}
    assert [status(lite, "twin"), status(lite, "other")] == [503, 401]
    assert lite.post(event(), name="other").status_code == 200
    assert sum("same name or URL" in line for line in findings(lite, "FAIL")) == 2
    assert any("acme/other" in line and "environment" in line for line in findings(lite, "note"))


def test_a_customers_short_secret_garbles_nothing_and_a_long_one_is_redacted(lite, shops):
    shops |= {"short": {"SECRET": "e"}, "long": {"SECRET": "a customer's secret"}}
    with lite.app.app_context():
        sources.refresh()
        assert settings().redact("the error was a customer's secret") == "the error was [secret]"


def test_the_loader_never_runs_on_a_handlers_connection_and_testing_sees_it_at_once(lite, monkeypatch):
    monkeypatch.setattr("webhook_receiver.handlers._registered", [])
    lite.sql("CREATE TABLE shops (name TEXT)")
    seen = []

    @source_loader("acme")
    def load():
        return {name: {"SECRET": "words"} for name in db.session.scalars(sa.text("SELECT name FROM shops"))}

    @on("acme")
    def sign_up_and_look(event):
        db.session.execute(sa.text("INSERT INTO shops VALUES ('uncommitted')"))
        sources.refresh(fresh_seconds=0)
        seen.append((event.source, find_source("acme", "uncommitted")))

    assert status(lite, "new") == 404
    lite.sql("INSERT INTO shops VALUES ('new')")
    assert testing.deliver(lite.app, acme, source="new").status_code == 200
    assert (testing.work(lite.app), seen) == (1, [("new", None)])


def test_a_loader_for_no_provider_and_a_misspelt_setting_get_a_note(lite, shops):
    source_loader("acne")(dict)
    shops["shop"] = {"SECRET": "words", "API_TOKN": "words"}
    lite.configure(PREFETCH=0)
    notes = " ".join(findings(lite, "note"))
    assert all(text in notes for text in ("'acne'", "API_TOKN is not a setting", "PREFETCH has no effect"))


@pytest.mark.slow
def test_two_thousand_sources_idle_for_nothing_and_a_burst_across_them_drains_past_a_slow_one(stack):
    stack.use_handlers(LOADER)
    stack.sql("CREATE TABLE shops (name TEXT, secret TEXT, url TEXT)")
    numbers = "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 2000)"
    rows = "SELECT 'shop' || n, 'the secret of ' || n, :url FROM numbers"
    stack.sql(f"{numbers} INSERT INTO shops {rows}", url=f"{stack.api.url}/acme")
    stack.start_web(), stack.start_worker()
    time.sleep(2)
    assert not (stack.folder / "loads").exists()

    assert status_over_http(stack, "shop1", "the secret of 1", [event(do="pause") for _ in range(100)]) == 200
    stack.paused_handler()
    for number in range(2, 2001, 5):
        body = event(do="raise", times=1) if number % 10 == 2 else event(thing="1")
        assert status_over_http(stack, f"shop{number}", f"the secret of {number}", body) == 200
    wait_for(lambda: stack.count("effects") == 400, 300)
    stack.open_gate()
    stack.settle()
    assert stack.count("effects") == 500
