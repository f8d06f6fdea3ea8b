"""The operator's pages and commands, with more sources than fit on a screen."""

import re

import pytest
import sqlalchemy as sa

from tests.support.handlers import event
from tests.support.providers import acme
from tests.support.servers import wait_for
from tests.support.stack import source_settings


def add_shops(stack, count, **changes):
    """Add the sources acme/shop0, acme/shop1 and so on. A change such as API_TOKEN=None applies to each."""
    settings = {}
    for number in range(count):
        settings |= source_settings(acme, stack.api.url, f"shop{number}")
        settings |= {f"ACME__SHOP{number}__{name}": value for name, value in changes.items()}
    stack.configure(**settings)


def shops_on(page):
    return re.findall(r"Copy the URL of acme/(shop\d+)", page)


@pytest.fixture
def probed(monkeypatch):
    monkeypatch.setattr(acme.provider, "api_probe", "/things/1")


def test_the_overview_lists_each_source_once_with_trouble_and_traffic_first(lite):
    add_shops(lite, 50)
    lite.post(event(), name="shop7")
    lite.post(b"not JSON", name="shop8")
    lite.post(event(), name="shop9", headers={"X-Acme-Signature": "0" * 64})
    wait_for(lambda: lite.count("rejections") == 2)
    pages = [shops_on(lite.page(f"?page={number}")) for number in (1, 2, 3)]
    assert pages[0][:3] == ["shop9", "shop7", "shop8"]
    assert sorted(shop for page in pages for shop in page) == sorted(f"shop{number}" for number in range(50))
    assert shops_on(lite.page("?page=" + "9" * 30)) == pages[2]
    assert shops_on(lite.page("?page=-1")) == shops_on(lite.page("?page=x")) == pages[0]


def test_a_source_can_be_found_by_part_of_its_name(lite):
    add_shops(lite, 50)
    assert shops_on(lite.page("?find=ACME/Shop42")) == ["shop42"]
    assert "No source matches" in lite.page("?find=nobody")
    lite.post([event(), event()], name="shop42")
    lite.post(event())
    events = lite.page("events?source=shop42")
    assert len(re.findall(r'class="muted">#\d+', events)) == 2
    assert "shop41" not in events


@pytest.mark.parametrize("what", ["overview", "events", "metrics", "check"])
def test_more_sources_cost_no_more_queries_or_redis_calls(lite, what):
    def look():
        if what == "check":
            assert "The database answers" in lite.cli("check").stdout
        else:
            path = {"overview": "/dashboard/", "events": "/dashboard/events", "metrics": "/metrics"}[what]
            assert lite.client.get(path, auth=("admin", lite.env["ADMIN_PASSWORD"])).status_code == 200

    def redis_calls():
        return lite.valkey.client.info("stats")["total_commands_processed"]

    def cost(shops):
        add_shops(lite, shops)
        for number in range(shops):
            lite.post(event(), name=f"shop{number}")
        queries = []
        with lite.app.app_context():
            sa.event.listen(lite.db.engine, "before_cursor_execute", lambda *_: queries.append(1))
        before = redis_calls()
        look()
        return len(queries) + redis_calls() - before

    few = cost(22)
    assert 0 < cost(60) < few + 19


def test_check_sums_up_many_sources_and_calls_their_apis_only_when_asked(lite, probed):
    add_shops(lite, 30)
    report = lite.cli("check").stdout
    assert "32 of acme" in report and "meters/default" in report and "shop" not in report
    assert "--all-sources" in report and lite.api.calls == []

    assert "acme/shop7: the API accepts the credential" in lite.cli("check", "--source", "Shop7").stdout
    assert len(lite.api.calls) == 1
    assert lite.cli("check", "--all-sources").stdout.count("the API accepts the credential") == 32

    unknown = lite.cli("check", "--source", "nobody")
    assert unknown.exit_code == 1 and "no source named nobody" in unknown.stderr


def test_check_tries_each_credential_of_a_few_sources(lite, probed):
    assert lite.cli("check").stdout.count("the API accepts the credential") == 2


def test_a_warning_that_many_sources_share_is_cut_short(lite, monkeypatch):
    monkeypatch.setattr("webhook_receiver.handlers._registered", [])  # other tests' handlers would add warnings
    monkeypatch.setattr(acme.provider, "api_url", "https://api.acme.test")
    add_shops(lite, 50, API_TOKEN=None)
    report, page = lite.cli("check").stdout, lite.page()
    assert report.count("API_TOKEN is not set") == 20 and "30 more" in report
    assert page.count("API_TOKEN is not set") == 5 and "45 more" in page
    assert lite.cli("check", "--all-sources").stdout.count("API_TOKEN is not set") == 50
